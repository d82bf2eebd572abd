"""`PatchFilter`."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from psiac_exact.internal import whole_number
from psiac_jax._arrays import concrete, epsilon
from psiac_jax._diagnosis import Diagnosis
from psiac_jax._filters.core import core_of
from psiac_jax._filters.fields import orders_of
from psiac_jax._filters.patches.core import PatchCore
from psiac_jax._filters.plan import Plan
from psiac_jax._geometry import UnstructuredMesh, checked_reference

_MOST_DEGREE = {2: 8, 3: 4}


@jax.tree_util.register_static
class PatchFilter:
    """A reconstruction of DG fields, (..., C, K), on an unstructured mesh.

    At each vertex, a polynomial is fitted to the accurate low modes of the cells around it, and
    the fits are blended into one continuous field. They are made once, for the first plan.

    Parameters
    ----------
    mesh, degree
        On a quadrilateral or hexahedron, K tells whether `degree` is total or along each axis.
    nodes
        Where each cell's K values lie: (C, K, dim), or (K, dim) on VTK's reference cell.
    regions
        A label for each cell. No fit reaches from one label to another, so interfaces stay sharp.
    guard
        Keep the DG values wherever a field does not support the fit.
    progress
        Whether to show a progress bar while fitting. By default, on a terminal.
    """

    def __init__(
        self,
        mesh: UnstructuredMesh,
        degree: int,
        nodes: ArrayLike,
        *,
        regions: ArrayLike | None = None,
        guard: bool = False,
        progress: bool | None = None,
    ):
        if not isinstance(mesh, UnstructuredMesh):
            raise TypeError(f"mesh must be an UnstructuredMesh, got {type(mesh)}")
        if not isinstance(guard, bool | np.bool_):
            raise TypeError(f"guard must be True or False, got {guard!r}")
        self._dim, count = mesh.vertices.shape[1], len(mesh.cells)
        degree = whole_number(degree, f"degree in {self._dim}D", 0, _MOST_DEGREE[self._dim])
        labels = np.zeros(count) if regions is None else np.asarray(regions)
        if labels.shape != (count,):
            raise ValueError(
                f"regions must have a label for each of {count} cells, got shape {labels.shape}"
            )
        labels, at = (
            np.unique(labels, return_inverse=True)[1],
            concrete(nodes, "nodes").astype(float),
        )
        self._core = PatchCore(mesh, degree, at, labels, bool(guard), progress)

    @property
    def mesh(self) -> UnstructuredMesh:
        return self._core.mesh

    @property
    def degree(self) -> int:
        return self._core.degree

    def __call__(
        self, u: ArrayLike, points: ArrayLike, derivative: int | Sequence[int] = 0
    ) -> jax.Array:
        """The field at points of shape (*P, dim): (..., *P). `derivative` is like (1, 0)."""
        u = self._core.spec.check(u)
        return self.at(points, derivative)(u)

    def at(self, points: ArrayLike, derivative: int | Sequence[int] = 0) -> Plan:
        """A plan for these points, which must be known before tracing, and lie in the mesh."""
        x = concrete(points, "points")
        if x.shape[-1:] != (self._dim,):
            raise ValueError(f"points must have shape (..., {self._dim}), got {x.shape}")
        return self._core.at(x.astype(float), epsilon(x), self._orders(derivative))

    def on_cells(self, reference_points: ArrayLike, derivative: int | Sequence[int] = 0) -> Plan:
        """A plan for points of VTK's reference cell, (Q, dim), in every cell: (..., C, Q)."""
        xi = checked_reference(self.mesh, reference_points)
        return self._core.on_cells(xi, self._orders(derivative))

    def project(self, u: ArrayLike) -> jax.Array:
        """The L2 projection of the result onto the DG space, as values at the same nodes."""
        return self.projector()(u)

    def projector(self) -> Plan:
        """`project` as a plan."""
        return self._core.projector

    def choices(self, u: ArrayLike) -> jax.Array:
        """(..., C): `Choice.UNFILTERED` where a cell is left as it was, and else `FULL`."""
        return self._core.choices(u)

    def diagnose(self, u: ArrayLike) -> Diagnosis:
        """As `Filter.diagnose`. `change` is the largest root mean square in a cell."""
        return self._core.diagnosis(self._core.spec.sample(u))

    def _orders(self, derivative: Any) -> list[int]:
        # Higher ones are zero too, and would only take longer.
        return [min(order, 20) for order in orders_of(derivative, self._dim)]

    def __repr__(self) -> str:
        return (
            f"<PatchFilter of degree {self.degree} on"
            f" {self.mesh}{', guarded' * self._core.guarded}>"
        )


core_of.register(PatchFilter, lambda filt: filt._core)
