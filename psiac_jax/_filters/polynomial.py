"""The filtered field as a piecewise polynomial."""

from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from psiac_exact.internal import substitution, whole_number
from psiac_jax._arrays import AnyArray, usual_promotion
from psiac_jax._engine import horner, take
from psiac_jax._filters.core import axes_of
from psiac_jax._filters.line import Line
from psiac_jax._geometry import as_points, cell_width, locate

if TYPE_CHECKING:
    from scipy.interpolate import PPoly


@jax.tree_util.register_pytree_node_class
class PiecewisePolynomial:
    """What `Filter.polynomial` returns. A pytree, with the leading axes of the filtered field.

    Each boundary zone is one polynomial. It is held re-expanded about the middle of each of the
    zone's pieces, since one expansion over the whole zone would lose up to three digits.
    """

    def __init__(self, filt: Any, coefficients: jax.Array):
        # (..., pieces, order), in rising powers of a coordinate that is -1 to 1 on each piece
        self._line = filt if isinstance(filt, Line) else axes_of(filt)[0].line
        self._coefficients = coefficients

    @usual_promotion
    def __call__(self, x: ArrayLike) -> jax.Array:
        """The values at x of any shape: (..., *x.shape)."""
        at = locate(self._line.mesh, x)
        y = _values(self._coefficients, *self._line.pieces.find(at), at.inside)
        return y.reshape(y.shape[:-1] + at.shape)

    @usual_promotion
    def derivative(self, n: int = 1) -> "PiecewisePolynomial":
        """The n-th derivative within each piece; jumps at the seams and splits are ignored."""
        n = min(whole_number(n, "n", 0), self._coefficients.shape[-1])
        return PiecewisePolynomial(self._line, _derivative(self._line, self._coefficients, n))

    @usual_promotion
    def integrate(self, a: ArrayLike | None = None, b: ArrayLike | None = None) -> jax.Array:
        """The integral from a to b, by default over the domain. Periodic fields are repeated."""
        mesh = self._line.mesh
        start, end = mesh.domain
        limits = as_points(start if a is None else a), as_points(end if b is None else b)
        shape, integrals = np.broadcast_shapes(*(x.shape for x in limits)), []
        for x in limits:
            x = x + np.zeros(shape, np.int8)
            at = locate(mesh, x)
            edge = start + at.cell * cell_width(at.xp, mesh, at.cell)
            if not mesh.is_uniform:
                edge = at.xp.asarray(mesh.edges)[at.cell]
            within = edge + cell_width(at.xp, mesh, at.cell) * (1 + at.xi) / 2
            turns = at.xp.round((x.ravel() - within) / (end - start))
            piece, t = self._line.pieces.find(at)
            integrals.append(
                _from_start(self._line, self._coefficients, piece, t, turns, at.inside)
            )
        return (integrals[1] - integrals[0]).reshape(self._coefficients.shape[:-2] + shape)

    def to_scipy(self) -> "PPoly":
        """The same function. Called with x, it puts x's axes last, as this object does."""
        from scipy.interpolate import PPoly

        order, breaks = self._coefficients.shape[-1], self._line.pieces.breaks()
        from_left_end = substitution(order, Fraction(-1), Fraction(1)).astype(float)
        stretch = (2 / np.diff(breaks))[:, None] ** np.arange(order)
        c = (np.asarray(self._coefficients) @ from_left_end * stretch)[..., ::-1].swapaxes(-1, -2)
        return PPoly(c, breaks, "periodic" if self._line.mesh.periodic else None, c.ndim - 2)

    def tree_flatten(self) -> tuple[tuple[jax.Array], Line]:
        return (self._coefficients,), self._line

    @classmethod
    def tree_unflatten(cls, filt: Line, children: tuple[Any]) -> "PiecewisePolynomial":
        return cls(filt, *children)


@jax.jit
def _values(c: jax.Array, piece: AnyArray, t: AnyArray, inside: AnyArray | None) -> jax.Array:
    y = horner(c, piece, t.astype(c.real.dtype))
    return y if inside is None else jnp.where(inside, y, jnp.nan)


def _half_widths(line: Line, c: jax.Array) -> jax.Array:
    pieces = line.pieces
    half = pieces.half_widths(jnp, pieces.intervals(jnp, jnp.arange(pieces.count)))
    return half.astype(c.real.dtype)[:, None]


@partial(jax.jit, static_argnames=("line", "n"))
def _derivative(line: Line, c: jax.Array, n: int) -> jax.Array:
    if n == c.shape[-1]:
        return jnp.zeros_like(c[..., :1])
    for _ in range(n):
        c = c[..., 1:] * jnp.arange(1, c.shape[-1]) / _half_widths(line, c)
    return c


@partial(jax.jit, static_argnames="line")
def _from_start(
    line: Line, c: jax.Array, piece: AnyArray, t: AnyArray, turns: AnyArray, inside: AnyArray
) -> jax.Array:
    """The integral from the domain's left end, through `turns` whole periods."""
    powers = jnp.arange(1, c.shape[-1] + 1)
    raised = c / powers * _half_widths(line, c)
    at_left, at_right = (raised * (1 - 2 * (powers % 2))).sum(axis=-1), raised.sum(axis=-1)
    sums = jnp.cumsum(at_right - at_left, axis=-1)
    partial_piece = _values(raised, piece, t, inside) * t.astype(c.real.dtype)
    periods = sums[..., -1:] * turns.astype(c.real.dtype)
    return take(sums - at_right, piece, -1) + partial_piece + periods
