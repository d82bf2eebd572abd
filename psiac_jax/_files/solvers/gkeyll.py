"""Gkeyll's .gkyl fields. They are tensor grids already, in products of orthonormal modes."""

import itertools
import math
import os
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from psiac_exact import Basis
from psiac_jax._arrays import HostArray
from psiac_jax._extras import require
from psiac_jax._files.raw import Box, RawArray, extent
from psiac_jax._files.solvers.elements import Opened, chosen
from psiac_jax._files.source import AxisFacts, Refusal, Source
from psiac_jax._filters import Coordinate

_TYPES = {1: "<f4", 2: "<f8"}


def recognises(file: Opened) -> bool:
    """Version 0 has no mark, and starts with its real type and its dimension."""
    return file.head.startswith(b"gkyl0") or (
        file.path.suffix == ".gkyl" and file.head[1:8] == bytes(7)
    )


class _Header:
    def __init__(self, file: Opened, stream: IO[bytes]):
        self.path, self.stream, self.size = file.path, stream, os.fstat(stream.fileno()).st_size

    def skip(self, size: int) -> int:
        """Returns where those bytes start."""
        if not 0 <= size <= self.size - (start := self.stream.tell()):
            raise self.damaged(
                f"it is cut short: its header asks for {size} bytes at byte {self.stream.tell()} of"
                f" {self.size}"
            )
        self.stream.seek(start + size)
        return start

    def take(self, count: int, dtype: str = "<u8") -> list[Any]:
        self.stream.seek(self.skip(size := count * np.dtype(dtype).itemsize))
        return np.frombuffer(self.stream.read(size), dtype).tolist()

    def damaged(self, why: str) -> Refusal:
        return Refusal(f"{self.path} is a damaged Gkeyll file: {why}")


def read(file: Opened) -> Source:
    with file.path.open("rb") as stream:
        header, kind, about = _Header(file, stream), 1, dict[str, Any]()
        if file.head.startswith(b"gkyl0"):
            header.skip(5)
            _, kind, size = header.take(3)
            about = require("msgpack", "io").unpackb(bytes(header.take(size, "u1"))) if size else {}
        if kind not in (1, 3):
            raise Refusal(
                f"{file.path} is a Gkeyll file of type {kind}, such as a time series, and holds no"
                " DG field"
            )
        real, dim = header.take(2)
        if real not in _TYPES or not 1 <= dim <= 3:
            raise Refusal(
                f"{file.path} is a Gkeyll field of real type {real} in {dim}D; reals in 1D to 3D"
                " are supported"
            )
        cells, lower, upper = header.take(dim), header.take(dim, "<f8"), header.take(dim, "<f8")
        (each, count), dtype = header.take(2), np.dtype(_TYPES[real])
        if (
            count != math.prod(cells)
            or not 0 < count * each <= header.size
            or each % dtype.itemsize
        ):
            raise header.damaged(
                f"{cells} cells of {each} bytes do not fit its count of {count} and its size, or it"
                " is cut short"
            )
        if not all(0 < b - a < math.inf for a, b in zip(lower, upper, strict=True)):
            raise header.damaged(f"its domain runs from {lower} to {upper}")
        ranges = list(_ranges(header, kind, cells, each, dtype))
    degrees, assumed = _modes(file, about, dim, each // dtype.itemsize)
    components = each // dtype.itemsize // len(degrees)
    names = ["f"] if components == 1 else [f"f_{i}" for i in range(components)]
    variables, sizes = chosen(file.path, names, file.request.var), tuple(degrees.max(axis=0) + 1)

    def read_box(box: Box, out: HostArray) -> None:
        wanted = box[1 : 1 + dim]
        stored = np.empty((*extent(wanted), components * len(degrees)), dtype)
        for first, array in ranges:
            ends = [
                (max(p.start, a), min(p.stop, a + n))
                for p, a, n in zip(wanted, first, array.shape, strict=False)
            ]
            if all(a < b for a, b in ends):
                inside, outside = (
                    [slice(a - o, b - o) for (a, b), o in zip(ends, origin, strict=True)]
                    for origin in (first, [p.start for p in wanted])
                )
                array.read((*inside, slice(0, array.shape[-1])), stored[*outside])
        for variable, part in zip(variables[box[0]], out, strict=True):
            modes: Any = np.zeros(
                (*extent(wanted), *sizes), dtype
            )  # the products that it lacks are 0
            modes[..., *degrees.T] = stored.reshape(*extent(wanted), components, -1)[
                ..., variable, :
            ]
            part[...] = modes[..., *box[1 + dim :]]

    source = Source(str(file.path), (len(variables), *cells, *map(int, sizes)), dtype, read_box)
    grid = zip(lower, upper, cells, strict=True)
    source.facts = tuple(
        AxisFacts(np.linspace(a, b, n + 1), Basis("orthonormal")) for a, b, n in grid
    )
    source.names = tuple(names[i] for i in variables)
    source.origin = "; ".join(["Gkeyll", *assumed, "periodicity is not stored"])
    if "time" in about:
        source.coords["time"] = Coordinate((), np.array(float(about["time"])), {})
    return source


def _ranges(
    header: _Header, kind: int, cells: list[int], each: int, dtype: np.dtype
) -> Iterator[tuple[list[int], RawArray]]:
    """Each box of cells: its first indices, and its data."""
    boxes: list[tuple[list[int], list[int]]] = []
    for _ in range(header.take(1)[0] if kind == 3 else 1):
        first, last = [0] * len(cells), cells
        if kind == 3:
            first, last, _ = (
                [i - 1 for i in header.take(len(cells))],
                header.take(len(cells)),
                header.take(1),
            )
        if not all(0 <= a < b <= n for a, b, n in zip(first, last, cells, strict=True)):
            raise header.damaged("a range lies outside its grid")
        if (
            boxes
            and (np.maximum([a for a, _ in boxes], first) < np.minimum([b for _, b in boxes], last))
            .all(axis=1)
            .any()
        ):
            raise header.damaged("two ranges overlap")
        boxes.append((first, last))
        shape = [b - a for a, b in zip(first, last, strict=True)]
        yield (
            first,
            RawArray(
                header.path,
                header.skip(math.prod(shape) * each),
                (*shape, each // dtype.itemsize),
                dtype,
            ),
        )
    if sum(math.prod(np.subtract(b, a).tolist()) for a, b in boxes) != math.prod(cells):
        raise header.damaged("its ranges do not fill its grid")


def _modes(
    file: Opened, about: dict[str, Any], dim: int, numbers: int
) -> tuple[HostArray, list[str]]:
    """The degrees of each basis function along each axis, and what had to be assumed."""
    given = [file.request.modes[0] - 1] if file.request.modes else range(5)
    orders = [about["polyOrder"]] if "polyOrder" in about else given
    kinds = [about["basisType"]] if "basisType" in about else ["serendipity", "tensor"]
    found = [(p, kind, _basis(kind, p, dim)) for p in orders for kind in kinds if p in range(13)]
    fits = [fit for fit in found if fit[2] and numbers % len(fit[2]) == 0]
    if len(orders) > 1 or len(kinds) > 1:  # one component is the likeliest
        fits = [fit for fit in fits if len(fit[2]) == numbers] or fits * (len(orders) == 1)
    if not fits:
        cause = (
            "it stores no degree; give --degree"
            if len(orders) > 1
            else f"the {kinds[0]} basis of degree {orders[0]} is not supported with them"
        )
        raise Refusal(f"{file.path} is a Gkeyll field with {numbers} numbers a cell, and {cause}")
    order, kind, degrees = fits[0]
    return np.array(degrees), [f"{kind} basis of degree {order} assumed"] * (
        "basisType" not in about
    )


def _basis(kind: str, order: int, dim: int) -> list[tuple[int, ...]]:
    if kind in ("hybrid", "gkhybrid") and order == 1 and dim > 1:
        linear, axis = _basis("tensor", 1, dim), 1 if kind == "gkhybrid" else dim - 1
        return linear + [(*n[:axis], 2, *n[axis + 1 :]) for n in linear if not n[axis]]
    limits: dict[str, Any] = {
        "serendipity": lambda n: sum(k for k in n if k > 1),
        "tensor": max,
        "maximal-order": sum,
    }
    found = [
        n
        for n in itertools.product(range(order + 1), repeat=dim)
        if kind in limits and limits[kind](n) <= order
    ]
    return sorted(found, key=lambda n: (sum(n), max(n), n.count(0), n[::-1]))
