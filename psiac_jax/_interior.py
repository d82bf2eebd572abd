"""Weights of the symmetric kernel at given points, and the form that all such weights take."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder

from psiac_exact import Basis
from psiac_exact._rounded import interior_table
from psiac_exact._stencil import stencil_breaks
from psiac_jax._locate import cell_width
from psiac_jax._mesh import slack
from psiac_jax._types import AnyArray, HostArray, Namespace
from psiac_jax._zones import Place, Zones


class Rows(NamedTuple):
    """The value at point i is the sum of weights[i, w, n] * u[reads[i, w] % cells, n]."""

    reads: AnyArray
    weights: AnyArray


def table_values(
    xp: Namespace, table: HostArray, index: AnyArray, t: AnyArray, derivative: int
) -> AnyArray:
    """A derivative of the polynomials table[index[i], ..., :] at t[i]."""
    coefficients = xp.asarray(np.moveaxis(polyder(table, derivative, axis=-1), -1, 0))
    t = t.reshape(t.shape + (1,) * (table.ndim - 2))
    values = coefficients[-1][index]
    for coefficient in coefficients[-2::-1]:
        values = values * t + coefficient[index]
    return values


class UniformInterior:
    """The exact stencil, as polynomials in the position within a cell."""

    def __init__(self, zones: Zones, degree: int, basis: Basis):
        self._mesh = zones.mesh
        self._table = interior_table(zones.interior, degree, basis, zones.ratio)
        self._breaks = np.array(stencil_breaks(zones.interior, zones.ratio), dtype=float)
        self.width = self._table.shape[1]

    def rows(
        self, xp: Namespace, cell: AnyArray, xi: AnyArray, place: Place, derivative: int
    ) -> Rows:
        h, breaks = cell_width(xp, self._mesh, cell), xp.asarray(self._breaks)
        near = 2 * slack(self._mesh, xi.dtype) / h
        piece = xp.searchsorted(breaks[1:-1], xi + near, side="right")
        low, high = breaks[piece], breaks[piece + 1]
        t = (2 * xi - (low + high)) / (high - low)
        stretch = (4 / (h * (high - low))) ** derivative
        weights = table_values(xp, self._table, piece, t, derivative) * stretch[:, None, None]
        return Rows(cell[:, None] + (np.arange(self.width) - self.width // 2), weights)
