"""What users hold: filters, plans and polynomials. They join the weights to the engine."""

from psiac_jax._filters.core import axes_of, core_of, spec_of, with_subcells
from psiac_jax._filters.fields import PrecisionWarning
from psiac_jax._filters.filter import Filter
from psiac_jax._filters.guard import Choice
from psiac_jax._filters.labels import (
    cell_order,
    check_not_values,
    is_position,
    lasting_attributes,
    same_basis,
    stored_basis,
)
from psiac_jax._filters.patches import PatchCore, PatchFilter
from psiac_jax._filters.plan import Plan, for_chunk, halos_of
from psiac_jax._filters.polynomial import PiecewisePolynomial
from psiac_jax._filters.sampling import FORMAT_VERSION, Coordinate, Sampling
from psiac_jax._filters.tensor import AnyFilter, TensorFilter

__all__ = [
    "FORMAT_VERSION",
    "AnyFilter",
    "Choice",
    "Coordinate",
    "Filter",
    "PatchCore",
    "PatchFilter",
    "PiecewisePolynomial",
    "Plan",
    "PrecisionWarning",
    "Sampling",
    "TensorFilter",
    "axes_of",
    "cell_order",
    "check_not_values",
    "core_of",
    "for_chunk",
    "halos_of",
    "is_position",
    "lasting_attributes",
    "same_basis",
    "spec_of",
    "stored_basis",
    "with_subcells",
]
