"""High-order VTU, alone or in the pieces of a .pvtu, and the .pvd files that list their steps."""

import re
import xml.etree.ElementTree as ET
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psiac_jax._arrays import HostArray
from psiac_jax._extras import require
from psiac_jax._files.solvers.elements import (
    VTK_BOX,
    Elements,
    Opened,
    check_straight,
    corner_shares,
    line_nodes,
    tensor_nodes,
)
from psiac_jax._files.solvers.grid import clusters, family_of, nearest
from psiac_jax._files.source import Refusal

# A cell type's dimension, and its corners with the first axis fastest.
_LINE, _TRIANGLE, _TETRAHEDRON = (1, [0, 1]), (2, [0, 1, 2]), (3, [0, 1, 2, 3])
_QUADRILATERAL, _HEXAHEDRON = (2, VTK_BOX[2]), (3, VTK_BOX[3])
_CELLS = {
    **dict.fromkeys([21, 35, 68], _LINE),
    **dict.fromkeys([22, 69], _TRIANGLE),
    **dict.fromkeys([23, 28, 70], _QUADRILATERAL),
    **dict.fromkeys([24, 71], _TETRAHEDRON),
    **dict.fromkeys([25, 29, 72], _HEXAHEDRON),
}
_SERENDIPITY = (23, 25)
# No compression that VTK knows shrinks numbers by more.
_MOST_SHRINKING = 10_000


class _Piece(NamedTuple):
    kind: int
    points: HostArray  # (cells, K, 3)
    fields: dict[str, HostArray]  # (cells, K)
    time: float | None


def recognises(file: Opened) -> bool:
    return b"<VTKFile" in file.head


def collection_steps(path: Path) -> Sequence[tuple[float | None, list[Path]]] | None:
    """If it is a .pvd file: each time, with the files of its parts."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        if not re.search(rb"<VTKFile[^>]*type *= *.Collection", file.read(2048)):
            return None
    steps: dict[float, list[Path]] = {}
    for i, entry in enumerate(_parsed(path).iter("DataSet")):
        steps.setdefault(float(entry.get("timestep", i)), []).append(
            path.parent / entry.get("file", "")
        )
    if not steps:
        raise Refusal(f"{path} lists no step")
    return sorted(steps.items())


def read(file: Opened) -> Elements:
    paths = [piece for part in (file.path, *file.request.parts) for piece in _piece_paths(part)]
    pieces = [piece for path in paths if (piece := _piece(path))]
    if len({(p.kind, p.points.shape[1], *p.fields) for p in pieces}) != 1:
        raise Refusal(f"{file.path} has no cells, or pieces whose cells or fields differ")
    kind, points = pieces[0].kind, np.concatenate([p.points for p in pieces])
    (dim, corner), names = _CELLS[kind], list(pieces[0].fields)
    spans = np.ptp(points, axis=(0, 1))
    if np.sort(spans)[: 3 - dim].sum() > 1e-6 * spans.max():
        raise Refusal(
            f"{file.path} has {dim}D cells that lie in no plane or line of the axes, which is not"
            " supported"
        )
    points = points[..., np.sort(np.argsort(spans)[3 - dim :])]
    corners = points[:, corner]
    nodes = _reference(points, corners)
    check_straight(file.path, points, corners, nodes)
    values = np.array([np.concatenate([p.fields[name] for p in pieces]) for name in names])
    if kind in _SERENDIPITY and names:
        nodes, values = _completed(nodes, values)
    linked = tuple(path for path in paths if path != file.path)
    return Elements(
        "VTU",
        len(points),
        corners.__getitem__,
        nodes,
        names,
        lambda v, part: values[:, part][list(v)],
        values.dtype,
        pieces[0].time,
        linked=linked,
    )


def _parsed(path: Path) -> ET.Element:
    try:
        return ET.parse(path).getroot()
    except ET.ParseError as error:
        raise Refusal(f"{path} is damaged: {error}") from None


def _piece_paths(path: Path) -> list[Path]:
    with path.open("rb") as file:
        kind = re.search(rb"<VTKFile[^>]*\stype *= *.(\w+)", file.read(2048))
    if kind and kind[1] == b"PUnstructuredGrid":
        return [path.parent / piece.get("Source", "") for piece in _parsed(path).iter("Piece")]
    if not kind or kind[1] != b"UnstructuredGrid":
        raise Refusal(
            f"{path} is a VTK file but no unstructured grid, so it holds no high-order cells"
        )
    return [path]


def _grid(path: Path) -> Any:
    """VTK allocates what a header asks for, and only logs errors. So both are checked here."""
    if not path.is_file():
        raise Refusal(f"the piece {path} is missing")
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(2**16)
        file.seek(max(size - 2**16, 0))
        if b"</VTKFile>" not in file.read():
            raise Refusal(f"{path} is damaged: it is cut short at byte {size}")
    counts = [
        int(n)
        for n in re.findall(rb"NumberOf(?:Points|Cells|Tuples|Components) *= *. *(\d+)", head)
    ]
    if max(counts, default=0) > size * (_MOST_SHRINKING if b"compressor" in head else 1):
        raise Refusal(
            f"{path} is damaged: its header asks for {max(counts)} entries, and it has {size} bytes"
        )
    core, reader = (
        require("vtkmodules.vtkCommonCore", "vtk"),
        require("vtkmodules.vtkIOXML", "vtk").vtkXMLUnstructuredGridReader(),
    )
    before, log = core.vtkOutputWindow.GetInstance(), core.vtkStringOutputWindow()
    core.vtkOutputWindow.SetInstance(log)
    try:
        reader.SetFileName(str(path))
        reader.Update()
    finally:
        core.vtkOutputWindow.SetInstance(before)
    if "ERROR" in (said := log.GetOutput()):
        raise Refusal(
            f"{path} is damaged: {re.sub(r'(?s)ERROR.*?[)]: ', '', said).strip().splitlines()[0]}"
        )
    return reader.GetOutput()


def _piece(path: Path) -> _Piece | None:
    grid = _grid(path)
    numpy = require("vtkmodules.util.numpy_support", "vtk").vtk_to_numpy
    if not (count := grid.GetNumberOfCells()):
        return None
    kinds = {
        grid.GetDistinctCellTypesArray().GetValue(i)
        for i in range(grid.GetDistinctCellTypesArray().GetNumberOfValues())
    }
    sizes = np.diff(numpy(grid.GetCells().GetOffsetsArray()))
    if max(kinds) <= 14:
        raise Refusal(
            f"{path} has only linear cells, which hold no high-order field, as when a solver "
            "subdivides for plotting; export Lagrange (high-order) cells"
        )
    if len(kinds) > 1 or np.ptp(sizes) or not kinds <= _CELLS.keys():
        raise Refusal(
            f"{path} has a mixed mesh, or cells of a type that is not supported (VTK's"
            f" {sorted(kinds)})"
        )
    cells = numpy(grid.GetCells().GetConnectivityArray()).reshape(count, -1)
    if not 0 <= cells.min() <= cells.max() < grid.GetNumberOfPoints():
        raise Refusal(f"{path} is damaged: a cell names a point that it does not have")
    if ghosts := grid.GetCellData().GetArray("vtkGhostType"):
        cells = cells[numpy(ghosts) == 0]
    fields, data = dict[str, HostArray](), grid.GetPointData()
    for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
        name, values = array.GetName(), numpy(array).reshape(grid.GetNumberOfPoints(), -1)
        if values.dtype.kind == "f":
            suffixes = [
                f"_{c}" for c in ("xyz" if values.shape[1] <= 3 else range(values.shape[1]))
            ]
            fields |= {
                name + s * (values.shape[1] > 1): v[cells]
                for s, v in zip(suffixes, values.T, strict=False)
            }
    times = [grid.GetFieldData().GetArray(name) for name in ("TimeValue", "TIME")]
    time = next((array.GetTuple1(0) for array in times if array), None)
    return _Piece(kinds.pop(), numpy(grid.GetPoints().GetData())[cells], fields, time)


def _reference(points: HostArray, corners: HostArray) -> HostArray:
    """Where the points lie in their cell, by their coordinates, so no table of orders is needed."""
    best = int(np.argmax(np.ptp(corners, axis=1).min(axis=1) / np.abs(corners).max(axis=(1, 2))))
    own, ends = points[best].astype(float), corners[best].astype(float)
    nodes, dim = np.full(own.shape, -0.5), own.shape[1]
    for _ in range(12):  # Newton's method, with differences that are exact for this map
        here, *moved = (
            corner_shares(nodes + step, len(ends)) @ ends for step in np.eye(dim + 1, dim, -1)
        )
        nodes += (np.linalg.pinv(np.stack(moved, -1) - here[..., None]) @ (own - here)[..., None])[
            ..., 0
        ]
    levels = clusters(nodes, 1e-3)
    family = family_of(levels)
    return line_nodes(family, levels.size)[nearest(levels, nodes)] if family else nodes


def _completed(nodes: HostArray, values: HostArray) -> tuple[HostArray, HostArray]:
    """A serendipity cell's polynomial, at all nodes of the quadratic tensor product."""
    full = tensor_nodes(*[np.array([-1.0, 0, 1])] * nodes.shape[1])
    powers = np.array([n for n in full.astype(int) + 1 if (n == 2).sum() < 2])
    given, wanted = ((x[:, None] ** powers).prod(axis=-1) for x in (nodes, full))
    return full, values @ np.linalg.solve(given.T, wanted.T).astype(values.dtype)
