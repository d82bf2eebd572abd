"""FLEXI: state files, on a mesh from HOPR."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from psiac_jax._arrays import HostArray
from psiac_jax._files.formats.labels import text
from psiac_jax._files.solvers.elements import (
    Elements,
    Opened,
    blocks,
    check_straight,
    line_nodes,
    tensor_nodes,
)
from psiac_jax._files.source import Refusal

_FAMILIES = {"GAUSS": "gauss", "GAUSS-LOBATTO": "lobatto", "VISU": "equispaced"}
# The local axis that each of an element's six sides lies across.
_ACROSS = np.array([2, 1, 0, 1, 0, 2])


def recognises(file: Opened) -> bool:
    return file.hdf5 is not None and "DG_Solution" in file.hdf5 and "NodeType" in file.hdf5.attrs


def read(file: Opened) -> Elements:
    attrs, array = file.hdf5.attrs, file.hdf5["DG_Solution"]
    if (family := _FAMILIES.get(text(attrs["NodeType"]) or "")) is None:
        raise Refusal(
            f"{file.path} is FLEXI's, with nodes {text(attrs['NodeType'])}, which are not supported"
        )
    count, names = len(array), [str(text(name)) for name in attrs["VarNames"]][: array.shape[-1]]
    path = file.mesh_path(text(attrs["MeshFile"]) or "")
    mesh = file.open_mesh(path)
    if "NodeCoords" not in mesh or (found := int(mesh.attrs["nElems"][0])) != count:
        raise file.other_run(path, f"it does not have {count} elements")
    size = int(mesh.attrs["Ngeo"][0]) + 1
    if len(mesh["NodeCoords"]) != found * size**3:
        raise Refusal(f"{path} has elements other than hexahedra, which are not supported")

    def corners(part: slice) -> HostArray:
        points = mesh["NodeCoords"][part.start * size**3 : part.stop * size**3]
        ends = points.reshape(-1, size, size, size, 3)[
            :, :: size - 1, :: size - 1, :: size - 1
        ].reshape(-1, 8, 3)
        if size > 2:
            even = tensor_nodes(*[line_nodes("equispaced", size)] * 3)
            check_straight(path, points.reshape(len(ends), -1, 3), ends, even, part.start)
        return ends

    def values(variables: Sequence[int], part: slice) -> HostArray:
        return np.moveaxis(array[part].reshape(part.stop - part.start, -1, array.shape[-1]), -1, 0)[
            list(variables)
        ]

    extra, subcells = [text(name) for name in attrs.get("VarNamesAdd", [])], None
    if "FV_Elems" in extra:
        subcells = file.hdf5["ElemData"][:, extra.index("FV_Elems")] > 0
    nodes = tensor_nodes(*(line_nodes(family, n) for n in array.shape[3:0:-1]))
    time, periods = float(attrs["Time"][0]), _periods(mesh, corners, count)
    return Elements(
        "FLEXI", count, corners, nodes, names, values, array.dtype, time, periods, subcells, (path,)
    )


def _periods(mesh: Any, corners: Any, count: int) -> list[HostArray]:
    """A direction across each boundary of type 1."""
    wanted, found = set(np.flatnonzero(mesh["BCType"][:, 0] == 1) + 1), []
    for part in blocks(count):
        boundaries = mesh["SideInfo"][6 * part.start : 6 * part.stop, 4] if wanted else np.zeros(0)
        for boundary in wanted & set(np.unique(boundaries)):
            element, side = divmod(6 * part.start + int(np.argmax(boundaries == boundary)), 6)
            (own,) = corners(slice(element, element + 1))
            found.append(own[2 ** _ACROSS[side]] - own[0])
            wanted.remove(boundary)
    return found
