"""Ensemble statistics in one pass.

Each chunk gives its mean and its squared deviations from that mean. Chunks are merged by the
pairwise update of Chan, Golub and LeVeque, so no large sum of squares is ever subtracted.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from psiac_jax._types import HostArray

NAMES = ("mean", "std", "min", "max")
Moments = dict[str, HostArray]


@partial(jax.jit, static_argnames=("over", "stats"))
def chunk_moments(
    y: jax.Array, used: jax.Array, over: tuple[int, ...], stats: tuple[str, ...]
) -> dict[str, jax.Array]:
    """`used` has the batch's shape, and marks the members that count."""
    used = used.reshape(used.shape + (1,) * (y.ndim - used.ndim))
    count = used.sum(over, keepdims=True)
    mean = y.sum(over, keepdims=True, where=used) / jnp.maximum(count, 1).astype(y.dtype)
    moments = {"count": count, "mean": mean}
    if "std" in stats:
        moments["squares"] = (abs(y - mean) ** 2).sum(over, keepdims=True, where=used)
    if "min" in stats:
        moments["min"] = y.min(over, keepdims=True, where=used, initial=jnp.inf)
    if "max" in stats:
        moments["max"] = y.max(over, keepdims=True, where=used, initial=-jnp.inf)
    return {name: value.squeeze(over) for name, value in moments.items()}


def merged(old: Moments | None, new: Moments) -> Moments:
    """In double precision, whatever the chunks were computed in."""
    if old is None:
        return {name: a.astype(np.promote_types(a.dtype, float)) for name, a in new.items()}
    count, step = old["count"] + new["count"], new["mean"] - old["mean"]
    share = new["count"] / np.maximum(count, 1)
    result = {"count": count, "mean": old["mean"] + step * share}
    if "squares" in old:
        result["squares"] = old["squares"] + new["squares"] + abs(step) ** 2 * old["count"] * share
    for name, extreme in (("min", np.minimum), ("max", np.maximum)):
        if name in old:
            result[name] = extreme(old[name], new[name])
    return result


def finished(moments: Moments, stats: tuple[str, ...], batch_axes: int) -> dict[str, HostArray]:
    count = moments["count"]
    values = dict(moments)
    if "std" in stats:
        values["std"] = np.sqrt(moments["squares"] / np.maximum(count, 1))
    result = {name: np.where(count > 0, values[name], np.nan) for name in stats}
    return result | {"count": count.reshape(count.shape[:batch_axes]).astype(np.int64)}
