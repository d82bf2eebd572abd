"""The guard's rule: when a filter is trusted in a cell.

A DG field's low modes are far more accurate than its highest, and its jumps measure its error. So
a filter is trusted in a cell if it moves the high modes by about that error, and the low ones by
much less. Nothing here depends on the data's units or offset.
"""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from psiac_jax._arrays import AnyArray, HostArray
from psiac_jax._engine.operators import Stencil, Windows

# The changes that are allowed, in units of DG's error. A sound filter moves the last mode of an
# upwind solution by half a jump.
_LOW, _HIGH = 0.8, 1.8
# At a sonic point one edge jumps far more than the next, and the best filter mends that. So it may
# draw on the largest jump close by, if none under its kernel is this many times the usual one.
_CALM = 50
ROUNDING = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Neighbours:
    """One axis. Entry i is about cell i and the edge on its right."""

    joined: AnyArray  # whether the next cell belongs to the same segment
    # On a non-uniform mesh: what makes the last modes on either side of the edge comparable, and
    # how much larger than in this cell DG's error is in the widest one nearby.
    scales: tuple[AnyArray, AnyArray, AnyArray] | None

    def along(self, values: AnyArray, after: int) -> AnyArray:
        """One of the arrays, for an axis that has so many others after it."""
        return values.reshape(-1, *[1] * after)

    def pair(self, v: jax.Array, after: int, beyond: AnyArray) -> tuple[jax.Array, jax.Array]:
        """v in the cell before and in the next, or `beyond` where a segment ends."""
        joined = self.along(self.joined, after)
        before = jnp.where(jnp.roll(joined, 1, 0), jnp.roll(v, 1, -1 - after), beyond)
        return before, jnp.where(joined, jnp.roll(v, -1, -1 - after), beyond)


Axes = tuple[Neighbours, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Screen:
    """On one axis: 1 for each field in all of whose cells a filter is trusted, and else 0.

    It is no linear operator. It is one so that the native kernels can test as they filter.
    """

    own: Stencil | Windows | None  # each gives Legendre modes
    filtered: Stencil | Windows
    axis: Neighbours

    def outputs(self, cells: int) -> tuple[int, ...]:
        return 1, 1

    def reference(self, u: jax.Array) -> jax.Array:
        modes = u if self.own is None else self.own.reference(u)
        trusted = everywhere((self.axis,), modes, self.filtered.reference(u))
        return trusted.astype(u.dtype)[..., None, None]


def everywhere(axes: Axes, modes: jax.Array, filtered: jax.Array) -> jax.Array:
    """For each field, a quick test that the best filter serves in all cells. It may miss one."""
    trusted = _change(modes, filtered, len(axes)) <= _errors(axes, modes)[0]
    return trusted.all(axis=range(-len(axes), 0))


def in_each_cell(axes: Axes, modes: jax.Array, results: list[jax.Array], reach: int) -> list:
    """Whether each filter's result is trusted. The first is the best, and reads `reach` cells."""
    error, larger = _errors(axes, modes, ends=True)
    calm = _nearby(axes, jnp.maximum, larger, reach) <= _CALM * error
    generous = jnp.maximum(error, jnp.where(calm, _nearby(axes, jnp.maximum, larger), 0))
    return [
        _change(modes, y, len(axes)) <= (error if k else generous) for k, y in enumerate(results)
    ]


def mode_weights(sizes: tuple[int, ...]) -> HostArray:
    """Continuous elements err in the last mode but one too, so from degree 2 that is high."""
    lows = [np.arange(n) < max(n - 2, min(n - 1, 1)) for n in sizes]
    return np.where(functools.reduce(np.multiply.outer, lows), 1 / _LOW, 1 / _HIGH)


def _change(modes: jax.Array, filtered: jax.Array, count: int) -> jax.Array:
    """The least error of DG that would explain it."""
    weights = mode_weights(modes.shape[-count:]).astype(jnp.finfo(modes.dtype).dtype)
    return _total(abs(filtered - modes) * weights, count)


def _errors(axes: Axes, modes: jax.Array, ends: bool = False) -> tuple[jax.Array, jax.Array]:
    """DG's own in each cell, by its better edges; and what its worse edges show."""
    count = len(axes)
    edges = [_error_along(axes, modes, a) for a in range(count)]
    smaller, larger = (functools.reduce(operator.add, side) for side in zip(*edges, strict=True))
    smaller += ROUNDING * jnp.finfo(modes.dtype).eps * _total(abs(modes), count)
    for after, axis in enumerate(reversed(axes) if ends else ()):
        # An end cell has one edge, and no cell beyond it to fill a dip. It looks one edge further.
        before, following = axis.pair(edges[-1 - after][1], after, -1)
        lifted = jnp.maximum(smaller, jnp.maximum(before, following))
        smaller = jnp.where((before < 0) | (following < 0), lifted, smaller)
    # Where the estimate passes through zero it dips for a cell or two. This fills such dips,
    # but does not let the large errors at a shock spread outwards.
    return _nearby(axes, jnp.minimum, _nearby(axes, jnp.maximum, smaller)), larger


def _nearby(
    axes: Axes, extreme: Callable[..., jax.Array], values: jax.Array, reach: int = 1
) -> jax.Array:
    def step(_: int, values: jax.Array) -> jax.Array:
        for after, axis in enumerate(reversed(axes)):
            values = functools.reduce(extreme, axis.pair(values, after, values), values)
        return values

    return step(0, values) if reach == 1 else jax.lax.fori_loop(0, reach, step, values)


def _error_along(axes: Axes, modes: jax.Array, a: int) -> tuple[jax.Array, jax.Array]:
    """The smaller and the larger of a cell's two edges' errors.

    That is the jump, or twice the first lacking mode: all that a continuous field shows.
    """
    count, axis = len(axes), axes[a]
    parts = jnp.unstack(modes, axis=a - count)
    after, degree = 2 * count - 2 - a, len(parts) - 1
    right, left = sum(parts), sum(part * (-1) ** n for n, part in enumerate(parts))
    own, other = parts[-1], jnp.roll(parts[-1], -1, -1 - after)
    if axis.scales:
        own, other = (
            own * axis.along(axis.scales[0], after),
            other * axis.along(axis.scales[1], after),
        )
    jump = abs(jnp.roll(left, -1, -1 - after) - right)
    edge = _total(jnp.maximum(jump, abs(other - own) / (2 * degree + 1)), count - 1)
    after = count - 1 - a
    joined, before = axis.along(axis.joined, after), jnp.roll(edge, 1, -1 - after)
    # A segment's end is no edge, so the cell's other edge counts twice.
    before = jnp.where(jnp.roll(joined, 1, 0), before, jnp.where(joined, edge, 0))
    edge = jnp.where(joined, edge, before)
    low = jnp.minimum(before, edge) * (axis.along(axis.scales[2], after) if axis.scales else 1)
    return low, jnp.maximum(before, edge)


def _total(values: jax.Array, axes: int) -> jax.Array:
    """Over the last axes. Written out if they are short, since XLA fuses no reduction."""
    flat = values.reshape(
        *values.shape[: values.ndim - axes], math.prod(values.shape[values.ndim - axes :])
    )
    return (
        functools.reduce(operator.add, jnp.unstack(flat, axis=-1))
        if flat.shape[-1] <= 16
        else flat.sum(-1)
    )
