"""One linear filter on one axis: from its weights to programs."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from psiac_jax import _weights
from psiac_jax._arrays import HostArray, is_traced, usual_promotion
from psiac_jax._engine import OneAxis
from psiac_jax._geometry import Pieces, as_points, in_every_cell, locate, reference_nodes


class Line:
    """Compares by its `key`, so it can be a static argument."""

    def __init__(self, weights: _weights.Weights, key: Hashable):
        self.weights, self.mesh, self._key = weights, weights.zones.mesh, key

    def at(self, x: Any, order: int, name: str | None = None) -> OneAxis:
        """As the axis `name` of a tensor product, the operator is always windows."""
        x = as_points(x)
        # Under an eager grad or vmap, each of the weights' small steps would compile by itself.
        return (_jitted_at if is_traced(x) else _at)(self, x, order, name)

    @usual_promotion
    def on_cells(self, nodes: ArrayLike, order: int) -> OneAxis:
        xi = as_points(nodes, "nodes")
        if is_traced(xi):
            at = in_every_cell(self.mesh, xi)
            return OneAxis(_weights.windows_at(self.weights, at, order), at.shape, at.inside)
        operator = _weights.on_cells(self.weights, reference_nodes(xi), order)
        return OneAxis(operator, (self.mesh.cells, np.size(xi)))

    def projection(self, change: HostArray | None = None) -> OneAxis:
        """Onto the DG space, or onto Legendre modes that `change` multiplies."""
        size = self.weights.modes if change is None else change.shape[1]
        return OneAxis(
            _weights.projection(self.weights, self.pieces, change), (self.mesh.cells, size)
        )

    @cached_property
    def modes(self) -> OneAxis:
        """The Legendre modes that the guard tests."""
        weights, count = self.weights, self.weights.modes
        if not isinstance(weights, _weights.OwnWeights):
            local = isinstance(weights, _weights.LocalWeights)
            weights = _weights.AuditedWeights(
                weights, self.weights.order if local else 3 * count - 2
            )
        return OneAxis(
            _weights.projection(weights, self.pieces, np.eye(count)), (self.mesh.cells, count)
        )

    def taylor(self) -> OneAxis:
        """To the coefficients of the filtered field's polynomial on each piece."""
        operator = _weights.piecewise_polynomial(self.weights, self.pieces, 0)
        return OneAxis(operator, (self.pieces.count, self.weights.order))

    @cached_property
    def pieces(self) -> Pieces:
        return Pieces(self.weights.zones)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Line) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple:
        """Without what is cached, as hashes differ between processes."""
        return Line, (self.weights, self._key)


@usual_promotion
def _at(line: Line, x: Any, order: int, name: str | None) -> OneAxis:
    at = locate(line.mesh, x, name or "x")
    if name:
        return OneAxis(_weights.windows_at(line.weights, at, order), at.shape, at.inside)
    operator = _weights.at_points(line.weights, lambda: line.pieces, at, order)
    return OneAxis(operator, at.shape, at.inside)


_jitted_at = jax.jit(_at, static_argnames=("line", "order", "name"))
