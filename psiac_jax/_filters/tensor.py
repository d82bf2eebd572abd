"""Filters on Cartesian products of one-dimensional meshes."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from psiac_exact.internal import whole_number
from psiac_jax._diagnosis import Diagnosis
from psiac_jax._engine import AxisByAxis, OneAxis, Scattered
from psiac_jax._filters.axis import Axis, axes_of, diagnosis_of
from psiac_jax._filters.fields import FieldSpec, spec_of
from psiac_jax._filters.filter import Filter
from psiac_jax._filters.plan import Plan, plan_of
from psiac_jax._geometry import as_points

Derivative: TypeAlias = int | Sequence[int]


@jax.tree_util.register_static
class TensorFilter:
    """The product of two or three filters, for u of shape (..., nx, ny, dx+1, dy+1) and the like.

    `derivative` is always one order for each axis, such as (1, 0); 0 stands for none.
    """

    def __init__(self, *filters: Filter):
        if len(filters) not in (2, 3) or not all(isinstance(f, Filter) for f in filters):
            raise TypeError(f"TensorFilter takes 2 or 3 Filters, one for each axis, got {filters}")
        self._filters, self._axes = filters, tuple(axes_of(f)[0] for f in filters)
        shape = (*(f.mesh.cells for f in filters), *(f.degree + 1 for f in filters))
        self._spec = FieldSpec(shape, math.prod(f.gain for f in filters))

    @property
    def filters(self) -> tuple[Filter, ...]:
        return self._filters

    @property
    def gain(self) -> float:
        """The rounding gain in the worst corner."""
        return self._spec.gain

    def __call__(self, u: ArrayLike, points: ArrayLike, derivative: Derivative = 0) -> jax.Array:
        """The filtered field at points of shape (*P, axes): (..., *P)."""
        u = self._spec.check(u)
        return self.at(points, derivative)(u)

    def at(self, points: ArrayLike, derivative: Derivative = 0) -> Plan:
        """A plan for scattered points. For points on a grid, `on_grid` is far cheaper."""
        x = as_points(points, "points")
        if x.shape[-1:] != (len(self.filters),):
            raise ValueError(f"points must have shape (..., {len(self.filters)}), got {x.shape}")
        programs = tuple(
            axis.at(x[..., i], order, "xyz"[i])
            for i, (axis, order) in enumerate(self._with_orders(derivative))
        )
        return plan_of(Scattered(programs), self._spec)

    def on_cells(self, nodes: Any, derivative: Derivative = 0) -> Plan:
        """A plan for a grid in every cell: (..., nx, ny, len(nodes x), len(nodes y)).

        `nodes` is one list of points in [-1, 1] for all axes, or a list for each.
        """
        pairs = zip(
            self._with_orders(derivative), per_axis_nodes(nodes, len(self.filters)), strict=True
        )
        return self._product([axis.on_cells(xi, order) for (axis, order), xi in pairs])

    def on_grid(self, axes: Sequence[ArrayLike], derivative: Derivative = 0) -> Plan:
        """A plan for all combinations of the positions `axes = (x, y)`: (..., len(x), len(y))."""
        positions = [as_points(x) for x in axes]
        if len(positions) != len(self.filters) or any(x.ndim != 1 for x in positions):
            raise ValueError(
                f"axes must be {len(self.filters)} lists of positions, one for each axis"
            )
        pairs = zip(self._with_orders(derivative), positions, strict=True)
        return self._product([axis.at(x, order) for (axis, order), x in pairs])

    def project(self, u: ArrayLike) -> jax.Array:
        """The L2 projection of the filtered field onto the DG space, in u's shape and bases."""
        return self.projector()(u)

    def projector(self) -> Plan:
        """`project` as a plan."""
        return self._product([axis.projection for axis in self._axes])

    def diagnose(self, u: ArrayLike) -> Diagnosis:
        """As `Filter.diagnose`, along each axis."""
        return diagnosis_of(self._axes, self._spec, u)

    def _product(self, programs: list[OneAxis]) -> Plan:
        return plan_of(AxisByAxis(tuple(programs)), self._spec)

    def _with_orders(self, derivative: Any) -> list[tuple[Axis, int]]:
        if not np.iterable(derivative) and derivative == 0:
            derivative = [0] * len(self.filters)
        if not np.iterable(derivative) or len(orders := list(derivative)) != len(self.filters):
            example = (1, 0, 0)[: len(self.filters)]
            raise ValueError(
                f"derivative needs an order for each axis, like {example}: {derivative}"
            )
        return [
            (f, whole_number(n, "derivative", 0)) for f, n in zip(self._axes, orders, strict=True)
        ]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TensorFilter) and self.filters == other.filters

    def __hash__(self) -> int:
        return hash(self.filters)

    def __repr__(self) -> str:
        return f"TensorFilter{self.filters}"


AnyFilter: TypeAlias = Filter | TensorFilter


axes_of.register(TensorFilter, lambda filt: filt._axes)
spec_of.register(TensorFilter, lambda filt: filt._spec)


def per_axis_nodes(nodes: Any, count: int) -> list[Any]:
    if count == 1 or not np.iterable(nodes) or not any(np.ndim(item) for item in nodes):
        return [nodes] * count
    if len(lists := list(nodes)) != count:
        raise ValueError(
            f"nodes must be one list, or one for each of {count} axes, got {len(lists)}"
        )
    return lists
