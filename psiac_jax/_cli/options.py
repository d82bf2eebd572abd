"""The options that describe an input and its filter, shared by `filter` and `plot`."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from psiac_exact import Basis, Kernel
from psiac_exact.internal import MAX_DG_DEGREE, whole_number
from psiac_jax._files import Field, Input, Request, read_whole
from psiac_jax._filters import AnyFilter, Filter, TensorFilter
from psiac_jax._geometry import Mesh


def listed(convert: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    def parse(text: str) -> list[Any]:
        return [convert(part.strip()) for part in text.split(",")]

    parse.__name__ = f"list of {convert.__name__}"
    return parse


def add_field_arguments(parser: argparse.ArgumentParser) -> None:
    add: Any = parser.add_argument_group("input").add_argument
    add("--var", metavar="NAME", help="the array to read, if the file has several")
    axis = {"type": listed(str), "default": [], "metavar": "AXIS"}
    add("--cell-axis", **axis, help="name or number, from 0 (default: the last but one)")
    add("--mode-axis", **axis, help="name or number, from 0 (default: the last)")
    add("--decimal", choices=["point", "comma"], help="the decimal mark, where text is ambiguous")
    about = "In 2D and 3D, give --domain or --edges once an axis, and lists such as --degree 3,2."
    add = parser.add_argument_group("filter", about).add_argument
    mesh = {"dest": "meshes", "action": "append", "default": []}
    add("--domain", **mesh, nargs=2, type=float, metavar=("A", "B"), help="a uniform mesh's ends")
    add("--edges", **mesh, type=Path, metavar="FILE", help="any mesh's cell edges")
    add("--degree", type=listed(int), metavar="D", help="(default: from the array's shape)")
    add("--periodic", action="store_true", help="on every axis")
    add("--periodic-axes", type=listed(str), default=[], metavar="x,y,z", help="on these alone")
    add("--basis", type=listed(str), default=["legendre"], metavar="B", help="(default: legendre)")
    add(
        "--boundary",
        type=listed(str),
        default=["np0"],
        metavar="K",
        help="np0 (default), multiknot, rlkv, rs or srv; LEFT:RIGHT for two",
    )
    add("--interior", type=listed(str), metavar="MOMENTS:DEGREE", help="another symmetric kernel")
    add("--scale", type=listed(str), metavar="H", help="(default: auto, the largest cell width)")
    add(
        "--split",
        action="append",
        default=[],
        metavar="X",
        help="a jump at X or at y=Y; repeatable",
    )
    add("--blend", action="store_true", help="fade from the boundary kernel to the interior one")


def per_axis(values: list[Any] | None, count: int, option: str) -> list[Any]:
    values = values or [None]
    if len(values) not in (1, count):
        raise ValueError(f"{option} has {len(values)} values, but the mesh has {count} axes")
    return values * (count // len(values))


def open_field(names: list[str], options: argparse.Namespace) -> tuple[Field, AnyFilter]:
    count = len(options.meshes)
    if not 1 <= count <= 3:
        raise ValueError(
            "give the mesh with --domain A B or --edges FILE, once for each of 1 to 3 axes"
        )
    if unknown := set(options.periodic_axes) - set("xyz"[:count]):
        raise ValueError(f"--periodic-axes: the mesh has no axis {unknown.pop()!r}")
    periodic = [options.periodic or name in options.periodic_axes for name in "xyz"[:count]]
    meshes = [
        _mesh(given, wraps, options) for given, wraps in zip(options.meshes, periodic, strict=True)
    ]
    modes = None
    if options.degree:
        degrees = per_axis(options.degree, count, "--degree")
        modes = tuple(whole_number(d, "--degree", 0, MAX_DG_DEGREE) + 1 for d in degrees)
    request = Request(options.var, modes, options.decimal)
    cells = meshes[0].cells if isinstance(options.meshes[0], Path) else None
    field = Field(Input(tuple(names), request, count, options.cell_axis, options.mode_axis, cells))
    try:
        filters = [_filter(field, axis, mesh, options) for axis, mesh in enumerate(meshes)]
    except BaseException:
        field.close()
        raise
    return field, filters[0] if count == 1 else TensorFilter(*filters)


def _mesh(given: Any, periodic: bool, options: argparse.Namespace) -> Mesh:
    if not isinstance(given, Path):
        return Mesh.uniform(given[0], given[1], 1, periodic)  # the input has the cell count
    edges = read_whole(given, 1, options.decimal)
    try:
        return Mesh(edges, periodic)
    except ValueError as error:
        raise ValueError(f"{given}: {error}") from None


def _filter(field: Field, axis: int, mesh: Mesh, options: argparse.Namespace) -> Filter:
    count, given = len(options.meshes), options.meshes[axis]
    cells, modes = field.shape[axis], field.shape[count + axis]
    if modes > MAX_DG_DEGREE + 1:
        raise ValueError(
            f"{field.name} has {modes} numbers a cell, past the limit of degree {MAX_DG_DEGREE}; "
            "if it is transposed, name its axes with --cell-axis and --mode-axis"
        )
    if not isinstance(given, Path):
        mesh = Mesh.uniform(*mesh.domain, cells, mesh.periodic)
    elif mesh.cells != cells:
        raise ValueError(f"{given} has {mesh.cells + 1} edges, but {cells} cells need {cells + 1}")
    basis, boundary, interior, scale = (
        per_axis(getattr(options, name), count, f"--{name}")[axis]
        for name in ("basis", "boundary", "interior", "scale")
    )
    return Filter(
        mesh,
        modes - 1,
        Basis(basis),
        tuple(boundary.split(":")) if ":" in boundary else boundary,
        interior=_interior(interior),
        scale=None if scale in (None, "auto") else _number(scale, "--scale"),
        splits=_splits(options.split, count)[axis],
        blend=options.blend,
    )


def _interior(text: str | None) -> Kernel | str:
    if text in (None, "symmetric"):
        return "symmetric"
    moments, _, degree = str(text).partition(":")
    if not (moments.isdecimal() and degree.isdecimal()):
        raise ValueError(f"--interior takes MOMENTS:DEGREE, such as 4:1, got {text!r}")
    return Kernel.symmetric(int(moments), int(degree))


def _splits(texts: list[str], count: int) -> list[list[float]]:
    splits: dict[str, list[float]] = {name: [] for name in "xyz"[:count]}
    for text in texts:
        name, _, positions = text.rpartition("=")
        if (name := name or "x" * (count == 1)) not in splits:
            raise ValueError(
                f"--split {text}: name one of the axes {', '.join(splits)}, as in x=0.5"
            )
        splits[name] += [_number(position, "--split") for position in positions.split(",")]
    return list(splits.values())


def _number(text: str, option: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{option} takes a number, got {text!r}") from None
