"""Type names shared by the engine."""

from types import ModuleType
from typing import Any, TypeAlias

from numpy.typing import NDArray

# Weights are made by the same code on the host, in float64, when the points are known, and in the
# trace when they are not. Such code takes `xp`, which is numpy or jax.numpy.
Namespace: TypeAlias = ModuleType
AnyArray: TypeAlias = Any
HostArray: TypeAlias = NDArray[Any]
