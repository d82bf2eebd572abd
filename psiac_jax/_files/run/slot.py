"""Reading and computing one chunk, the same on this machine and on a cluster."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from psiac_jax._arrays import HostArray, aligned
from psiac_jax._files.raw import Box, extent, whole
from psiac_jax._files.read import Field
from psiac_jax._files.run import statistics
from psiac_jax._files.run.chunks import Chunks
from psiac_jax._files.run.job import Job
from psiac_jax._filters import Plan, axes_of, for_chunk, halos_of


class Result(NamedTuple):
    """A chunk's filtered values or its moments, and its members with non-finite input."""

    chunk: int
    values: dict[str, HostArray]
    nonfinite: list[list[int]]
    unfiltered: int  # cells that stay as they were


class Loaded(NamedTuple):
    chunk: int
    window: list[range]  # the cells that were read, if not all: the chunk's own, and their halos
    used: HostArray  # the members that are neither padding nor non-finite
    subcells: HostArray | None


class Slot:
    """An input and an output buffer of one chunk's size, which all chunks are padded to."""

    def __init__(self, job: Job, field: Field, plan: Plan, chunks: Chunks):
        self._job, self._field, self._plan, self._chunks = job, field, plan, chunks
        self._rank, self._whole = len(field.batch), for_chunk(plan, None)
        self._halos = (halos_of(plan) or []) if len(chunks.shape) > self._rank else []
        window = tuple(map(len, self._window(chunks.box(0))))
        shape = chunks.shape[: self._rank] + window + field.shape[len(window) :]
        self._input, self._output = aligned(shape, job.dtype), None
        self._is_finite = functools.cache(self._scan)

    def read(self, chunk: int) -> Loaded:
        box = self._chunks.box(chunk)
        members, window = box[: self._rank], self._window(box)
        real: Any = whole(extent(members))
        try:
            with np.errstate(over="raise"):
                for pieces in itertools.product(*map(_pieces, window, self._field.shape)):
                    cells, places = ([piece[i] for piece in pieces] for i in (0, 1))
                    self._field.read((*members, *cells), self._input[*real, *places, ...])
        except FloatingPointError:
            raise ValueError(self._too_large(f"{self._field.name} has values")) from None
        used = np.zeros(self._chunks.shape[: self._rank], dtype=bool)
        used[real] = np.isfinite(self._input[*real, ...]).reshape(*extent(members), -1).all(axis=-1)
        if window and self._job.stats:  # a member is left out whole
            used &= self._is_finite(tuple(part.start for part in members))
        return Loaded(chunk, window, used, self._subcells(members, window))

    def compute(self, loaded: Loaded) -> Result:
        """The result is a view of the output buffer: drop it before this slot computes again."""
        (chunk, window, used, subcells), job = loaded, self._job
        box, plan = self._chunks.box(chunk), self._whole
        if window or subcells is not None:
            plan = for_chunk(self._plan, window, subcells)
        y, kept = plan(self._input, out=self._output)
        self._output, members = y, box[: self._rank]
        own = [
            slice(b.start - w.start, b.stop - w.start)
            for b, w in zip(box[self._rank :], window, strict=True)
        ]
        if np.finfo(job.dtype).bits == 32 and _overflowed(y, used):
            raise ValueError(self._too_large("filtering gives values"))
        found = (
            statistics.chunk_moments(y, used, job.over, job.stats) if job.stats else {"filtered": y}
        )
        real: Any = whole(
            extent([part for axis, part in enumerate(members) if axis not in job.over])
        )
        values = {
            name: np.asarray(a)[*real, *own[: None if name != "count" else 0], ...]
            for name, a in found.items()
        }
        inner: Any = (*whole(used.shape), *own, ...)
        unfiltered = 0 if kept is None else int(np.asarray(kept)[inner][used].sum())
        present: Any = (*whole(extent(members)), ...)
        corner = np.array([part.start for part in members], dtype=int)
        nonfinite = np.argwhere(~used[present]) + corner
        return Result(chunk, values, nonfinite.tolist(), unfiltered)

    def _window(self, box: Box) -> list[range]:
        found = []
        for axis, halo in enumerate(self._halos):
            cells, size = self._field.shape[axis], self._chunks.shape[self._rank + axis] + 2 * halo
            start = box[self._rank + axis].start - halo
            if size >= cells or not axes_of(self._job.sampling.filt)[axis].mesh.periodic:
                size = min(size, cells)
                start = min(max(start, 0), cells - size)
            found.append(range(start, start + size))
        return found

    def _subcells(self, members: Box, window: list[range]) -> HostArray | None:
        if (marked := self._field.subcells(members)) is None:
            return None
        for axis, cells in enumerate(window):
            marked = marked.take(cells, self._rank + axis, mode="wrap")
        padding = [(0, a - b) for a, b in zip(self._input.shape, marked.shape, strict=False)]
        return np.pad(marked, padding)

    def _scan(self, member: tuple[int, ...]) -> bool:
        boxes = Chunks(self._chunks.batch[self._rank :], self._chunks.shape[self._rank :], ())
        index = tuple(slice(i, i + 1) for i in member)
        return all(
            np.isfinite(self._field.load(index + boxes.box(i))).all() for i in range(len(boxes))
        )

    def _too_large(self, what: str) -> str:
        most = np.finfo(self._job.dtype).max
        return f"{what} past {most:.2g}, which overflow float32; give --precision float64"


def _pieces(window: range, cells: int) -> list[tuple[slice, slice]]:
    """(cells of the field, their place in the window), cut where the window wraps."""
    cuts = sorted({window.start, window.stop, *(c for c in (0, cells) if c in window)})
    return [
        (slice(a % cells, a % cells + b - a), slice(a - window.start, b - window.start))
        for a, b in itertools.pairwise(cuts)
    ]


@jax.jit
def _overflowed(y: jax.Array, used: jax.Array) -> jax.Array:
    return (used & ~jnp.isfinite(y).all(axis=range(used.ndim, y.ndim))).any()
