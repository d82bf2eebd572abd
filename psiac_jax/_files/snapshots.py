"""Several files as one array, with a new first axis."""

import glob
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from psiac_jax._files.readers import open_source
from psiac_jax._files.source import Request, Source
from psiac_jax._sampling import Coordinate

AXIS = "snapshot"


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
        if index != self._index:
            self._stack.close()
            self._index = -1
            self._current = open_source(self._paths[index], self._request, self._stack)
            self._index = index
        return self._current
