"""SIAC filtering of discontinuous Galerkin solutions: exact matrices, applied by JAX."""

from psiac_exact import Basis, Kernel
from psiac_jax._filter import Filter
from psiac_jax._mesh import Mesh
from psiac_jax._plan import Plan
from psiac_jax._polynomial import PiecewisePolynomial
from psiac_jax._precision import PrecisionWarning
from psiac_jax._tensor import TensorFilter
from psiac_jax._zones import GradingWarning

__version__ = "0.1.0"

__all__ = [
    "Basis",
    "Filter",
    "GradingWarning",
    "Kernel",
    "Mesh",
    "PiecewisePolynomial",
    "Plan",
    "PrecisionWarning",
    "TensorFilter",
]
