"""What stands behind a `Filter`, or one axis of a `TensorFilter`: from settings to programs."""

from functools import cached_property, singledispatch
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from psiac_jax import _weights
from psiac_jax._arrays import is_traced, usual_promotion
from psiac_jax._diagnosis import Diagnosis, diagnose, whole_sample
from psiac_jax._engine import OneAxis
from psiac_jax._filters.fields import FieldSpec
from psiac_jax._filters.plan import Plan, plan_of
from psiac_jax._filters.settings import Settings
from psiac_jax._geometry import Pieces, Zones, as_points, in_every_cell, locate, reference_nodes


class Axis:
    """Compares by its settings, so it can be a static argument."""

    def __init__(self, settings: Settings):
        self.settings = s = settings
        self.mesh, self.degree, self.basis = s.mesh, s.degree, s.basis
        self.zones = Zones(s.mesh, s.boundary, s.interior, s.scale, s.splits, s.blend)
        self.zones.check_sizes(s.degree)
        self.weights = _weights.Weights(self.zones, s.degree, s.basis)
        self.spec = FieldSpec((s.mesh.cells, s.degree + 1), self.weights.gain(), (s.mesh, s.basis))

    def at(self, x: Any, order: int, name: str | None = None) -> OneAxis:
        """As the axis `name` of a tensor product, the operator is always windows."""
        x = as_points(x)
        # Under an eager grad or vmap, each of the weights' small steps would compile by itself.
        return (_jitted_at if is_traced(x) else _at)(self, x, order, name)

    @usual_promotion
    def on_cells(self, nodes: ArrayLike, order: int) -> OneAxis:
        xi = as_points(nodes, "nodes")
        if is_traced(xi):
            at = in_every_cell(self.mesh, xi)
            return OneAxis(_weights.windows_at(self.weights, at, order), at.shape, at.inside)
        operator = _weights.on_cells(self.weights, reference_nodes(xi), order)
        return OneAxis(operator, (self.mesh.cells, np.size(xi)))

    @cached_property
    def projection(self) -> OneAxis:
        return OneAxis(_weights.projection(self.weights, self.pieces, self.basis), self.spec.shape)

    @cached_property
    def projector(self) -> Plan:
        return plan_of(self.projection, self.spec)

    @cached_property
    def taylor(self) -> Plan:
        """To the coefficients of the filtered field's polynomial on each piece."""
        operator = _weights.piecewise_polynomial(self.weights, self.pieces, 0)
        return plan_of(OneAxis(operator, (self.pieces.count, self.weights.order)), self.spec)

    @cached_property
    def pieces(self) -> Pieces:
        return Pieces(self.zones)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Axis) and self.settings == other.settings

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(self.settings)

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached: hashes differ between processes, and plans may be large."""
        return {name: value for name, value in vars(self).items() if not hasattr(Axis, name)}


@singledispatch
def axes_of(filt: Any) -> tuple[Axis, ...]:
    """Each kind of filter registers how it hands over its axes."""
    raise TypeError(f"filt must be a Filter or a TensorFilter, got {type(filt)}")


axes_of.register(Axis, lambda axis: (axis,))


@usual_promotion
def _at(axis: Axis, x: Any, order: int, name: str | None) -> OneAxis:
    at = locate(axis.mesh, x, name or "x")
    if name:
        return OneAxis(_weights.windows_at(axis.weights, at, order), at.shape, at.inside)
    operator = _weights.at_points(axis.weights, lambda: axis.pieces, at, order)
    return OneAxis(operator, at.shape, at.inside)


_jitted_at = jax.jit(_at, static_argnames=("axis", "order", "name"))


def diagnosis_of(axes: tuple[Axis, ...], spec: FieldSpec, u: Any) -> Diagnosis:
    if is_traced(u):
        raise TypeError("diagnose runs on the host: call it outside jit, vmap and grad")
    values = np.asarray(spec.shaped(u))
    eps = float(jnp.finfo(values.dtype if jnp.issubdtype(values.dtype, jnp.inexact) else float).eps)
    sample = whole_sample(
        values if values.dtype.kind in "fc" else values.astype(float), len(axes), eps
    )
    return diagnose([axis.weights for axis in axes], sample)
