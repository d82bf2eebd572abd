"""Loading the compiled kernels, and choosing between them and the JAX forms."""

import ctypes
import functools
import os
import warnings
from contextlib import AbstractContextManager
from pathlib import Path

import jax

INTERFACE = 1
TARGET = f"psiac_apply_{INTERFACE}"
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
PATH = Path(__file__).with_name("psiac_kernels.bin")

# Part of the key of JAX's caches, so one function can be compiled for several backends.
_chosen = jax.make_user_context(None)


def backend() -> str:
    """'jax', or the instruction set of the native kernels that the CPU runs."""
    return _chosen.value or available_backends()[-1]


def using(name: str) -> AbstractContextManager:
    """One of `available_backends`, for what this thread compiles and runs within the block."""
    return _chosen(name)


@functools.cache
def available_backends() -> tuple[str, ...]:
    """From the slowest to the fastest."""
    wanted = os.environ.get("PSIAC_BACKEND", "")
    if wanted not in ("", "jax", "native"):
        raise ValueError(f"PSIAC_BACKEND must be jax or native, got {wanted!r}")
    if wanted == "jax" or not (wanted or PATH.exists()):
        return ("jax",)
    try:
        return ("jax", *INSTRUCTION_SETS[: _load() + 1])
    except Exception as error:  # the loader and XLA each have errors of their own
        cause = f"do not load ({error})" if PATH.exists() else "were not built"
        problem = f"the native kernels {cause}; install psiac-jax again, with a C++17 compiler"
        if wanted:
            raise OSError(f"PSIAC_BACKEND is native, but {problem}") from error
        warnings.warn(f"{problem}. Until then the slower JAX forms run", stacklevel=1)
        return ("jax",)


def _load() -> int:
    library = ctypes.CDLL(str(PATH))
    if library.psiac_interface() != INTERFACE:
        raise OSError("they were built from other sources")
    # XLA refuses here a handler whose interface it no longer serves.
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(library.psiac_apply), platform="cpu")
    return library.psiac_instruction_set()
