"""Trixi.jl: solution and restart files, on a TreeMesh or a StructuredMesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from psiac_jax._arrays import HostArray
from psiac_jax._files.formats.labels import text
from psiac_jax._files.solvers.elements import (
    Elements,
    Opened,
    blocks,
    box_corners,
    line_nodes,
    tensor_nodes,
)
from psiac_jax._files.source import Refusal


def recognises(file: Opened) -> bool:
    return file.hdf5 is not None and {"polydeg", "n_vars", "mesh_type"} <= file.hdf5.attrs.keys()


def read(file: Opened) -> Elements:
    attrs, kind = file.hdf5.attrs, text(file.hdf5.attrs["mesh_type"])
    dim, size, count = int(attrs["ndims"]), int(attrs["polydeg"]) + 1, int(attrs["n_elements"])
    arrays = [file.hdf5[f"variables_{i + 1}"] for i in range(int(attrs["n_vars"]))]
    if not 1 <= dim <= 3 or any(array.shape != (count * size**dim,) for array in arrays):
        raise Refusal(
            f"{file.path} is damaged: its variables do not fit {count} elements of degree"
            f" {size - 1}"
        )
    if kind not in ("TreeMesh", "StructuredMesh"):
        raise Refusal(f"{file.path} has Trixi's {kind}, whose curved elements are not supported")

    def values(variables: Sequence[int], part: slice) -> HostArray:
        stretch = slice(part.start * size**dim, part.stop * size**dim)
        return np.array([arrays[i][stretch].reshape(-1, size**dim) for i in variables])

    try:
        path = file.mesh_path(text(attrs["mesh_file"]) or "mesh.h5")
        mesh = _mesh(file, path, file.open_mesh(path), kind, dim, count)
    except Refusal:
        level = (count.bit_length() - 1) // dim
        if (
            file.request.mesh
            or not file.request.meshed
            or kind != "TreeMesh"
            or count != 2 ** (dim * level)
        ):
            raise
        mesh = _even_tree(dim, level)
    mesh["assumed"] = (*mesh.get("assumed", ()), "Lobatto nodes assumed")
    names = [text(array.attrs.get("name")) or array.name[1:] for array in arrays]
    nodes = tensor_nodes(*[line_nodes("lobatto", size)] * dim)
    return Elements(
        "Trixi.jl",
        count,
        nodes=nodes,
        names=names,
        values=values,
        dtype=arrays[0].dtype,
        time=float(attrs["time"]),
        nodes_guessed=True,
        **mesh,
    )


def _mesh(file: Opened, path: Any, mesh: Any, kind: str, dim: int, count: int) -> dict[str, Any]:
    attrs = mesh.attrs
    if (text(attrs.get("mesh_type")), attrs.get("ndims")) != (kind, dim):
        raise file.other_run(path, f"it is no {kind} in {dim}D")
    found = int(attrs["n_leaf_cells"] if kind == "TreeMesh" else np.prod(attrs["size"]))
    if found != count:
        raise file.other_run(path, f"it has {found} elements, not {count}")
    periods = (
        list(np.eye(dim)[np.asarray(attrs["periodicity"], bool)])
        if "periodicity" in attrs
        else None
    )
    about = {"periods": periods, "linked": (path,)}
    if kind == "StructuredMesh":  # whose mapping is stored as Julia source

        def in_order(part: slice) -> HostArray:
            low = np.stack(np.unravel_index(np.r_[part], attrs["size"], order="F"), 1).astype(float)
            return box_corners(low, low + 1)

        return about | {
            "corners": in_order,
            "placed": False,
            "assumed": ("a mapping along the axes assumed",),
        }
    parts = blocks(len(mesh["child_ids"]))
    leaves = np.concatenate(
        [(np.flatnonzero(~mesh["child_ids"][p].any(axis=1)) + p.start).astype("i4") for p in parts]
    )
    if leaves.size != count:
        raise file.other_run(path, f"it has {leaves.size} leaves, not {count}")

    def corners(part: slice) -> HostArray:
        own = leaves[part]
        centres, levels = (
            mesh[name][own[0] : own[-1] + 1][own - own[0]] for name in ("coordinates", "levels")
        )
        half = attrs["length_level_0"] / 2.0 ** (levels[:, None] + 1)
        return box_corners(centres - half, centres + half)

    return about | {"corners": corners}


def _even_tree(dim: int, level: int) -> dict[str, Any]:
    """Without its mesh: the leaves of a full tree are in Morton's order."""

    def corners(part: slice) -> HostArray:
        bits = np.r_[part][:, None, None] >> np.arange(dim * level).reshape(level, dim) & 1
        low = (bits << np.arange(level)[:, None]).sum(axis=1).astype(float)
        return box_corners(low, low + 1)

    return {
        "corners": corners,
        "placed": False,
        "assumed": ("no mesh file, so equal cells assumed",),
    }
