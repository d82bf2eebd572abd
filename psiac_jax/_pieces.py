"""The intervals on which the filtered field is one polynomial."""

from typing import NamedTuple

import numpy as np

from psiac_exact._stencil import stencil_breaks
from psiac_jax._locate import Location, cell_width
from psiac_jax._mesh import slack
from psiac_jax._types import AnyArray, HostArray, Namespace
from psiac_jax._zones import Zones


class Intervals(NamedTuple):
    """Parts of cells, each given by its centre and radius in the cell's reference coordinate."""

    cell: AnyArray
    centre: AnyArray
    radius: AnyArray


class Pieces:
    """Numbered from left to right. No piece crosses a cell edge, a seam or the end of a blend."""

    def __init__(self, zones: Zones):
        self.zones, self.mesh = zones, zones.mesh
        self._limits = [
            (inwards, seam + past)
            for inwards, seam in zip((1, -1), zones.seams, strict=True)
            for past in {0, zones.blend}
            if zones.bounded
        ]
        breaks = set(stencil_breaks(zones.interior, zones.ratio))
        breaks |= {2 * (inwards * depth * zones.ratio % 1) - 1 for inwards, depth in self._limits}
        self._breaks = np.array(sorted(breaks), dtype=float)
        self.count = self.mesh.cells * (len(breaks) - 1)

    def of_cells(self, cells: HostArray) -> tuple[HostArray, HostArray]:
        """The pieces of these cells, and for each piece its cell's position in `cells`."""
        each = self._breaks.size - 1
        pieces = cells[:, None] * each + np.arange(each)
        return pieces.ravel(), np.repeat(np.arange(cells.size), each)

    def intervals(self, xp: Namespace, piece: AnyArray) -> Intervals:
        cell, part = xp.divmod(piece, self._breaks.size - 1)
        low, high = xp.asarray(self._breaks)[part], xp.asarray(self._breaks)[part + 1]
        return Intervals(cell, (low + high) / 2, (high - low) / 2)

    def half_widths(self, xp: Namespace, parts: Intervals) -> AnyArray:
        return parts.radius * cell_width(xp, self.mesh, parts.cell) / 2

    def find(self, at: Location) -> tuple[AnyArray, AnyArray]:
        """Each point's piece, and its coordinate in [-1, 1] there."""
        xp, zones = at.xp, self.zones
        near = 2 * slack(self.mesh, at.xi.dtype) / cell_width(xp, self.mesh, at.cell)
        part = xp.searchsorted(xp.asarray(self._breaks[1:-1]), at.xi + near, side="right")
        piece = at.cell * (self._breaks.size - 1) + part
        if zones.bounded:
            # Breaks belong to the piece on their right, but the right seam belongs to the interior.
            parts = self.intervals(xp, piece)
            in_zone = zones.within(zones.place(xp, parts.cell, parts.centre), 1)
            on_seam = in_zone & ~zones.within(zones.place(xp, at.cell, at.xi), 1)
            piece = (piece - on_seam) % self.count
        parts = self.intervals(xp, piece)
        xi = xp.where(parts.cell == at.cell, at.xi, at.xi + 2)
        return piece.astype(np.int32), (xi - parts.centre) / parts.radius
