"""PyFR 2.1 and later: a .pyfrs solution, and the .pyfrm mesh that has its uuid."""

import configparser
import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from psiac_jax._arrays import HostArray
from psiac_jax._files.formats import hdf5
from psiac_jax._files.formats.labels import text
from psiac_jax._files.solvers.elements import Elements, Opened, corner_shares
from psiac_jax._files.source import Refusal

_CORNERS = {"tri": 3, "quad": 4, "tet": 4, "hex": 8}


def recognises(file: Opened) -> bool:
    return (
        file.hdf5 is not None
        and "stats" in file.hdf5
        and ("mesh-uuid" in file.hdf5 or "mesh_uuid" in file.hdf5)
    )


def read(file: Opened) -> Elements:
    if "mesh-uuid" not in file.hdf5:
        raise Refusal(
            f"{file.path} is from an old PyFR, which is not read; export VTU with pyfr export"
        )
    stats = configparser.ConfigParser(interpolation=None)
    stats.read_string(text(file.hdf5["stats"][()]) or "")
    group = file.hdf5[stats["data"].get("prefix", "soln")]
    kinds = [name for name in group if name.count("-") == 1]
    if len(kinds) != 1 or (kind := kinds[0].partition("-")[2]) not in _CORNERS:
        raise Refusal(
            f"{file.path} has a mixed mesh, prisms or pyramids ({', '.join(kinds)}), which are not"
            " supported"
        )
    array, uuid = group[kinds[0]], file.hdf5["mesh-uuid"][()]
    path = file.mesh_path(*_meshes_beside(file.path, uuid))
    mesh = file.open_mesh(path)
    if "mesh-uuid" not in mesh or mesh["mesh-uuid"][()] != uuid:
        raise file.other_run(path, "their mesh-uuid differ")
    stored, locations = mesh[f"eles/{kind}"], mesh["nodes"].fields("location")[...]
    if stored.fields("curved")[...].any():
        raise Refusal(
            f"{path} has a curved mesh, which is not supported: see element"
            f" {stored.fields('curved')[...].argmax()}"
        )
    # Of a higher-order mesh's nodes, the corners; and of a subset's elements, its own.
    nodes = stored.fields("nodes")[...][
        :, corner_shares(stored.attrs["pts"], _CORNERS[kind]).argmax(axis=0)
    ]
    own = nodes[group[f"{kinds[0]}-idxs"][...]] if f"{kinds[0]}-idxs" in group else nodes
    if len(own) != len(array):
        raise file.other_run(path, f"it has {len(own)} elements, not {len(array)}")

    def values(variables: Sequence[int], part: slice) -> HostArray:
        return array[part].swapaxes(0, 1)[list(variables)]

    pairs = [pair[0]["off"] for pair in mesh.get("periodic", {}).values()] if own is nodes else []
    return Elements(
        "PyFR",
        len(own),
        lambda part: locations[own[part]],
        array.attrs["pts"],
        [name.strip() for name in stats["data"]["fields"].split(",")][: array.shape[1]],
        values,
        array.dtype,
        stats.getfloat("solver-time-integrator", "tcurr", fallback=None),
        [np.subtract(*locations[nodes[pair]].mean(axis=1)) for pair in pairs],
        linked=(path,),
    )


def _meshes_beside(path: Path, uuid: bytes) -> list[str]:
    """Those with this uuid first."""

    def differs(mesh: Path) -> bool:
        with contextlib.suppress(OSError, KeyError, ValueError), hdf5.opened(mesh) as file:
            return bool(file["mesh-uuid"][()] != uuid)
        return True

    folders = path.parent, path.absolute().parent.parent
    found = sorted((mesh for folder in folders for mesh in folder.glob("*.pyfrm")), key=differs)
    return [str(mesh.absolute()) for mesh in found] or ["a .pyfrm file"]
