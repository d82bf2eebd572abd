"""Programs: operators combined over the axes of u, (..., cells of each, modes of each)."""

import math
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from psiac_jax._arrays import AnyArray, Namespace
from psiac_jax._engine.operators import (
    FULL,
    STATIC,
    LineOperator,
    Product,
    Sorted,
    Stencil,
    axis_by_axis,
    is_local,
)
from psiac_jax._engine.primitive import apply

Tree = TypeVar("Tree")
# Numbers gathered at a time for scattered points.
_SCRATCH = 2**20
_WIDEST_FUSED = 64


class Program(Protocol):
    """A pytree of weights that takes fields, with any leading axes, to outputs of `shape` each."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __call__(self, u: jax.Array) -> jax.Array: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OneAxis:
    """An operator, the shape of its outputs, and which traced points are in the domain."""

    operator: LineOperator | Sorted
    shape: tuple[int, ...] = field(metadata=STATIC)
    inside: AnyArray | None = None

    def __call__(self, u: jax.Array) -> jax.Array:
        batch = u.shape[: u.ndim - 2]
        if is_empty(batch + self.shape):
            return jnp.zeros(batch + self.shape, u.dtype)
        y = apply(in_precision(jnp, self.operator, u.dtype), u)
        return self.masked(y.reshape(batch + self.shape))

    def masked(self, y: jax.Array) -> jax.Array:
        return y if self.inside is None else jnp.where(self.inside.reshape(self.shape), y, jnp.nan)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Overlaid:
    """One program, but another in the cells that are `marked`."""

    usual: Program
    special: Program
    sampled: Program  # from a number for each cell to the same outputs
    marked: AnyArray  # (..., cells..., 1...), which broadcasts against the fields

    @property
    def shape(self) -> tuple[int, ...]:
        return self.usual.shape

    def __call__(self, u: jax.Array) -> jax.Array:
        return self.over(self.usual(u), u)

    def over(self, y: jax.Array, u: jax.Array) -> jax.Array:
        return jnp.where(self.sampled(self.marked.astype(u.real.dtype)) > 0.5, self.special(u), y)


def is_empty(shape: tuple[int, ...]) -> bool:
    return any(size == 0 for size in shape)


def in_precision(xp: Namespace, tree: Tree, dtype: np.dtype) -> Tree:
    """Floating leaves in the real type that goes with `dtype`."""
    real = np.finfo(dtype).dtype
    return jax.tree.map(
        lambda leaf: xp.asarray(leaf, real) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf,
        tree,
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AxisByAxis:
    """Outputs on a grid. The axes are one product if all have outputs in every cell."""

    programs: tuple[OneAxis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return sum(zip(*(program.shape for program in self.programs), strict=True), ())

    def __call__(self, u: jax.Array) -> jax.Array:
        axes: Any = tuple(in_precision(jnp, program.operator, u.dtype) for program in self.programs)
        if is_empty(u.shape) or any(jax.typeof(u).sharding.spec) or not all(map(fuses, axes)):
            return axis_by_axis(self.programs, u)
        return apply(Product(axes), u).reshape(u.shape[: -2 * len(axes)] + self.shape)


def fuses(operator: Any) -> bool:
    """A product keeps a window's worth of rows at hand, so its windows must be narrow."""
    if isinstance(operator, Stencil):
        widths = [len(operator.weights), *(len(patch.weights) for patch in operator.patches)]
        return max(widths) <= _WIDEST_FUSED
    return is_local(operator) and operator.reads.shape[1] <= _WIDEST_FUSED


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scattered:
    """Each point gathers its own block of cells, and contracts it one axis at a time."""

    programs: tuple[OneAxis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.programs[0].shape

    def __call__(self, u: jax.Array) -> jax.Array:
        count = len(self.programs)
        batch = u.shape[: u.ndim - 2 * count]
        if is_empty(batch + self.shape):
            return jnp.zeros(batch + self.shape, u.dtype)
        windows: list[Any] = [in_precision(jnp, p.operator, u.dtype) for p in self.programs]

        def one_point(rows: list[Any]) -> jax.Array:
            block = u[..., *jnp.ix_(*(row.reads for row in rows)), *[slice(None)] * count]
            for left, row in zip(range(count, 0, -1), rows[::-1], strict=True):
                axes = (block.ndim - 1 - left, block.ndim - 1), (0, 1)
                block = jnp.tensordot(block, row.weights[..., 0], axes, precision=FULL)
            return block

        fields = math.prod(size for size in batch if not jax.export.is_symbolic_dim(size))
        each = fields * math.prod(w.weights[0].size for w in windows)
        y = jax.lax.map(one_point, windows, batch_size=max(_SCRATCH // each, 1))
        y = jnp.moveaxis(y, 0, -1).reshape(batch + self.shape)
        for program in self.programs:
            y = program.masked(y)
        return y
