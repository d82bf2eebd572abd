"""Nek5000 and nekRS field files."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from psiac_jax._arrays import HostArray
from psiac_jax._files.raw import RawArray
from psiac_jax._files.solvers.elements import (
    Elements,
    Opened,
    check_straight,
    line_nodes,
    tensor_nodes,
)
from psiac_jax._files.source import Refusal

_HEADER, _ORDER_MARK = 132, 6.54321


def recognises(file: Opened) -> bool:
    return bool(re.match(rb"#std +[48] ", file.head))


class _Fields:
    """A file's arrays, each (elements, components, nodes)."""

    def __init__(self, path: Path):
        with path.open("rb") as file:
            words, mark = file.read(_HEADER).decode("ascii", "replace").split(), file.read(4)
            order = next(
                (o for o in "<>" if mark == np.array(_ORDER_MARK, f"{o}f4").tobytes()), None
            )
            if (
                order is None
                or len(words) < 12
                or not all(w.isdecimal() for w in words[1:7] + words[8:11])
            ):
                raise Refusal(f"{path} is damaged: its header is not that of a Nek5000 file")
            word, nx, ny, nz, self.count, total = map(int, words[1:7])
            if self.count != total:
                raise Refusal(
                    f"{path} is one of several files of a Nek5000 step, which is not supported;"
                    " write one file a step"
                )
            self.time, self.sizes = float(words[7]), [nx, ny, nz][: 2 + (nz > 1)]
            found = re.fullmatch(r"(X?)(U?)(P?)(T?)(?:S(\d\d))?", words[11])
            if not found or min(self.sizes) < 2 or not nz:
                raise Refusal(
                    f"{path} is damaged: its header lists the fields {words[11]} on {nx} x {ny} x"
                    f" {nz} nodes"
                )
            names = [
                *"".join(found.groups("")[:4]),
                *(f"s{i + 1:02}" for i in range(int(found[5] or 0))),
            ]
            self.arrays, offset = {}, _HEADER + 4 + 4 * total
            for name in names:
                shape = (total, len(self.sizes) if name in "XU" else 1, nx * ny * nz)
                self.arrays[name] = RawArray(path, offset, shape, np.dtype(f"{order}f{word}"))
                offset += total * shape[1] * shape[2] * word
            # In 3D, each component's least and greatest value in each element may follow.
            extra = 8 * total * sum(array.shape[1] for array in self.arrays.values())
            if (size := path.stat().st_size) not in (offset, offset + extra):
                cause = "is cut short" if size < offset else "does not fit its header"
                raise Refusal(
                    f"{path} is damaged: it {cause}, with {size} bytes where {offset} are expected"
                )
            self.numbers = np.frombuffer(file.read(4 * total), f"{order}i4")

    def read(self, name: str, part: slice) -> HostArray:
        array = self.arrays[name]
        values = np.empty((part.stop - part.start, *array.shape[1:]), array.dtype)
        array.read((part, *(slice(0, n) for n in array.shape[1:])), values)
        return values.astype(array.dtype.newbyteorder("="))


def read(file: Opened) -> Elements:
    fields = mesh = _Fields(file.path)
    path, places = file.path, np.arange(fields.count)
    if file.request.mesh or "X" not in fields.arrays:  # only a run's first file need have it
        first = [file.path.with_suffix(suffix) for suffix in (".f00000", ".f00001")]
        path = file.mesh_path(
            *[p.name for p in first if p.is_file() and "X" in _Fields(p).arrays]
            or ["a step with coordinates"]
        )
        mesh = _Fields(path)
        if (
            "X" not in mesh.arrays
            or mesh.sizes != fields.sizes
            or not np.array_equal(np.sort(mesh.numbers), np.sort(fields.numbers))
        ):
            raise file.other_run(path, "it has no coordinates for the same elements")
        places = np.argsort(mesh.numbers)[np.argsort(np.argsort(fields.numbers))]
    nodes = tensor_nodes(*(line_nodes("lobatto", n) for n in fields.sizes))

    def corners(part: slice) -> HostArray:
        own = places[part]
        points = mesh.read("X", slice(own.min(), own.max() + 1))[own - own.min()].swapaxes(1, 2)
        ends = points[:, (np.abs(nodes) == 1).all(axis=1)]
        check_straight(path, points, ends, nodes, part.start)
        return ends

    components = [
        (name, i)
        for name, array in fields.arrays.items()
        if name != "X"
        for i in range(array.shape[1])
    ]
    names = ["uvw"[i] if name == "U" else name.replace("P", "p") for name, i in components]

    def values(variables: Sequence[int], part: slice) -> HostArray:
        return np.array(
            [fields.read(components[v][0], part)[:, components[v][1]] for v in variables]
        )

    dtype = next(iter(fields.arrays.values())).dtype.newbyteorder("=")
    return Elements(
        "Nek5000",
        fields.count,
        corners,
        nodes,
        names,
        values,
        dtype,
        fields.time,
        linked=(path,) * (path != file.path),
    )
