"""Weights of a one-sided kernel at given points."""

import math

import numpy as np

from psiac_exact import Basis
from psiac_exact.internal import boundary_table
from psiac_jax._arrays import Namespace
from psiac_jax._geometry import Place, Zones
from psiac_jax._weights.rows import Rows, table_values


class Boundary:
    """One side's Q for every segment. A uniform mesh has the same Q for all of them."""

    def __init__(self, zones: Zones, side: int, degree: int, basis: Basis):
        self._side, self._parts = side, math.ceil(zones.seams[side] + zones.blend)
        kernel, name = zones.boundary[side], ("left", "right")[side]
        tables = [
            boundary_table(kernel, zones.window(segment, side), degree, basis, name, self._parts)
            for segment in range(1 if zones.mesh.is_uniform else len(zones.starts))
        ]
        self._widths = np.array([table.shape[1] for table in tables])
        self.width = int(self._widths.max())
        self._table = np.concatenate(
            [np.pad(t, [(0, 0), (0, self.width - t.shape[1]), (0, 0), (0, 0)]) for t in tables]
        )
        at_end = table_values(np, self._table, np.s_[:: self._parts], -np.ones(1), 0)
        self.gain = float(np.abs(at_end).sum(axis=(1, 2)).max())

    def rows(self, xp: Namespace, place: Place, derivative: int) -> Rows:
        depth = xp.minimum(place.depths[self._side], self._parts)
        part = xp.clip(xp.floor(depth), 0, self._parts - 1)
        segment = place.segment % len(self._widths)
        index = segment * self._parts + part.astype(np.int32)
        weights = table_values(xp, self._table, index, 2 * (depth - part) - 1, derivative)
        end, inwards = (place.last, -1) if self._side else (place.first, 1)
        steps = xp.minimum(np.arange(self.width), xp.asarray(self._widths)[segment, None] - 1)
        stretch = (2 * inwards / place.scale) ** derivative
        reads, weights = end[:, None] + inwards * steps, weights * stretch[:, None, None]
        return Rows(reads[:, ::inwards], weights[:, ::inwards])  # from left to right
