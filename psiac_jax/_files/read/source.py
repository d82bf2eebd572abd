"""One array in one file, whatever the format."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psiac_jax._arrays import HostArray
from psiac_jax._files.raw import Box
from psiac_jax._filters import Coordinate


class Request(NamedTuple):
    """What the user has said about an input's content."""

    var: str | None = None
    modes: tuple[int, ...] | None = None
    decimal: str | None = None


@dataclass
class Source:
    """`read(box, out)` fills `out`, of any floating type and strides. Missing values are NaN."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box, HostArray], None]
    dims: tuple[str | None, ...] = ()
    coords: dict[str, Coordinate] = field(default_factory=dict)
    chunks: tuple[int, ...] | None = None
    fortran: bool = False
    lines: list[int] | None = None  # of each row, if the file is text
    parsed: bool = False  # whether opening it took reading all of it


def in_memory(name: str, array: HostArray, lines: list[int] | None = None) -> Source:
    def read(box: Box, out: HostArray) -> None:
        out[...] = array[box]

    return Source(name, array.shape, array.dtype, read, lines=lines, parsed=True)


def reversed_axes(source: Source) -> Source:
    """A column-major array that was opened as a row-major one."""

    def read(box: Box, out: HostArray) -> None:
        source.read(box[::-1], out.T)

    chunks = source.chunks and source.chunks[::-1]
    return Source(source.name, source.shape[::-1], source.dtype, read, chunks=chunks, fortran=True)


def choose(path: Path, shapes: Mapping[str, tuple[int, ...]], var: str | None) -> str:
    """`var`, or else the only candidate: vectors count only if there is nothing with more axes."""
    listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items()) or "none"
    if var is not None:
        if var.lstrip("/") not in shapes:
            raise ValueError(f"{path} has no numeric array {var!r}; its arrays are: {listing}")
        return var.lstrip("/")
    rank = {name: min(sum(size > 1 for size in shape), 2) for name, shape in shapes.items()}
    best = [name for name in shapes if rank[name] == max(rank.values())]
    if len(best) != 1:
        raise ValueError(f"{path}: choose an array with --var; its arrays are: {listing}")
    return best[0]


def is_numeric(dtype: Any) -> bool:
    return getattr(dtype, "kind", "O") in "iufc"
