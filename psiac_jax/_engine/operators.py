"""The linear maps that the engine runs, as data, each with the reference form that defines it.

Every operator takes u of shape (..., cells, modes).
"""

from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from psiac_jax._arrays import AnyArray, HostArray

# A GPU would otherwise multiply float32 in TF32, and keep three digits.
FULL = jax.lax.Precision.HIGHEST
STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Windows:
    """n groups of q outputs. A group has its own cells to read, and its own weights."""

    reads: AnyArray  # (n, width)
    weights: AnyArray  # (n, width, modes, q)
    # If group i is cell i's, the farthest that any group reads from its own cell.
    reach: int = field(default=-1, metadata=STATIC)

    def outputs(self, cells: int) -> tuple[int, ...]:
        return self.weights.shape[0], self.weights.shape[3]

    def reference(self, u: jax.Array) -> jax.Array:
        return jnp.einsum("...iwm,iwmq->...iq", u[..., self.reads, :], self.weights, precision=FULL)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Patch:
    """The outputs of a run of cells as one dense block, which serves at each of the `starts`.

    A run reads neighbouring cells, from `back` cells before its start, around the period.
    """

    weights: AnyArray  # (cells read, modes, cells written, q)
    starts: tuple[int, ...] = field(metadata=STATIC)
    back: int = field(metadata=STATIC)
    # If given, `weights` serve a few sample cells, and this interpolates the run from them.
    spread: AnyArray | None = None  # (cells written, samples)

    @property
    def size(self) -> int:
        return self.weights.shape[2] if self.spread is None else len(self.spread)

    def reads(self, cells: int) -> HostArray:
        return np.add.outer(self.starts, np.arange(len(self.weights)) - self.back) % cells

    def writes(self) -> HostArray:
        return np.add.outer(self.starts, np.arange(self.size))

    def values(self, windows: jax.Array) -> jax.Array:
        """From (..., cells read, modes) to (..., cells written, q)."""
        y = jnp.einsum("...wm,wmcq->...cq", windows, self.weights, precision=FULL)
        return y if self.spread is None else jnp.matmul(self.spread, y, precision=FULL)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stencil:
    """q outputs in every cell, by the same centred weights, except in the `patches`.

    Windows wrap around the period. The patches are disjoint, and none wraps. If they hold all
    cells, `weights` has width 0.
    """

    weights: AnyArray  # (width, modes, q)
    patches: tuple[Patch, ...]

    def outputs(self, cells: int) -> tuple[int, ...]:
        return cells, self.weights.shape[2]

    def reference(self, u: jax.Array) -> jax.Array:
        cells, width = u.shape[-2], self.weights.shape[0]
        reads = (jnp.arange(cells)[:, None] + jnp.arange(width) - width // 2) % cells
        y = jnp.einsum("...iwm,wmq->...iq", u[..., reads, :], self.weights, precision=FULL)
        for patch in self.patches:
            y = y.at[..., patch.writes(), :].set(patch.values(u[..., patch.reads(cells), :]))
        return y


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Horner:
    """Values at points, by way of the `order` coefficients of every polynomial piece."""

    coefficients: Stencil
    piece: AnyArray  # (n,)
    t: AnyArray  # (n,)
    order: int = field(metadata=STATIC)

    def outputs(self, cells: int) -> tuple[int, ...]:
        return self.t.shape

    def by_piece(self, per_cell: jax.Array) -> jax.Array:
        *batch, cells, size = per_cell.shape
        return per_cell.reshape(*batch, cells * size // self.order, self.order)

    def reference(self, u: jax.Array) -> jax.Array:
        coefficients = self.by_piece(self.coefficients.reference(u))[..., self.piece, :]
        return (coefficients * self.t[:, None] ** jnp.arange(self.order)).sum(axis=-1)


Operator: TypeAlias = Windows | Stencil | Horner


def horner(coefficients: jax.Array, piece: AnyArray, t: AnyArray) -> jax.Array:
    """The polynomials coefficients[..., piece[i], :] at t[i]."""
    y = take(coefficients[..., -1], piece, -1)
    for power in reversed(range(coefficients.shape[-1] - 1)):
        y = y * t + take(coefficients[..., power], piece, -1)
    return y


def take(array: jax.Array, index: AnyArray, axis: int) -> jax.Array:
    """`jnp.take` for indices that are in range, or are to be clamped, with no checks to pay for."""
    where = (slice(None),) * (axis % array.ndim) + (index,)
    return array.at[where].get(mode="clip", wrap_negative_indices=False)
