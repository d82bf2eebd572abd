"""The tables that an engine runs: exact results, re-expanded locally and then rounded once."""

import operator
from fractions import Fraction

import numpy as np

from psiac_exact._bases import Basis
from psiac_exact._cache import cached
from psiac_exact._convolution import boundary_shift, convolution_matrix
from psiac_exact._kernels import Kernel
from psiac_exact._rational import Matrix, product, substitution
from psiac_exact._stencil import interior_stencil

_HALF = Fraction(1, 2)


@cached
def boundary_table(
    kernel: Kernel, depths: tuple[Fraction, ...], degree: int, basis: Basis, side: str, parts: int
) -> Matrix:
    """Entry [part, cell, n, p] is the weight of t^p, with cells counted inwards from the end.

    `depths` are the cell edges' distances from that end, in units of H. t runs from -1 to 1 as the
    distance runs from `part` to `part` + 1. Rounding Q in the paper's powers of x - lambda would
    lose up to 900 times more.
    """
    inwards = 1 if side == "left" else -1
    kernel = kernel if side == "left" else kernel.mirror()
    shift = boundary_shift(kernel, 0, side)
    q = convolution_matrix(kernel, [inwards * s for s in depths[::inwards]], degree, shift, basis)
    size = kernel.moments + 1
    changes = [
        substitution(size, inwards * (part + _HALF) - shift, inwards * _HALF)
        for part in range(parts)
    ]
    local = product(q, np.hstack(changes), operator.truediv).astype(float)
    return np.moveaxis(local.reshape(-1, degree + 1, parts, size), 2, 0)[:, ::inwards]


@cached
def interior_table(kernel: Kernel, degree: int, basis: Basis, scale: Fraction) -> Matrix:
    """`interior_stencil`, rounded."""
    return interior_stencil(kernel, degree, basis, scale)[1].astype(float)
