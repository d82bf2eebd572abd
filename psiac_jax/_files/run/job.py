"""What is computed from one chunk of an input, the same on this machine and on a cluster."""

import hashlib
import json
import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from psiac_jax._arrays import HostArray
from psiac_jax._files.raw import extent, whole
from psiac_jax._files.read import Field, fingerprint
from psiac_jax._files.run import statistics
from psiac_jax._files.run.chunks import Chunks, box_shape
from psiac_jax._files.write import Schema, Variable, safe_names
from psiac_jax._filters import (
    FORMAT_VERSION,
    Coordinate,
    Plan,
    Sampling,
    axes_of,
    counting,
    lasting_attributes,
)


class Result(NamedTuple):
    """A chunk's filtered values or its moments, and its members with non-finite input."""

    chunk: int
    values: dict[str, HostArray]
    nonfinite: list[list[int]]
    unfiltered: int = 0  # cells that a guard left as they were


@dataclass
class Job:
    sampling: Sampling
    dtype: np.dtype
    stats: tuple[str, ...]
    over: tuple[int, ...]

    def settings(self) -> dict[str, Any]:
        about = self.sampling.settings() | {"dtype": self.dtype.name}
        return about | ({"stats": list(self.stats), "over": list(self.over)} if self.stats else {})

    def identity(self, field: Field) -> dict[str, Any]:
        """All that must be the same for a run to continue another."""
        digest = hashlib.sha256(json.dumps([self.settings(), field.layout()]).encode())
        for coordinate in self.sampling.coords.values():
            digest.update(coordinate.values.tobytes())
        for axis in axes_of(self.sampling.filt):
            digest.update(axis.mesh.edges.tobytes())
        linked = {"linked files": fingerprint(field.linked)} if field.linked else {}
        return {"input": fingerprint(field.paths), "settings": digest.hexdigest(), **linked}

    def chunk_shape(self, field: Field, plan: Plan, memory: int) -> tuple[int, ...]:
        # Two of each buffer, and room for a decoder's copies, a writer's copy and the moments.
        outputs = 3 + (12 if self.stats and len(self.over) < len(field.batch) else 0)
        each = (4 * math.prod(field.shape) + outputs * math.prod(plan.shape)) * self.dtype.itemsize
        if each > memory:
            warnings.warn(
                f"fields are filtered whole, and one needs about {each / 1e6:.3g} MB, more than "
                f"the {memory / 1e6:.3g} MB of memory allowed",
                stacklevel=1,
            )
        fields = max(memory // max(each, 1), 1)
        return box_shape(field.batch, field.chunks, fields, field.fortran)

    def schema(self, field: Field, plan: Plan, chunks: Chunks) -> Schema:
        sampling, ours = self.sampling, [*(self.stats or ["filtered"])]
        attrs = {
            "psiac_format_version": FORMAT_VERSION,
            "psiac_settings": json.dumps(self.settings()),
        }
        taken = {
            *sampling.dims,
            *sampling.coords,
            *ours,
            *attrs,
            "count",
            "dims",
            "psiac_attributes",
        }
        names = safe_names([*field.dims, *field.coords], taken)
        kept = [field.dims[axis] for axis in chunks.kept]
        batch = Variable(
            tuple(names[dim] for dim in kept),
            tuple(chunks.batch[axis] for axis in chunks.kept),
            tuple(chunks.shape[axis] for axis in chunks.kept),
            np.dtype(np.int64),
            {},
        )
        axes = batch.dims + sampling.dims, batch.shape + plan.shape, batch.chunks + plan.shape
        real = np.finfo(self.dtype).dtype
        about = lasting_attributes(field.attrs, sampling.derivative)
        about = {name: about[name] for name in ("units", "long_name") if name in about}
        variables = {n: Variable(*axes, real if n == "std" else self.dtype, about) for n in ours}
        coords = {
            names[name]: Coordinate(
                tuple(names[dim] for dim in c.dims), c.values, lasting_attributes(c.attrs, 0)
            )
            for name, c in field.coords.items()
            if set(c.dims) <= set(kept)
        }
        variables |= {"count": batch} if self.stats else {}
        return Schema(
            variables, coords | sampling.coords, attrs, batch.dims, tuple(sampling.coords)
        )


class Slot:
    """An input and an output buffer of one chunk's size. Every chunk has the same program."""

    def __init__(self, job: Job, field: Field, plan: Plan, chunks: Chunks):
        self._job, self._field, self._plan, self._chunks = job, field, plan, chunks
        self._input = _aligned(chunks.shape + field.shape, job.dtype)
        self._output: Any = None
        self._counting: Any = counting(plan)

    def read(self, chunk: int) -> tuple[int, HostArray, list[list[int]]]:
        """Loads a chunk, and finds the members that are neither padding nor non-finite."""
        box = self._chunks.box(chunk)
        real: Any = (*whole(extent(box)), ...)
        try:
            with np.errstate(over="raise"):
                self._field.read(box, self._input[real])
        except FloatingPointError:
            raise ValueError(self._too_large(f"{self._field.name} has values")) from None
        used = np.zeros(self._chunks.shape, dtype=bool)
        used[real] = np.isfinite(self._input[real]).reshape(*extent(box), -1).all(axis=-1)
        corner = np.array([part.start for part in box], dtype=int)
        return chunk, used, (np.argwhere(~used[real]) + corner).tolist()

    def compute(self, chunk: int, used: HostArray, nonfinite: list[list[int]]) -> Result:
        """The result is a view of the output buffer: drop it before this slot computes again."""
        job = self._job
        unfiltered = 0
        if self._counting:
            self._output, counts = self._counting(self._input, out=self._output)
            unfiltered = int(np.asarray(counts)[used].sum())
        else:
            self._output = self._plan(self._input, out=self._output)
        values: dict[str, jax.Array] = {"filtered": self._output}
        if np.finfo(job.dtype).bits == 32 and _overflowed(self._output, used):
            raise ValueError(self._too_large("filtering gives values"))
        if job.stats:
            values = statistics.chunk_moments(self._output, used, job.over, job.stats)
        real: Any = (*whole(extent(self._chunks.output_box(chunk))), ...)
        return Result(
            chunk, {name: np.asarray(a)[real] for name, a in values.items()}, nonfinite, unfiltered
        )

    def _too_large(self, what: str) -> str:
        most = np.finfo(self._job.dtype).max
        return f"{what} past {most:.2g}, which overflow float32; give --precision float64"


@jax.jit
def _overflowed(y: jax.Array, used: jax.Array) -> jax.Array:
    return (used & ~jnp.isfinite(y).all(axis=range(used.ndim, y.ndim))).any()


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> HostArray:
    """JAX uses host memory in place, without a copy, if it starts on a multiple of 64 bytes."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
