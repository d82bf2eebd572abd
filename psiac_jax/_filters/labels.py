"""What the labels of an array say about its cells and basis, in a file or in xarray."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from psiac_exact import Basis
from psiac_jax._arrays import HostArray
from psiac_jax._filters.core import axes_of
from psiac_jax._filters.tensor import AnyFilter
from psiac_jax._weights import in_legendre

# These hold of the input's values and not of the result's.
_STALE = {
    "valid_range",
    "valid_min",
    "valid_max",
    "actual_range",
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    "bounds",
    "cell_methods",
}
_STALE_IN_A_DERIVATIVE = {"units", "standard_name", "long_name"}


def is_position(name: str) -> bool:
    return bool(
        re.fullmatch(
            r"[xyz](_?(c|mid|cent(er|re)s?|cells?|nodes?))?|(cell_)?cent(er|re)s?", name, re.I
        )
    )


def cell_order(
    labels: Mapping[Any, HostArray], dim: Any, positions: bool = True
) -> HostArray | None:
    """How to sort an axis by its coordinates, or None if they show no need to.

    Positions outrank the axis's own coordinate, and whole numbers with gaps are only names.
    """
    names = [name for name in labels if positions and is_position(str(name))]
    for name in [*names, dim]:
        values = labels.get(name)
        if values is None or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            continue
        steps = np.diff(np.sort(values))
        is_place = positions and (name in names or values.dtype.kind == "f")
        if (steps > 0).all() if is_place else (steps == 1).all():
            return None if (values[1:] > values[:-1]).all() else np.argsort(values)
    return None


def lasting_attributes(attrs: Mapping, derivative: Any) -> dict[str, Any]:
    stale = _STALE | (_STALE_IN_A_DERIVATIVE if np.any(derivative) else set())
    return {name: value for name, value in attrs.items() if name not in stale}


def stored_basis(axis: Mapping[str, Any]) -> Basis:
    """From one axis of an output's settings."""
    return Basis(axis["basis"]) if isinstance(axis["basis"], str) else Basis.nodal(axis["basis"])


def same_basis(a: Basis, b: Basis, degree: int) -> bool:
    if any(basis.nodes is not None and len(basis.nodes) != degree + 1 for basis in (a, b)):
        return False
    return a == b or np.allclose(in_legendre(a, degree), in_legendre(b, degree), atol=1e-5)


def check_not_values(name: str, settings: Mapping[str, Any], filt: AnyFilter) -> None:
    """Our own output at nodes is a DG field only in the basis of those very nodes."""
    if settings["output"] == "projection":
        return
    if "patches" in settings:
        raise ValueError(f"{name} holds point values that psiac has filtered already")
    for stored, axis in zip(settings["axes"], axes_of(filt), strict=False):
        nodes = stored.get("nodes", [])
        if len(set(nodes)) != axis.degree + 1 or not same_basis(
            Basis.nodal(nodes), axis.basis, axis.degree
        ):
            raise ValueError(
                f"{name} holds point values that psiac has filtered already, not coefficients in"
                f" the {axis.basis.name} basis; to filter twice, write the first result with"
                " --project"
            )
