"""Set-up: from kernels and geometry to operators, which are plain data here and never run."""

from psiac_jax._weights.assembly import (
    at_points,
    on_cells,
    piecewise_polynomial,
    projection,
    windows_at,
)
from psiac_jax._weights.modal import dual_basis
from psiac_jax._weights.weights import Weights

__all__ = [
    "Weights",
    "at_points",
    "dual_basis",
    "on_cells",
    "piecewise_polynomial",
    "projection",
    "windows_at",
]
