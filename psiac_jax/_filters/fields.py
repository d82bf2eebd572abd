"""What a field must look like, and the precision that it is filtered in."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from psiac_exact import Basis
from psiac_exact.internal import whole_number
from psiac_jax._arrays import AnyArray, is_traced, usual_promotion
from psiac_jax._diagnosis import Sample, whole_sample
from psiac_jax._filters.splines import is_spline, spline_coefficients
from psiac_jax._geometry import Mesh


class PrecisionWarning(UserWarning):
    """The result will have fewer correct digits than the data suggests."""


@dataclass(frozen=True)
class FieldSpec:
    """The trailing shape (cells..., modes...) that a filter takes, and its rounding gain."""

    shape: tuple[int, ...]
    gain: float
    space: tuple[Mesh, Basis] | None = None  # in one dimension, for fields given as splines
    guarded: bool = False  # a guard passes over whatever amplifies rounding
    names: str | None = None  # of the axes, if they are not cells and modes
    _warned: set[str] = field(default_factory=set, compare=False, repr=False)

    @property
    def cells(self) -> tuple[int, ...]:
        return self.shape[: len(self.shape) // 2]

    def shaped(self, u: Any) -> AnyArray:
        """u as an array of fields, in its own type."""
        if self.space and is_spline(u):
            u = spline_coefficients(u, *self.space, self.shape[1] - 1)
        u = _as_array(u)
        if u.shape[-len(self.shape) :] != self.shape:
            raise ValueError(self._misfit(u.shape))
        return u

    def sample(self, u: Any) -> Sample:
        """All of u, for a diagnosis."""
        if is_traced(u):
            raise TypeError("diagnose runs on the host: call it outside jit, vmap and grad")
        return whole_sample(np.asarray(self.shaped(u)), len(self.cells))

    @usual_promotion
    def check(self, u: Any) -> AnyArray:
        """u as an array of the floating type that the result will have."""
        u = self.shaped(u)
        inexact = jnp.issubdtype(u.dtype, jnp.inexact)
        wanted = jnp.promote_types(u.dtype, np.float32) if inexact else np.dtype(float)
        dtype = jax.dtypes.canonicalize_dtype(wanted)
        if inexact and dtype != wanted:
            self._warn(
                f"{wanted} data is filtered in {dtype}, because JAX's 64-bit mode is off; add "
                'jax.config.update("jax_enable_x64", True) at the start of your program'
            )
        if (error := self.gain * float(np.finfo(dtype).eps)) > 1e-3 and not self.guarded:
            cure = "a boundary kernel of smaller gain, such as multiknot, or a lower degree"
            if self.gain * float(np.finfo(float).eps) <= 1e-3:
                cure = f"float64, or {cure}"
            self._warn(
                f"this filter's rounding gain is {self.gain:.2g}, so {dtype} data keeps under "
                f"three digits near the boundary (error up to {error:.1g}); use {cure}"
            )
        return u if u.dtype == dtype else u.astype(dtype)

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            # Reported from this one place, so that Python shows it once, not once a call site.
            warnings.warn(message, PrecisionWarning, stacklevel=1)
            self._warned.add(message)

    def _misfit(self, shape: tuple[int, ...]) -> str:
        count = len(self.shape)
        names = "cells, degree+1" if count == 2 else "cells of each axis, then degree+1 of each"
        names = self.names or names
        message = f"u has shape {shape}, expected (..., {str(self.shape)[1:]}: (..., {names})"
        if all(shape.count(size) >= self.shape.count(size) for size in self.shape):
            return f"{message}; it looks transposed, so move those axes last, in that order"
        if shape[-1:] == (np.prod(self.shape),):
            return f"{message}; it looks flattened, so reshape it"
        return message


def orders_of(derivative: Any, count: int) -> list[int]:
    """An order for each axis. 0 stands for none."""
    if not np.iterable(derivative) and derivative == 0:
        derivative = [0] * count
    if not np.iterable(derivative) or len(orders := list(derivative)) != count:
        raise ValueError(
            f"derivative needs an order for each axis, like {(1, 0, 0)[:count]}: {derivative}"
        )
    return [whole_number(order, "derivative", 0) for order in orders]


def _as_array(u: Any) -> AnyArray:
    if isinstance(u, jax.Array):
        return u
    if isinstance(u, list | tuple) and any(isinstance(item, jax.Array) for item in u):
        return jnp.asarray(u)
    array = np.asarray(u)
    if not (array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.inexact)):
        raise TypeError(f"u must be an array of numbers, got dtype {array.dtype}")
    if np.ma.is_masked(u):
        array = np.where(u.mask, np.nan, array)
    if array.dtype.type in (np.longdouble, np.clongdouble):
        return array.astype(complex if array.dtype.kind == "c" else float)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
