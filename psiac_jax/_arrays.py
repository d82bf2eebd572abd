"""Arrays on the host and in a trace, and code that serves both."""

import functools
import math
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, TypeVar, cast

import jax
import numpy as np
from numpy.typing import NDArray

AnyArray: TypeAlias = Any
HostArray: TypeAlias = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])


class Namespace(Protocol):
    """numpy or jax.numpy, as far as the weights need them.

    The same code makes weights on the host, in float64, when the points are known, and in the
    trace when they are not. It takes the one to use as `xp`.
    """

    def asarray(self, *args: Any, **options: Any) -> AnyArray: ...
    def clip(self, *args: Any, **options: Any) -> AnyArray: ...
    def concatenate(self, *args: Any, **options: Any) -> AnyArray: ...
    def cumsum(self, *args: Any, **options: Any) -> AnyArray: ...
    def divmod(self, *args: Any, **options: Any) -> AnyArray: ...
    def floor(self, *args: Any, **options: Any) -> AnyArray: ...
    def full_like(self, *args: Any, **options: Any) -> AnyArray: ...
    def maximum(self, *args: Any, **options: Any) -> AnyArray: ...
    def minimum(self, *args: Any, **options: Any) -> AnyArray: ...
    def pad(self, *args: Any, **options: Any) -> AnyArray: ...
    def round(self, *args: Any, **options: Any) -> AnyArray: ...
    def searchsorted(self, *args: Any, **options: Any) -> AnyArray: ...
    def stack(self, *args: Any, **options: Any) -> AnyArray: ...
    def where(self, *args: Any, **options: Any) -> AnyArray: ...
    def zeros_like(self, *args: Any, **options: Any) -> AnyArray: ...


def usual_promotion(function: Function) -> Function:
    """Our own arithmetic mixes types and ranks on purpose, whatever the caller's JAX forbids."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*args, **options)

    return cast(Function, call)


def replicated(array: AnyArray) -> AnyArray:
    """Whole on every device, if its type says that it is sharded."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    return jax.sharding.reshard(array, sharding.update(spec=jax.sharding.PartitionSpec()))


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> HostArray:
    """Zeros. JAX uses host memory without a copy if it starts on a multiple of 64 bytes."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def epsilon(values: Any) -> float:
    """The relative rounding that these values have been through."""
    return float(np.finfo(np.float32 if values.dtype == np.float32 else float).eps)


def concrete(values: Any, what: str) -> HostArray:
    """Real numbers that have to be known on the host."""
    if isinstance(values, jax.core.Tracer):
        raise TypeError(f"{what} must be known before tracing: make it with NumPy, or outside jit")
    array = np.asarray(values)
    if array.dtype == object:
        array = array.astype(float)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{what} must be real numbers, got dtype {array.dtype}")
    return array
