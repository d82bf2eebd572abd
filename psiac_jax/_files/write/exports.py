"""Formats that cannot be filled box by box, written at the end from staged .npy files."""

import csv
import itertools
import json
import math
import shutil
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from psiac_jax._arrays import HostArray
from psiac_jax._extras import require
from psiac_jax._files.raw import RawArray, whole
from psiac_jax._files.write.schema import Schema
from psiac_jax._filters import Coordinate

MAX_VTK_ARRAYS = 1024
_CSV_ROWS = 2**16


def _npz(path: Path, arrays: dict[str, RawArray], schema: Schema) -> None:
    small = {name: coordinate.values for name, coordinate in schema.coords.items()} | schema.attrs
    small["dims"] = np.array(next(iter(schema.values.values())).dims, dtype=str)
    if attrs := {
        n: dict(v.attrs) for n, v in (schema.coords | schema.variables).items() if v.attrs
    }:
        small["psiac_attributes"] = json.dumps(attrs)
    with zipfile.ZipFile(path, "w") as archive:
        # A ZipInfo has a fixed date, which keeps the bytes the same from run to run.
        for name in [*arrays, *small]:
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                if name in small:
                    np.lib.format.write_array(member, np.asarray(small[name]), allow_pickle=False)
                    continue
                with arrays[name].path.open("rb") as staged:
                    shutil.copyfileobj(staged, member, 2**22)


def _csv(path: Path, arrays: dict[str, RawArray], schema: Schema) -> None:
    """A row for each value: its batch indices, its position, and the variables."""
    dims, shape = next(iter(schema.values.values()))[:2]
    indexed = [dim for dim in dims if dim in schema.batch or dim.startswith("mode")]
    labels = {
        n: c for n, c in schema.coords.items() if schema.labelled and n not in schema.positions
    }
    names = list(dict.fromkeys([*indexed, *labels]))
    header, labels = (
        list(map(_as_text, names)),
        {n: c._replace(values=_cells(c)) for n, c in labels.items()},
    )
    labels |= {name: schema.coords[name] for name in schema.positions}
    with path.open("w", newline="", encoding="utf-8") as file:
        file.write(f"# {_stamp(schema)}\n")
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*header, *schema.positions, *schema.values])
        size = math.prod(shape)
        for start in range(0, size, _CSV_ROWS):
            rows = np.arange(start, min(start + _CSV_ROWS, size))
            index = dict(zip(dims, np.unravel_index(rows, shape), strict=True))
            found = index | {
                name: np.broadcast_to(c.values[tuple(index[dim] for dim in c.dims)], rows.shape)
                for name, c in labels.items()
            }
            columns = [found[name] for name in (*names, *schema.positions)]
            for name in schema.values:
                columns.append(np.empty(rows.size, arrays[name].dtype))
                flat = arrays[name]._replace(shape=(size,))
                flat.read((slice(start, start + rows.size),), columns[-1])
            writer.writerows(zip(*(column.tolist() for column in columns), strict=True))


def _as_text(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{text}" if text.startswith(tuple("=+-@\t\r")) else text


def _cells(coordinate: Coordinate) -> HostArray:
    """Numbers as they are, dates in ISO form, and text that stays text."""
    values = coordinate.values
    if " since " in str(coordinate.attrs.get("units")):
        xarray = require("xarray", "io")
        values = xarray.decode_cf(xarray.Dataset({"t": tuple(coordinate)}))["t"].values
    if values.dtype.kind == "M":
        return np.asarray(np.datetime_as_string(values, "auto"))
    return (
        values
        if values.dtype.kind in "biuf"
        else np.vectorize(lambda v: _as_text(str(v)), "O")(values)
    )


def check_vtk(schema: Schema) -> None:
    dims, shape = next(iter(schema.values.values()))[:2]
    if dims[-1].startswith("mode"):
        raise ValueError("VTK holds values, not a projection's coefficients; give points instead")
    count = math.prod(shape[: len(schema.batch)]) * len(schema.values)
    if count > MAX_VTK_ARRAYS:
        raise ValueError(
            f"VTK needs an array for each of the {count} fields, past the limit of "
            f"{MAX_VTK_ARRAYS}; write statistics, or another format"
        )


def _vtk(path: Path, arrays: dict[str, RawArray], schema: Schema) -> None:
    """A grid through the output points, or a cloud if they are scattered."""
    meshio, axes = require("meshio", "io"), [schema.coords[name] for name in schema.positions]
    dims, shape = next(iter(schema.values.values()))[:2]
    batch, dims = shape[: len(schema.batch)], dims[len(schema.batch) :]
    if dims[-1:] and dims[-1].startswith("node"):
        order = [dims.index(dim) for axis in axes for dim in axis.dims]
        columns = list(np.meshgrid(*(axis.values.ravel() for axis in axes), indexing="ij"))
        cells = (("line", "quad", "hexahedron")[len(axes) - 1], _boxes(columns[0].shape))
    else:
        order, columns = list(range(len(dims))), [axis.values for axis in axes]
        cells = ("vertex", np.arange(columns[0].size)[:, None])
    points = np.zeros((columns[0].size, 3))
    points[:, : len(axes)] = np.stack([column.ravel() for column in columns], axis=1)
    data = {}
    for name in schema.values:
        values = np.empty(shape, arrays[name].dtype)
        arrays[name].read(whole(shape), values)
        for index in np.ndindex(batch):
            data["_".join([name, *map(str, index)])] = values[index].transpose(order).ravel()
    mesh = meshio.Mesh(points, [cells], point_data=data)
    if path.suffix == ".vtu":
        meshio.vtu.write(path, mesh)
        with path.open("a", encoding="utf-8") as file:
            file.write(f"\n<!-- {_stamp(schema).replace('--', '- -')} -->\n")
    else:
        meshio.vtk.write(path, mesh, fmt_version="4.2")
        kind, _, rest = path.read_bytes().split(b"\n", 2)
        path.write_bytes(
            b"\n".join([kind, _stamp(schema).partition(" settings")[0].encode(), rest])
        )


def _boxes(shape: tuple[int, ...]) -> HostArray:
    """The corners of every box of a grid, in VTK's order: round the bottom, then round the top."""
    numbers, sides = np.arange(math.prod(shape)).reshape(shape), (slice(None, -1), slice(1, None))
    ring = [(0,), (1,)] if len(shape) == 1 else [(0, 0), (1, 0), (1, 1), (0, 1)]
    levels = itertools.product((0, 1), repeat=max(len(shape) - 2, 0))
    corners = [corner + level for level in levels for corner in ring]
    return np.stack([numbers[tuple(sides[i] for i in c)].ravel() for c in corners], axis=1)


def _stamp(schema: Schema) -> str:
    version, settings = schema.attrs["psiac_format_version"], schema.attrs["psiac_settings"]
    return f"psiac_format_version={version} settings={settings}"


WRITERS: dict[str, Callable[[Path, dict[str, RawArray], Schema], None]] = {
    ".npz": _npz,
    ".csv": _csv,
    ".vtu": _vtk,
    ".vtk": _vtk,
}
