"""What stands behind a `Filter` or a `TensorFilter`: its axes, and the plans that they make."""

import math
from collections.abc import Sequence
from functools import cached_property, singledispatch
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from psiac_jax._arrays import is_traced, usual_promotion
from psiac_jax._diagnosis import Diagnosis, Sample, diagnose, whole_sample
from psiac_jax._engine import Chooser, Program, Scattered, in_precision
from psiac_jax._filters.axis import Axis
from psiac_jax._filters.fields import FieldSpec
from psiac_jax._filters.guard import Guard, Outputs, product
from psiac_jax._filters.line import Line
from psiac_jax._filters.plan import Plan, plan_of


class Core:
    """Compares by its axes' settings. Its methods take one argument for each axis."""

    def __init__(self, *axes: Axis):
        self.axes, self.guarded = axes, any(axis.settings.guard for axis in axes)
        shape = (*(axis.mesh.cells for axis in axes), *(axis.degree + 1 for axis in axes))
        space = (axes[0].mesh, axes[0].basis) if len(axes) == 1 else None
        self.spec = FieldSpec(shape, math.prod(axis.gain for axis in axes), space, self.guarded)

    def at(self, coordinates: Sequence[Any], orders: Sequence[int]) -> Plan:
        if len(self.axes) == 1:
            return self.on_grid(coordinates, orders)

        def outputs(lines: Sequence[Line], orders: Sequence[int]) -> Program:
            return Scattered(tuple(map(Line.at, lines, coordinates, orders, "xyz")))

        return self._plan(outputs, orders)

    def on_grid(self, positions: Sequence[Any], orders: Sequence[int]) -> Plan:
        return self._plan(lambda lines, n: product([*map(Line.at, lines, positions, n)]), orders)

    def on_cells(self, nodes: Sequence[Any], orders: Sequence[int]) -> Plan:
        return self._plan(lambda lines, n: product([*map(Line.on_cells, lines, nodes, n)]), orders)

    @cached_property
    def projector(self) -> Plan:
        if self.guarded:
            return plan_of(self._guard.projection(), self.spec)
        return plan_of(product([axis.line.projection() for axis in self.axes]), self.spec)

    @cached_property
    def taylor(self) -> Plan:
        if self.guarded:
            raise ValueError(
                "polynomial is not offered with guard=True, since a guarded field has no fixed "
                "pieces; use project, or a filter without the guard"
            )
        return plan_of(self.axes[0].line.taylor(), self.spec)

    def choices(self, u: Any) -> jax.Array:
        if not self.guarded:
            raise ValueError("only a filter with guard=True makes choices")
        return _choices(self._guard.chooser, self._guard.kinds, self.spec.check(u))

    def diagnose(self, u: Any) -> Diagnosis:
        if is_traced(u):
            raise TypeError("diagnose runs on the host: call it outside jit, vmap and grad")
        return self.diagnosis(whole_sample(np.asarray(self.spec.shaped(u)), len(self.axes)))

    def diagnosis(self, sample: Sample, *names: Any) -> Diagnosis:
        guarded = [axis.settings.guard for axis in self.axes]
        return diagnose([axis.weights for axis in self.axes], guarded, sample, *names)

    def _plan(self, outputs: Outputs, orders: Sequence[int]) -> Plan:
        if self.guarded:
            return plan_of(self._guard.program(outputs, orders), self.spec)
        return plan_of(outputs([axis.line for axis in self.axes], orders), self.spec)

    @cached_property
    def _guard(self) -> Guard:
        return Guard(self.axes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Core) and self._lines == other._lines

    def __hash__(self) -> int:
        return hash(self._lines)

    @property
    def _lines(self) -> tuple:
        return tuple(axis.line for axis in self.axes)

    def __reduce__(self) -> tuple:
        """Without the plans, which may be large."""
        return Core, self.axes


@jax.jit
@usual_promotion
def _choices(chooser: Chooser, kinds: jax.Array, u: jax.Array) -> jax.Array:
    corners = in_precision(jnp, chooser, u.dtype).corners(u)
    return kinds[corners].min(axis=range(-len(chooser.axes), 0))


@singledispatch
def core_of(filt: Any) -> Core:
    """Each kind of filter registers how it hands over its core."""
    raise TypeError(f"filt must be a Filter or a TensorFilter, got {type(filt)}")


core_of.register(Core, lambda core: core)


def axes_of(filt: Any) -> tuple[Axis, ...]:
    return core_of(filt).axes


def spec_of(filt: Any) -> FieldSpec:
    return core_of(filt).spec
