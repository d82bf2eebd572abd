"""C++ kernels for the CPU, called through XLA's foreign function interface."""

from psiac_jax._engine.native.calls import native_form
from psiac_jax._engine.native.library import available_backends, backend, using

__all__ = ["available_backends", "backend", "native_form", "using"]
