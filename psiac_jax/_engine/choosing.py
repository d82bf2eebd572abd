"""The guard's decision: which of several filters each corner of each cell gets."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from psiac_jax._engine import trust
from psiac_jax._engine.native import backend
from psiac_jax._engine.operators import STATIC
from psiac_jax._engine.primitive import apply
from psiac_jax._engine.programs import Program, fuses


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chooser:
    """The programs give Legendre modes: of the field itself, and of each filter, best first."""

    own: Program | None  # if the field is not in Legendre modes already
    filters: tuple[Program, ...]
    axes: trust.Axes
    reach: int = field(metadata=STATIC)  # of the best filter, in cells

    def screens_natively(self, u: jax.Array) -> bool:
        """Whether `trusts_first` then needs no temporaries."""
        is_native = jax.default_backend() == "cpu" and backend() != "jax" and u.dtype.kind == "f"
        return is_native and len(self.axes) == 1 and fuses(_operator(self.filters[0]))

    def trusts_first(self, u: jax.Array) -> jax.Array:
        if self.screens_natively(u):
            screen = trust.Screen(_operator(self.own), _operator(self.filters[0]), *self.axes)
            return apply(screen, u)[..., 0, 0] > 0
        return trust.everywhere(self.axes, self._modes(u), self.filters[0](u))

    def corners(self, u: jax.Array) -> jax.Array:
        """(..., cells..., 2...): the first filter that all cells around each corner trust.

        One past the last stands for the field itself.
        """
        held, u = jax.lax.stop_gradient((self, u))
        trusted = trust.in_each_cell(
            held.axes, held._modes(u), [f(u) for f in held.filters], self.reach
        )
        bits = sum(
            (t.astype("int32") << k for k, t in enumerate(trusted)), jnp.int32(1 << len(trusted))
        )
        for (
            axis
        ) in self.axes:  # each adds an axis at the end, so it is the same distance from there
            bits = jnp.stack([bits & b for b in axis.pair(bits, len(self.axes) - 1, bits)], -1)
        return jax.lax.population_count((bits & -bits) - 1)

    def _modes(self, u: jax.Array) -> jax.Array:
        return u if self.own is None else self.own(u)


def _operator(program: Any) -> Any:
    return program and program.operator
