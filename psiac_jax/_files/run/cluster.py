"""The same job on Dask distributed. All workers must see the files at the same paths."""

import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable
from typing import Any

import jax

from psiac_jax._extras import require
from psiac_jax._files.read import Field, Input
from psiac_jax._files.run.chunks import Chunks
from psiac_jax._files.run.job import Job
from psiac_jax._files.run.slot import Result, Slot
from psiac_jax._files.write import Sink

# Each worker thread keeps its input's layout, plan and buffers from one chunk of a run to the next.
_kept = threading.local()


class Task:
    """Computes any one chunk. Doing so twice is harmless, so Dask may redo a lost worker's."""

    def __init__(self, job: Job, given: Input, chunks: Chunks, sink: Sink):
        self._given = given.absolute()
        self._job, self._chunks, self._sink, self.run = job, chunks, sink, uuid.uuid4().hex

    def __call__(self, chunk: int) -> Result:
        with jax.enable_x64(True):
            if getattr(_kept, "run", None) != self.run:
                if hasattr(_kept, "field"):
                    _kept.field.close()
                _kept.field = Field(self._given)
                _kept.slot = Slot(self._job, _kept.field, self._job.sampling.plan(), self._chunks)
                _kept.run = self.run
            try:
                loaded = _kept.slot.read(chunk)
            finally:  # an open HDF5 file is locked, and would stay so after the run
                _kept.field.release()
            result = _kept.slot.compute(loaded)
        if not self._job.stats:
            self._sink.write(self._chunks.output_box(chunk), result.values)
            result.values.clear()
        return result


def run(address: str, task: Task, todo: list[int], collect: Callable[[Result], None]) -> None:
    """Results are collected in order, so statistics have the same bits as on one machine."""
    distributed = require("distributed", "dask")
    # Checked first: a client that fails on the scheme hangs when it is collected.
    distributed.comm.registry.get_backend(distributed.comm.parse_address(address)[0])
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except OSError as error:
        raise ConnectionError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            warnings.warn(f"the scheduler at {address} has no workers yet; waiting", stacklevel=1)
        # One copy of the task goes to the cluster, where it can be rebuilt if its worker dies.
        shared = client.submit(_same, task, key=f"psiac-job-{task.run}")
        running: deque[Any] = deque()
        try:
            for chunk in todo:
                key = f"psiac-chunk-{task.run}-{chunk}"
                running.append(client.submit(_compute, shared, chunk, key=key, priority=-chunk))
                while len(running) > 4 * max(sum(client.nthreads().values()), 1):
                    collect(running.popleft().result())
            while running:
                collect(running.popleft().result())
        except distributed.KilledWorker as error:
            raise OSError(f"workers keep dying, perhaps short of memory; {_RESUME}") from error
        except distributed.client.FutureCancelledError as error:
            raise ConnectionError(f"lost the scheduler at {address}; {_RESUME}") from error


def _same(task: Task) -> Task:
    return task


def _compute(task: Task, chunk: int) -> Result:
    return task(chunk)


_RESUME = "finished chunks are kept for --resume"
