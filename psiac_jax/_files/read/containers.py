"""Readers of HDF5, NetCDF and Zarr, with their axis names, coordinates and packed values."""

import base64
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from psiac_jax._arrays import HostArray
from psiac_jax._extras import require
from psiac_jax._files.raw import Box
from psiac_jax._files.read.source import Source, choose, is_numeric, reversed_axes
from psiac_jax._filters import Coordinate

# What NetCDF leaves in a floating-point variable where nothing was written.
_NETCDF_FILL = 9.969209968386869e36
_BOOKKEEPING = {"CLASS", "NAME", "REFERENCE_LIST", "DIMENSION_LIST", "DIMENSION_LABELS", "bounds"}


def _hdf5(path: Path, var: str | None, stack: ExitStack) -> Source:
    h5py = require("h5py", "io")
    file = stack.enter_context(h5py.File(path, "r"))
    if "_NCProperties" in file.attrs:
        return _netcdf(path, var, stack)
    arrays = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not item.is_scale and not name.startswith("#"):
            is_text = item.attrs.get("MATLAB_class") in (b"char", b"logical")
            if (is_numeric(item.dtype) or item.dtype.names == ("real", "imag")) and not is_text:
                arrays[name] = item.shape

    file.visititems(visit)
    if var and isinstance(file.get(var), h5py.Dataset):  # reached through a link
        visit(var.lstrip("/"), file[var])
    name = choose(path, arrays, var)
    array = file[name]
    fill = array.fillvalue if is_numeric(array.dtype) else None
    source = _decoded(f"{path}:{name}", array, array.attrs, fill, array.chunks)
    if "MATLAB_class" in array.attrs:
        return reversed_axes(source)
    for axis in array.dims:
        scale = axis[0] if len(axis) else None
        dim = axis.label or (scale.name.rpartition("/")[2] if scale else None)
        source.dims += (dim,)
        if dim and scale is not None:
            source.coords[dim] = _coordinate((dim,), scale[...], scale.attrs)
    return source


def _netcdf(path: Path, var: str | None, stack: ExitStack) -> Source:
    xarray = require("xarray", "io")
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    raw = {
        "mask_and_scale": False,
        "decode_times": False,
        "decode_timedelta": False,
        "cache": False,
    }
    if classic:
        groups = {"": xarray.open_dataset(path, engine="scipy", **raw)}
    else:
        require("h5netcdf", "io")
        groups = xarray.open_groups(path, engine="h5netcdf", phony_dims="sort", **raw)
    arrays = {}
    for group, dataset in groups.items():
        stack.callback(dataset.close)
        bounds = {coordinate.attrs.get("bounds") for coordinate in dataset.coords.values()}
        for name, array in dataset.data_vars.items():
            if is_numeric(array.dtype) and name not in bounds:
                arrays[f"{group}/{name}".lstrip("/")] = array
    name = choose(path, {name: array.shape for name, array in arrays.items()}, var)
    array = arrays[name]
    fill = _NETCDF_FILL if array.dtype.kind == "f" else None
    chunks = array.encoding.get("chunksizes")
    source = _decoded(f"{path}:{name}", array.variable, array.attrs, fill, chunks)
    source.dims = array.dims
    source.coords = {n: _coordinate(c.dims, c.values, c.attrs) for n, c in array.coords.items()}
    return source


def _zarr(path: Path, var: str | None, stack: ExitStack) -> Source:
    zarr = require("zarr", "io")
    root = zarr.open(str(path), mode="r")
    members = {"": root} if isinstance(root, zarr.Array) else dict(root.members(max_depth=None))
    arrays = {name: array for name, array in members.items() if isinstance(array, zarr.Array)}

    def dims(array: Any) -> tuple[str, ...]:
        names = getattr(array.metadata, "dimension_names", None)
        return tuple(names or array.attrs.get("_ARRAY_DIMENSIONS", ()))

    def labels(name: str) -> dict[str, str]:
        group = "".join(name.rpartition("/")[:2])
        listed = [*dims(arrays[name]), *str(arrays[name].attrs.get("coordinates", "")).split()]
        return {label: f"{group}{label}" for label in listed if f"{group}{label}" in arrays}

    coordinates = {label for name in arrays for label in labels(name).values()}
    shapes = {n: a.shape for n, a in arrays.items() if is_numeric(a.dtype) and n not in coordinates}
    name = choose(path, shapes, var if "" not in arrays else None)
    array, attrs = arrays[name], dict(arrays[name].attrs)
    if isinstance(attrs.get("_FillValue"), str):  # as xarray stores a float in JSON
        attrs["_FillValue"] = np.frombuffer(base64.b64decode(attrs["_FillValue"]), "<f8")
    source = _decoded(f"{path}:{name}".rstrip(":"), array, attrs, array.fill_value, array.chunks)
    source.dims = dims(array)
    for label, member in labels(name).items():
        item = arrays[member]
        source.coords[label] = _coordinate(dims(item), item[...], item.attrs)
    return source


def _decoded(name: str, array: Any, attrs: Mapping, fill: Any, chunks: Any) -> Source:
    """Masks and unpacks by the CF conventions. A `fill` of 0 is only the format's default."""
    marks = [attrs.get("_FillValue"), attrs.get("missing_value"), fill or None]
    missing = [value for mark in marks if mark is not None for value in np.ravel(mark)]
    scale, offset = (
        np.ravel(attrs.get(k, d))[0] for k, d in (("scale_factor", 1), ("add_offset", 0))
    )
    paired = array.dtype.names is not None

    def read(box: Box, out: HostArray) -> None:
        values = np.asarray(array[box])
        out[...] = values["real"] + 1j * values["imag"] if paired else values
        if (scale, offset) != (1, 0):
            out *= scale
            out += offset
        for value in missing:
            if value == value:
                stored = values.dtype.type(value) if values.dtype.kind == "f" else value
                out[values == stored] = np.nan

    return Source(
        name, array.shape, np.dtype(complex) if paired else array.dtype, read, chunks=chunks
    )


def _coordinate(dims: tuple[str, ...], values: Any, attrs: Mapping) -> Coordinate:
    kept = {k: _plain(v) for k, v in attrs.items() if k not in _BOOKKEEPING and k[:1] != "_"}
    values = np.asarray(values)
    if values.dtype.kind in "OSTU":
        values = np.array(_plain(values), dtype=str)
    return Coordinate(dims, values.astype(values.dtype.newbyteorder("=")), kept)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, int | float) and not isinstance(value, bool) else str(value)


READERS: dict[str, Callable[[Path, str | None, ExitStack], Source]] = {
    "HDF5": _hdf5,
    "NetCDF": _netcdf,
    "Zarr": _zarr,
}
