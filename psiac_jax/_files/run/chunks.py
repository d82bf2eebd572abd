"""Cutting batch axes, and the cells of huge fields, into equal boxes within a memory budget."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psiac_jax._files.raw import Box

DEFAULT_MEMORY = "400MB"


def parse_memory(memory: int | str) -> int:
    """Bytes, from a number or from text like 500MB or 2GiB."""
    match = re.fullmatch(
        r"(\d+\.?\d*(?:e\+?\d\d?)?) *(?:([kmgt])(i?))?b?", str(memory).strip().lower()
    )
    if not match or not float(match[1]):
        raise ValueError(f"cannot read the memory {memory!r}; write it like 500MB or 2GiB")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def box_shape(batch: tuple[int, ...], stored: tuple[int, ...], fields: int, fortran: bool) -> tuple:
    """At most `fields` fields, in whole `stored` chunks if they fit, to unpack each once."""
    axes = range(len(batch)) if fortran else range(len(batch))[::-1]  # fastest in the file first
    shape = [1] * len(batch)
    for goal in np.minimum(stored, batch).tolist(), batch:
        for axis in axes:
            room, unit = fields // math.prod(shape), shape[axis]
            units = -(-goal[axis] // unit)
            # Boxes of equal size, so that little of the last one is padding.
            shape[axis] = min(unit * -(-units // -(-units // room)), batch[axis])
    return tuple(shape)


@dataclass(frozen=True)
class Chunks:
    """Numbered so that the boxes of one statistic, which differ along `over`, are consecutive."""

    batch: tuple[int, ...]
    shape: tuple[int, ...]
    over: tuple[int, ...]

    @property
    def kept(self) -> list[int]:
        return [axis for axis in range(len(self.batch)) if axis not in self.over]

    @property
    def group(self) -> int:
        """The number of chunks that make one box of the output."""
        return math.prod(self._count(axis) for axis in self.over)

    def __len__(self) -> int:
        return math.prod(map(self._count, range(len(self.batch))))

    def box(self, chunk: int) -> Box:
        parts = {}
        for axis in reversed([*self.kept, *self.over]):
            chunk, i = divmod(chunk, self._count(axis))
            parts[axis] = slice(
                i * self.shape[axis], min((i + 1) * self.shape[axis], self.batch[axis])
            )
        return tuple(parts[axis] for axis in range(len(self.batch)))

    def output_box(self, chunk: int) -> Box:
        box = self.box(chunk)
        return tuple(box[axis] for axis in self.kept)

    def _count(self, axis: int) -> int:
        return -(-self.batch[axis] // self.shape[axis])


def cell_box(cells: Sequence[int], halos: Sequence[int], most: int) -> tuple[int, ...]:
    """The shape of boxes that have at most `most` cells with their halos, as far as that can be.

    They are near cubes, whose halos are least, but longer on the last axis, which a file keeps
    together.
    """
    parts = [1] * len(cells)

    def size(axis: int, more: int = 0) -> int:
        return -(-cells[axis] // (parts[axis] + more))

    def padded(axis: int) -> int:
        return min(size(axis) + 2 * halos[axis], cells[axis])

    axes = range(len(cells))
    while math.prod(map(padded, axes)) > most:
        # Thinner than a halo, a box would be nearly all halo.
        thick = [axis for axis in axes if size(axis, 1) >= max(halos[axis], 1) and size(axis) > 1]
        if not thick:
            break
        axis = max(thick, key=lambda axis: size(axis) / (4 if 0 < axis == axes[-1] else 1))
        parts[axis] += 1 + parts[axis] // 16
    return tuple(size(axis) if padded(axis) < cells[axis] else cells[axis] for axis in axes)
