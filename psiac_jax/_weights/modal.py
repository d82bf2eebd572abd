"""From functions to DG coefficients."""

import numpy as np
from numpy.polynomial.legendre import legvander

from psiac_exact import Basis
from psiac_exact.internal import basis_change
from psiac_jax._arrays import HostArray


def dual_basis(basis: Basis, degree: int, xi: HostArray) -> HostArray:
    """The functions whose integrals against f over [-1, 1] are f's L2 coefficients, at `xi`."""
    dual = legvander(xi, degree) * (np.arange(degree + 1) + 0.5)
    return dual @ basis_change(Basis("legendre"), basis, degree)
