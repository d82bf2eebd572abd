"""The program for unstructured meshes: fits at sites, and then their blend.

Where a site's fit is unsound or not trusted, each cell's own polynomial stands in for it.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from psiac_jax._arrays import AnyArray
from psiac_jax._engine.operators import STATIC, Windows, take
from psiac_jax._engine.primitive import apply
from psiac_jax._engine.programs import in_precision, is_empty
from psiac_jax._engine.trust import ROUNDING

# How far a sound result moves the field's local mean, and a cell's modes, in units of what it adds
# above degree d. That part is about DG's own error.
_MEAN, _MODES = 0.5, 2.3
# DG's error passes through zero here and there, and that of its low modes is carried from
# elsewhere. So this many times its usual square, where fits are sound, is allowed everywhere.
_USUAL = 3.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Judge:
    """The guard's rule, on the modes that the plain result has in the cells around each site.

    DG's errors in neighbouring means cancel. Those of a fit that is too wide do not.
    """

    spectrum: Windows  # from the fits; the mean comes first
    own: Windows  # the same from the field
    pool: Windows  # means over each site's cells
    sites: AnyArray  # (cells, width)
    in_dg: tuple[bool, ...] = field(metadata=STATIC)  # for each mode

    def energies(self, u: jax.Array, fits: jax.Array) -> jax.Array:
        """(..., cells, 3): the squared changes in the local mean, in DG's modes and above them.

        They are in units of the field's largest value.
        """
        size = jnp.where(jnp.isfinite(u), abs(u), 0).max(axis=(-2, -1), keepdims=True)
        size = jnp.where(size > 0, size, 1)
        own = apply(self.own, u) / size
        change = apply(self.spectrum, fits) / size - own
        drift = self._in_cells(abs(self._at_sites(change[..., 0])) ** 2)
        modes, high = ((abs(change[..., np.equal(self.in_dg, k)]) ** 2).sum(-1) for k in (1, 0))
        noise = ROUNDING * jnp.finfo(u.dtype).eps * abs(own).sum(axis=-1)
        return jnp.stack([drift, modes, high + noise**2], axis=-1)

    def trusted(self, energies: jax.Array) -> jax.Array:
        """For each site, by the two rings of cells around it."""
        drift, modes, high = jnp.unstack(energies, axis=-1)
        change = drift / _MEAN**2 + modes / _MODES**2
        excess = self._at_sites(self._in_cells(self._at_sites(change - high)))
        sound = take(self._wide(excess <= 0), self.sites, -1).all(axis=-1)
        return self._wide(excess <= _USUAL * jnp.where(sound, high, 0).mean(axis=-1, keepdims=True))

    def _wide(self, passed: jax.Array) -> jax.Array:
        """Without the islands of a few sites, which pass by chance in an unresolved field."""

        def near(marked: jax.Array) -> jax.Array:
            for _ in range(2):
                marked = self._at_sites(self._in_cells(marked.astype(self.pool.weights.dtype))) > 0
            return marked

        return near(~near(~passed))

    def _at_sites(self, values: jax.Array) -> jax.Array:
        return apply(self.pool, values[..., None])[..., 0]

    def _in_cells(self, values: jax.Array) -> jax.Array:
        return take(values, self.sites, -1).mean(axis=-1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fitter:
    low: Windows
    fits: Windows
    sites: AnyArray  # (cells, width)
    usable: AnyArray  # (sites,)
    judge: Judge | None

    def __call__(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The fits, and which of them serve."""
        fits = apply(self.fits, apply(self.low, u))
        if self.judge is None:
            return fits, self.usable
        judge, *held = jax.lax.stop_gradient((self.judge, u, fits))
        return fits, self.usable & judge.trusted(judge.energies(*held))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blended:
    fitter: Fitter
    blend: Windows
    # From the field to its modes, and the blend of those, if they may have to stand in.
    own: tuple[Windows, Windows] | None
    shape: tuple[int, ...] = field(metadata=STATIC)

    def __call__(self, u: jax.Array) -> jax.Array:
        return self.with_kept(u)[0]

    def with_kept(self, u: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        """The values, and which of each field's cells stay as they were."""
        batch, program = u.shape[:-2], in_precision(jnp, self, u.dtype)
        if is_empty(batch + self.shape):
            return jnp.zeros(batch + self.shape, u.dtype), None
        fits, serve = program.fitter(u)
        if program.own is None:
            return apply(program.blend, fits).reshape(batch + self.shape), None
        idle = ~take(serve, program.fitter.sites, -1)
        modes = jnp.where(idle[..., None], apply(program.own[0], u)[..., None, :], 0)
        y = apply(program.blend, jnp.where(serve[..., None], fits, 0))
        y += apply(program.own[1], modes.reshape(*batch, -1, modes.shape[-1]))
        return y.reshape(batch + self.shape), jnp.broadcast_to(idle.all(axis=-1), u.shape[:-1])
