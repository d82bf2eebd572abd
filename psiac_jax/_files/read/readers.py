"""Opening an input: its format is told by its first bytes, not by its name."""

import math
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from psiac_jax._extras import MissingExtra
from psiac_jax._files.raw import RawArray
from psiac_jax._files.read import containers
from psiac_jax._files.read.source import (
    Request,
    Source,
    choose,
    in_memory,
    is_numeric,
    reversed_axes,
)
from psiac_jax._files.read.text import read_table

_BINARY_SUFFIXES = {".npy", ".npz", ".h5", ".hdf5", ".nc", ".nc4", ".mat"}


def open_source(path: Path, request: Request, stack: ExitStack) -> Source:
    """`stack` closes whatever stays open."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    kind = _format(path)
    if kind == "text":
        modes = math.prod(request.modes) if request.modes else None
        return in_memory(str(path), *read_table(path, modes, request.decimal))
    try:
        if kind == "npy":
            source = _npy(path)
        elif kind in ("npz", "mat"):
            source = (_npz if kind == "npz" else _mat)(path, request.var)
        else:
            source = containers.READERS[kind](path, request.var, stack)
    except (MissingExtra, MemoryError, PermissionError):
        raise
    except Exception as error:  # every library has errors of its own for a broken file
        if str(error).startswith(str(path)):
            raise
        raise ValueError(f"{path} is damaged, or is not a {kind} file: {error}") from error
    if not is_numeric(source.dtype):
        raise ValueError(f"{source.name} holds {source.dtype} values, not numbers")
    if 0 in source.shape or not source.shape:
        raise ValueError(f"{source.name} has shape {source.shape}: there is nothing to filter")
    return source


def _format(path: Path) -> str:
    if path.is_dir():
        return "Zarr"
    with path.open("rb") as file:
        head = file.read(2056)
    if any(head.startswith(b"\x89HDF", start) for start in (0, 512, 1024, 2048)):
        return "NetCDF" if path.suffix.lower() in (".nc", ".nc4") else "HDF5"
    marks = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"MATLAB 5": "mat"}
    for mark, kind in {**marks, b"CDF\x01": "NetCDF", b"CDF\x02": "NetCDF"}.items():
        if head.startswith(mark):
            return kind
    if path.suffix.lower() == ".mat" and b"\0" in head:
        return "mat"  # version 4 has no mark
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(
            f"{path} does not start as a {path.suffix} file does: damaged, or misnamed"
        )
    return "text"


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _npy(path: Path) -> Source:
    with path.open("rb") as file:
        (shape, fortran, dtype), offset = _header(file), file.tell()
    needed, size = offset + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if is_numeric(dtype) and size < needed:
        raise ValueError(f"{path} is cut short at byte {size}: its shape {shape} needs {needed}")
    raw = RawArray(path, offset, shape[::-1] if fortran else shape, dtype)
    source = Source(str(path), raw.shape, dtype, raw.read)
    return reversed_axes(source) if fortran else source


def _npz(path: Path, var: str | None) -> Source:
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise ValueError(f"{path} is a zip file without arrays; save a spreadsheet as CSV")
        headers = {name[:-4]: _header(archive.open(name)) for name in members}
        name = choose(path, {n: h[0] for n, h in headers.items() if is_numeric(h[2])}, var)
        array = np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)
    return in_memory(f"{path}:{name}", array)


def _mat(path: Path, var: str | None) -> Source:
    from scipy.io import loadmat, whosmat

    kinds = ("double", "single", "int", "uint")
    name = choose(path, {n: s for n, s, kind in whosmat(path) if kind.startswith(kinds)}, var)
    return in_memory(f"{path}:{name}", loadmat(path, variable_names=[name])[name])
