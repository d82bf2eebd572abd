"""Set-up: from kernels and geometry to operators, which are plain data here and never run."""

from psiac_jax._weights.assembly import (
    at_points,
    cellwise_projection,
    on_cells,
    piecewise_polynomial,
    projection,
    windows_at,
)
from psiac_jax._weights.audit import AuditedWeights
from psiac_jax._weights.fallbacks import OwnWeights, SidedWeights, SubcellWeights
from psiac_jax._weights.kernels import KernelWeights
from psiac_jax._weights.local import LocalWeights
from psiac_jax._weights.modal import cell_factors, dual_basis, in_legendre
from psiac_jax._weights.patches import Blend, Fits, Outputs, Space, check_room, quadrature, size_of
from psiac_jax._weights.weights import Weights

__all__ = [
    "AuditedWeights",
    "Blend",
    "Fits",
    "KernelWeights",
    "LocalWeights",
    "Outputs",
    "OwnWeights",
    "SidedWeights",
    "Space",
    "SubcellWeights",
    "Weights",
    "at_points",
    "cell_factors",
    "cellwise_projection",
    "check_room",
    "dual_basis",
    "in_legendre",
    "on_cells",
    "piecewise_polynomial",
    "projection",
    "quadrature",
    "size_of",
    "windows_at",
]
