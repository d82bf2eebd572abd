"""Set-up: from kernels and geometry to operators, which are plain data here and never run."""

from psiac_jax._weights.assembly import (
    at_points,
    on_cells,
    piecewise_polynomial,
    projection,
    windows_at,
)
from psiac_jax._weights.modal import cell_factors, dual_basis, in_legendre
from psiac_jax._weights.weights import Weights

__all__ = [
    "Weights",
    "at_points",
    "cell_factors",
    "dual_basis",
    "in_legendre",
    "on_cells",
    "piecewise_polynomial",
    "projection",
    "windows_at",
]
