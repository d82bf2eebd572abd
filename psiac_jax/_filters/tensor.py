"""Filters on Cartesian products of one-dimensional meshes."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from psiac_jax._diagnosis import Diagnosis
from psiac_jax._filters.core import Core, axes_of, core_of
from psiac_jax._filters.fields import orders_of
from psiac_jax._filters.filter import Filter
from psiac_jax._filters.patches import PatchFilter
from psiac_jax._filters.plan import Plan
from psiac_jax._geometry import as_points

Derivative: TypeAlias = int | Sequence[int]


@jax.tree_util.register_static
class TensorFilter:
    """The product of two or three filters, for u of shape (..., nx, ny, dx+1, dy+1) and the like.

    `derivative` is always one order for each axis, such as (1, 0); 0 stands for none.
    It is guarded along those axes whose filters are.
    """

    def __init__(self, *filters: Filter):
        if len(filters) not in (2, 3) or not all(isinstance(f, Filter) for f in filters):
            raise TypeError(f"TensorFilter takes 2 or 3 Filters, one for each axis, got {filters}")
        self._filters, self._core = filters, Core(tuple(axes_of(filt)[0] for filt in filters))

    @property
    def filters(self) -> tuple[Filter, ...]:
        return self._filters

    @property
    def gain(self) -> float:
        """The rounding gain in the worst corner."""
        return self._core.spec.gain

    def __call__(self, u: ArrayLike, points: ArrayLike, derivative: Derivative = 0) -> jax.Array:
        """The filtered field at points of shape (*P, axes): (..., *P)."""
        u = self._core.spec.check(u)
        return self.at(points, derivative)(u)

    def at(self, points: ArrayLike, derivative: Derivative = 0) -> Plan:
        """A plan for scattered points. For points on a grid, `on_grid` is far cheaper."""
        x = as_points(points, "points")
        if x.shape[-1:] != (len(self.filters),):
            raise ValueError(f"points must have shape (..., {len(self.filters)}), got {x.shape}")
        return self._core.at([x[..., i] for i in range(x.shape[-1])], self._orders(derivative))

    def on_cells(self, nodes: Any, derivative: Derivative = 0) -> Plan:
        """A plan for a grid in every cell: (..., nx, ny, len(nodes x), len(nodes y)).

        `nodes` is one list of points in [-1, 1] for all axes, or a list for each.
        """
        return self._core.on_cells(
            per_axis_nodes(nodes, len(self.filters)), self._orders(derivative)
        )

    def on_grid(self, axes: Sequence[ArrayLike], derivative: Derivative = 0) -> Plan:
        """A plan for all combinations of the positions `axes = (x, y)`: (..., len(x), len(y))."""
        positions = [as_points(x) for x in axes]
        if len(positions) != len(self.filters) or any(x.ndim != 1 for x in positions):
            raise ValueError(
                f"axes must be {len(self.filters)} lists of positions, one for each axis"
            )
        return self._core.on_grid(positions, self._orders(derivative))

    def project(self, u: ArrayLike) -> jax.Array:
        """The L2 projection of the filtered field onto the DG space, in u's shape and bases."""
        return self.projector()(u)

    def projector(self) -> Plan:
        """`project` as a plan."""
        return self._core.projector

    def choices(self, u: ArrayLike) -> jax.Array:
        """As `Filter.choices`: (..., nx, ny)."""
        return self._core.choices(u)

    def diagnose(self, u: ArrayLike) -> Diagnosis:
        """As `Filter.diagnose`, along each axis."""
        return self._core.diagnose(u)

    def _orders(self, derivative: Any) -> list[int]:
        return orders_of(derivative, len(self.filters))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TensorFilter) and self._core == other._core

    def __hash__(self) -> int:
        return hash(self._core)

    def __repr__(self) -> str:
        return f"TensorFilter{self.filters}"


AnyFilter: TypeAlias = Filter | TensorFilter | PatchFilter

core_of.register(TensorFilter, lambda filt: filt._core)


def per_axis_nodes(nodes: Any, count: int) -> list[Any]:
    if count == 1 or not np.iterable(nodes) or not any(np.ndim(item) for item in nodes):
        return [nodes] * count
    if len(lists := list(nodes)) != count:
        raise ValueError(
            f"nodes must be one list, or one for each of {count} axes, got {len(lists)}"
        )
    return lists
