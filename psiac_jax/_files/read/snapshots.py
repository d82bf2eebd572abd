"""Several files as one array, with a new first axis."""

import contextlib
import dataclasses
import glob
import os
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import SpooledTemporaryFile

import numpy as np

from psiac_jax._arrays import HostArray
from psiac_jax._files.raw import Box, whole
from psiac_jax._files.read.readers import open_source
from psiac_jax._files.read.source import Request, Source
from psiac_jax._filters import Coordinate

AXIS = "snapshot"
_SPOOL_IN_MEMORY, _SPOOL_LIMIT = 2**25, 2**30


def expand(names: Sequence[str]) -> tuple[list[Path], bool]:
    """The files in natural order, and whether they are snapshots: several, or matched by a glob."""
    paths, stacked = [], len(names) > 1
    for name in names:
        if Path(name).exists() or not re.search(r"[*?[]", name):
            paths.append(Path(name))
        elif matches := glob.glob(name):
            paths, stacked = paths + [Path(match) for match in matches], True
        else:
            raise FileNotFoundError(f"no file matches {name}")
    if not paths:
        raise ValueError("no input file was given")
    return sorted(dict.fromkeys(paths), key=_natural), stacked


def _natural(path: Path) -> list[str | float]:
    """step_2 before step_10, and t_0.25 before t_0.5."""
    parts = re.split(r"(\d+(?:\.\d+)?)", str(path))
    return [float(part) if i % 2 else part for i, part in enumerate(parts)]


class Snapshots:
    """Keeps one file open at a time, so there may be any number of them."""

    def __init__(self, paths: list[Path], request: Request, stack: ExitStack):
        self._paths, self._request, self._stack = paths, request, stack.enter_context(ExitStack())
        self._index = -1
        self._spool = stack.enter_context(SpooledTemporaryFile(_SPOOL_IN_MEMORY))  # noqa: SIM115
        self._spooled: dict[int, Source] = {}
        self.first = self.open(0)
        self.dtype = self.first.dtype
        scalars = {name: [] for name, c in self.first.coords.items() if not c.dims}  # type: ignore[var-annotated]
        for index in range(len(paths)):
            source = self.open(index)
            if source.shape != self.first.shape:
                raise ValueError(
                    f"{source.name} has shape {source.shape}, but {self.first.name} has "
                    f"{self.first.shape}; all snapshots must be alike"
                )
            if source.parsed and len(paths) > 1:
                self._keep(index, source)
            self.dtype = np.promote_types(self.dtype, source.dtype)
            for name in scalars.keys() & source.coords.keys():
                scalars[name].append(source.coords[name].values)
        self.coords = {AXIS: Coordinate((AXIS,), np.array([str(path) for path in paths]), {})}
        for name, values in scalars.items():  # such as each file's time
            if len(values) == len(paths):
                self.coords[name] = Coordinate(
                    (AXIS,), np.array(values), self.first.coords[name].attrs
                )

    def open(self, index: int) -> Source:
        if index in self._spooled:
            return self._spooled[index]
        if index != self._index:
            self._stack.close()
            self._index = -1
            self._current = open_source(self._paths[index], self._request, self._stack)
            self._index = index
        return self._current

    def _keep(self, index: int, source: Source) -> None:
        """Spools the numbers that checking a file has parsed, so that it is not parsed again."""
        start, values = self._spool.seek(0, os.SEEK_END), np.empty(source.shape, source.dtype)
        if start + values.nbytes > _SPOOL_LIMIT:
            return

        def read(box: Box, out: HostArray) -> None:
            self._spool.seek(start)
            out[...] = np.frombuffer(self._spool.read(size), dtype).reshape(shape)[box]

        size, dtype, shape = values.nbytes, values.dtype, values.shape
        source.read(whole(shape), values)
        with contextlib.suppress(OSError):  # with no room, parsing twice is only slower
            self._spool.write(values.data)
            self._spool.flush()
            self._spooled[index] = dataclasses.replace(source, read=read)
