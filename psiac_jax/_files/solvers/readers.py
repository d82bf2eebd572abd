"""Which reader takes a file, and from what it states to a `Source`."""

import dataclasses
from pathlib import Path

import numpy as np

from psiac_jax._arrays import HostArray
from psiac_jax._files.raw import Box
from psiac_jax._files.solvers import flexi, gkeyll, nek5000, pyfr, trixi, vtk_files
from psiac_jax._files.solvers.elements import Elements, Opened, chosen
from psiac_jax._files.solvers.grid import NoGrid, grid_source
from psiac_jax._files.solvers.unstructured import unstructured_source
from psiac_jax._files.source import Refusal, Source
from psiac_jax._filters import Coordinate

_READERS = (trixi, flexi, pyfr, gkeyll, nek5000, vtk_files)


def open_solution(file: Opened) -> Source | None:
    """None if it is no solver's file, or if the options take it as a plain array."""
    _refuse_those_not_read(file)
    for reader in _READERS:
        if reader.recognises(file) and not _is_taken_plainly(file):
            found = reader.read(file)
            return (
                _labelled(found)
                if isinstance(found, Source)
                else source_of(file.path, found, file.request.var)
            )
    return None


def source_of(path: Path, elements: Elements, var: str | None) -> Source:
    if not elements.count or not elements.names:
        raise Refusal(f"{path} holds no field")
    variables = chosen(path, elements.names, var)
    try:
        source = grid_source(path, elements, variables)
    except NoGrid:
        if elements.nodes.shape[1] == 1:
            raise
        source = unstructured_source(path, elements, variables)
    source.names, source.linked = tuple(elements.names[i] for i in variables), elements.linked
    unstored = ["periodicity is not stored"] * (
        elements.periods is None and not source.unstructured
    )
    source.origin = "; ".join([elements.solver, *elements.assumed, *unstored])
    if elements.time is not None:
        source.coords["time"] = Coordinate((), np.array(elements.time), {})
    return _labelled(source)


def _labelled(source: Source) -> Source:
    """From (variables, cells..., modes...). One variable gets no axis."""
    axes = "xyz"[: len(source.shape) // 2]
    dims = tuple(
        f"{role}_{x}" if len(axes) > 1 else role for role in ("cell", "mode") for x in axes
    )
    if len(source.names) > 1:
        source.coords["variable"] = Coordinate(("variable",), np.array(source.names), {})
        return dataclasses.replace(source, dims=("variable", *dims))

    def read(box: Box, out: HostArray) -> None:
        source.read((slice(0, 1), *box), out[None])

    return dataclasses.replace(source, shape=source.shape[1:], dims=dims, read=read)


def _is_taken_plainly(file: Opened) -> bool:
    """With a mesh given, and an array of the file named or its layout described."""
    request, content = file.request, file.hdf5
    if content is None or not request.meshed:
        return False
    is_flat = content.attrs.get("ndims") == 1 and request.modes and len(content) == 1
    return bool(request.plain or (request.var in content if request.var else is_flat))


def _refuse_those_not_read(file: Opened) -> None:
    if b"<NEKTAR" in file.head or (file.hdf5 is not None and "NEKTAR" in file.hdf5):
        raise Refusal(
            f"{file.path} is a Nektar++ file, which is not read; export high-order VTU with: "
            "FieldConvert mesh.xml field.fld field.vtu:vtu:highorder"
        )
    if file.head.startswith(b"FiniteElementSpace") and not (
        file.request.meshed and b"_1D_" in file.head
    ):
        raise Refusal(
            f"{file.path} is an MFEM grid function, whose cells are in its mesh's order; export VTU"
            " with a ParaViewDataCollection, after SetHighOrderOutput(true) and"
            " SetLevelsOfDetail(order)"
        )
