"""An input seen as the engine wants it: (batch axes..., cells..., modes...)."""

import contextlib
import hashlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from psiac_jax._arrays import HostArray
from psiac_jax._files.raw import Box, extent, whole
from psiac_jax._files.read.readers import open_source
from psiac_jax._files.read.snapshots import AXIS, Snapshots, expand
from psiac_jax._files.read.source import Request, Source

Axes = Sequence[int | str]


@dataclass(frozen=True)
class Input:
    """Where the coefficients are. `cells`, if known, settles the degree of a flat list."""

    names: tuple[str, ...]
    request: Request
    dimensions: int = 1
    cell_axes: Axes = ()
    mode_axes: Axes = ()
    cells: int | None = None


class Field(contextlib.ExitStack):
    def __init__(self, given: Input):
        super().__init__()
        self.given = given
        self.paths, self.stacked = expand(given.names)
        try:
            self._snapshots = Snapshots(self.paths, given.request, self)
            self._arrange(self._snapshots.first)
        except BaseException:
            self.close()
            raise

    def _arrange(self, source: Source) -> None:
        given, count = self.given, self.given.dimensions
        self.name, self.dtype = source.name, self._snapshots.dtype
        self._flat = count == 1 and _is_flat(source, given)
        if self._flat:
            self._order, self.shape = [], _unflattened(source, given)
        else:
            self._order = _axis_order(source, given)
            self.shape = tuple(source.shape[axis] for axis in self._order[-2 * count :])
        batch = self._order[: -2 * count]
        names = {i: source.dims[i] if source.dims else None for i in batch}
        self.batch = tuple(source.shape[i] for i in batch)
        self.dims = tuple(name or f"axis_{i}" for i, name in names.items())
        self.numbers: list[int | None] = list(batch)  # of the batch axes, within the file
        self.chunks = tuple(source.chunks[i] if source.chunks else 1 for i in batch)
        self.fortran = source.fortran
        self.coords = {n: c for n, c in source.coords.items() if set(c.dims) <= set(self.dims)}
        if self.stacked:
            self.batch, self.dims = (len(self.paths), *self.batch), (AXIS, *self.dims)
            self.numbers, self.chunks = [None, *self.numbers], (1, *self.chunks)
            self.coords |= self._snapshots.coords
        self._rank = len(source.shape)

    def batch_axis(self, axis: int | str) -> int:
        """The position among the batch axes of one given by name, or by its number in the file."""
        if axis in self.dims:
            return self.dims.index(axis)
        number = _number(axis, self._rank)
        if number is None or number not in self.numbers:
            known = ", ".join(self.dims) or "none"
            raise ValueError(f"{axis!r} is not a batch axis of {self.name}; those are: {known}")
        return self.numbers.index(number)

    def read(self, box: Box, out: HostArray) -> None:
        """Fills `out` with the fields in a box of the batch axes."""
        files = range(box[0].start, box[0].stop) if self.stacked else [0]
        for index, part in zip(files, out if self.stacked else out[None], strict=True):
            source = self._snapshots.open(index)
            if self._flat:
                source.read(whole(source.shape), part.reshape(source.shape))
                continue
            back, wanted = np.argsort(self._order), (*box[self.stacked :], *whole(self.shape))
            _read(source, tuple(wanted[axis] for axis in back), part.transpose(back))

    def describe(self, index: Sequence[int]) -> str:
        """One member, as its user would look for it."""
        parts = [f"{dim}={i}" for dim, i in zip(self.dims, index, strict=True)]
        if self.stacked:
            parts[0] = str(self.paths[index[0]])
        if not parts and (lines := self._snapshots.first.lines):
            values = np.empty(self._snapshots.first.shape)
            self._snapshots.first.read(whole(values.shape), values)
            return f"{self.name} (first on line {lines[np.isfinite(values).all(axis=1).argmin()]})"
        return " ".join(parts) or self.name

    def fingerprint(self) -> str:
        """Changes when a file's name, size or time of modification does."""
        digest = hashlib.sha256()
        for path in self.paths:
            for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
                status = file.stat()
                digest.update(repr((file.resolve(), status.st_size, status.st_mtime_ns)).encode())
        return digest.hexdigest()

    def layout(self) -> list[Any]:
        return [self.given.request.var, self.given.request.decimal, self._order, list(self.shape)]


def _read(source: Source, box: Box, out: HostArray) -> None:
    """On failure, narrows the box by halves to name the place."""
    try:
        return source.read(box, out)
    except MemoryError:
        raise
    except Exception as error:  # every codec has errors of its own
        cause = error
    for axis in range(len(box)):
        while extent(box)[axis] > (source.chunks[axis] if source.chunks else 1):
            start, stop = box[axis].start, box[axis].stop
            middle = (start + stop) // 2
            half = (*box[:axis], slice(start, middle), *box[axis + 1 :])
            try:
                source.read(half, np.empty(extent(half), out.dtype))
                box = (*box[:axis], slice(middle, stop), *box[axis + 1 :])
            except Exception:
                box = half
    place = ", ".join(f"{part.start}:{part.stop}" for part in box)
    raise ValueError(f"{source.name} is damaged at [{place}]: {cause}") from cause


def _is_flat(source: Source, given: Input) -> bool:
    if given.cell_axes or given.mode_axes or len(source.shape) > 2:
        return False
    if len(source.shape) == 1 or (source.lines and source.shape[1] == 1):
        return True
    modes = given.request.modes
    return 1 in source.shape and modes is not None and modes[0] != source.shape[1]


def _unflattened(source: Source, given: Input) -> tuple[int, ...]:
    size = math.prod(source.shape)
    if given.request.modes:
        (modes,) = given.request.modes
    elif given.cells and size % given.cells == 0:
        modes = size // given.cells
    else:
        raise ValueError(f"{source.name} is a flat list of {size} numbers; give --degree")
    if size % modes:
        end = f" at line {source.lines[-1]}" if source.lines else ""
        raise ValueError(
            f"{source.name} ends{end} after {size} numbers, which is not a whole number of cells "
            f"of {modes}; the file is cut short, or the degree is not {modes - 1}"
        )
    return size // modes, modes


def _number(axis: int | str, rank: int) -> int | None:
    if re.fullmatch(r"-?\d+", str(axis)) and -rank <= int(axis) < rank:
        return int(axis) % rank
    return None


def _axis_order(source: Source, given: Input) -> list[int]:
    """The source's axes as (batch..., cells..., modes...). Unnamed ones are the last free ones."""
    rank, count = len(source.shape), given.dimensions
    if rank < 2 * count:
        raise ValueError(
            f"{source.name} has shape {source.shape}, but a {count}D field needs {count} cell "
            f"and {count} mode axes"
        )

    def find(axis: int | str) -> int:
        number = source.dims.index(axis) if axis in source.dims else _number(axis, rank)
        if number is None:
            names = "".join(f", {dim}" for dim in source.dims if dim)
            raise ValueError(f"{source.name} has no axis {axis!r}; it has 0 to {rank - 1}{names}")
        return number

    cells, modes = ([find(axis) for axis in axes] for axes in (given.cell_axes, given.mode_axes))
    if len({*cells, *modes}) < len(cells + modes) or {len(cells), len(modes)} - {0, count}:
        raise ValueError(f"give {count} cell and {count} mode axes, all different")
    free = [axis for axis in range(rank) if axis not in cells + modes]
    modes = modes or [free.pop() for _ in range(count)][::-1]
    cells = cells or [free.pop() for _ in range(count)][::-1]
    found, wanted = tuple(source.shape[axis] for axis in modes), given.request.modes
    if wanted and found != wanted:
        where = f"line {source.lines[0]}" if source.lines else f"shape {source.shape}"
        transposed = all(source.shape.count(size) >= wanted.count(size) for size in wanted)
        hint = "; it looks transposed, so name its axes with --cell-axis and --mode-axis"
        raise ValueError(
            f"{source.name}: {where} has {math.prod(found)} numbers a cell, but degree "
            f"{','.join(str(m - 1) for m in wanted)} needs {math.prod(wanted)}{hint * transposed}"
        )
    return free + cells + modes


def read_whole(path: Path, columns: int, decimal: str | None = None) -> HostArray:
    """A small file of positions, in the precision it was saved in."""
    with contextlib.ExitStack() as stack:
        source = open_source(path, Request(modes=(columns,), decimal=decimal), stack)
        if source.dtype.kind == "c":
            raise ValueError(f"{path} holds complex numbers, not positions")
        single = source.dtype.kind == "f" and source.dtype.itemsize == 4
        values = np.empty(source.shape, np.float32 if single else float)
        _read(source, whole(source.shape), values)
    if columns == 1 and (source.lines or values.ndim == 2):
        if 1 in values.shape:
            return values.ravel()
        if source.lines:
            raise ValueError(f"{path}: line {source.lines[0]} has several numbers; give one a line")
    return values
