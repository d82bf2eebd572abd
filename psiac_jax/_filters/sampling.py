"""Where a filter is evaluated, with the axis names and coordinates that label the result."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from psiac_jax._arrays import HostArray
from psiac_jax._filters.core import axes_of, core_of
from psiac_jax._filters.patches import PatchCore
from psiac_jax._filters.plan import Plan
from psiac_jax._filters.tensor import per_axis_nodes
from psiac_jax._geometry import Mesh, is_lagrange, points_in, reference_nodes

FORMAT_VERSION = 1


class Coordinate(NamedTuple):
    dims: tuple[str, ...]
    values: Any  # an array, or `Positions`
    attrs: dict[str, Any]

    def parts(self) -> Iterator[tuple[Any, HostArray]]:
        """(index, values) in order, of a bounded size."""
        if not isinstance(self.values, Positions):
            yield ..., self.values
            return
        step = max(2**20 // math.prod(self.values.shape[1:]), 1)
        for start in range(0, self.values.shape[0], step):
            yield slice(start, start + step), self.values[start : start + step]


class Positions:
    """The nodes of every cell, made as they are read: in 1D they are as large as a field."""

    dtype = np.dtype(float)

    def __init__(self, mesh: Mesh, nodes: Any, flat: bool):
        self._mesh, self._nodes = mesh, reference_nodes(nodes)
        self.shape = (mesh.cells,) if flat else (mesh.cells, self._nodes.size)

    def __getitem__(self, cells: slice) -> HostArray:
        index = np.arange(*cells.indices(self.shape[0]))
        return points_in(self._mesh, index, self._nodes).reshape(-1, *self.shape[1:])

    def __array__(self, dtype: Any = None, copy: Any = None) -> HostArray:
        return self[:]


@dataclass
class Sampling:
    """A filter with one of: `nodes` in every cell, points `x`, or its projection."""

    filt: Any
    nodes: Any = None
    x: Any = None
    project: bool = False
    derivative: Any = 0
    coords: dict[str, Coordinate] = field(init=False)
    dims: tuple[str, ...] = field(init=False)
    cell_type: str | None = field(
        init=False, default=None
    )  # if each cell's nodes make one of VTK's

    def __post_init__(self) -> None:
        if (self.nodes is not None) + (self.x is not None) + self.project != 1:
            raise ValueError("give exactly one of nodes, x and project")
        if self.project and np.any(self.derivative):
            raise ValueError("a projection has no derivative option; give nodes or points instead")
        axes = axes_of(self.filt)
        names = "xyz"[: len(axes) or self.filt.mesh.vertices.shape[1]]
        if self.x is not None:
            self.x = np.asarray(self.x)
            shape = self.x.shape if len(axes) == 1 else self.x.shape[:-1]
            self.dims = (
                ("point",) if len(shape) == 1 else tuple(f"point_{i}" for i in range(len(shape)))
            )
            columns = [self.x] if len(axes) == 1 else np.moveaxis(self.x, -1, 0)
            self.coords = {
                n: Coordinate(self.dims, c, {}) for n, c in zip(names, columns, strict=False)
            }
            return
        if isinstance(core := core_of(self.filt), PatchCore):
            self._label_cells(core, names)
            return
        suffixes = [""] if len(axes) == 1 else [f"_{name}" for name in names]
        cells = [f"cell{suffix}" for suffix in suffixes]
        inner = [("mode" if self.project else "node") + suffix for suffix in suffixes]
        self.dims, self.coords = (*cells, *inner), {}
        for i, (name, axis) in enumerate(zip(names, axes, strict=True)):
            if self.project:
                self.coords[name] = Coordinate((cells[i],), Positions(axis.mesh, [0.0], True), {})
            else:
                points = Positions(axis.mesh, self._nodes()[i], False)
                self.coords[name] = Coordinate((cells[i], inner[i]), points, {})

    def _label_cells(self, core: PatchCore, names: str) -> None:
        xi, shape = core.nodes if self.project else np.asarray(self.nodes), core.space.shape
        self.dims = ("cell", "mode" if self.project else "node")
        columns = np.moveaxis(xi if self.project and xi.ndim == 3 else core.mesh.points(xi), -1, 0)
        self.coords = {n: Coordinate(self.dims, c, {}) for n, c in zip(names, columns, strict=True)}
        if not self.project and is_lagrange(shape, xi):
            self.cell_type = f"VTK_LAGRANGE_{shape.name.upper()}"

    def plan(self) -> Plan:
        if self.project:
            return self.filt.projector()
        if self.x is not None:
            return self.filt.at(self.x, self.derivative)
        return self.filt.on_cells(self.nodes, self.derivative)

    def settings(self) -> dict[str, Any]:
        axes = []
        for i, axis in enumerate(axes_of(self.filt)):
            mesh = axis.mesh
            about = {"domain": list(mesh.domain), "cells": mesh.cells, "periodic": mesh.periodic}
            about |= {"uniform": mesh.is_uniform, **axis.settings.described()}
            if self.nodes is not None:
                about["nodes"] = np.asarray(self._nodes()[i], dtype=float).tolist()
            axes.append(about)
        output = "projection" if self.project else "cells" if self.x is None else "points"
        about = {"axes": axes, "output": output, "derivative": np.asarray(self.derivative).tolist()}
        if isinstance(core := core_of(self.filt), PatchCore):
            about["patches"] = core.described() | {"nodes": np.asarray(self.nodes).tolist()}
        return about

    def _nodes(self) -> list[Any]:
        return per_axis_nodes(self.nodes, len(axes_of(self.filt)))
