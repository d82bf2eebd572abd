"""What a reader gets, and what it gives."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial.legendre import Legendre, leggauss

from psiac_jax._arrays import HostArray
from psiac_jax._files.formats import hdf5
from psiac_jax._files.source import Refusal, Request

# By dimension: from a box's corners in VTK's order to those with the first axis fastest, and back.
VTK_BOX = {2: [0, 1, 3, 2], 3: [0, 1, 3, 2, 4, 5, 7, 6]}


@dataclass
class Opened:
    path: Path
    head: bytes  # its first bytes
    hdf5: Any  # the open file, if it is HDF5
    request: Request
    stack: ExitStack  # closes whatever a reader opens

    def mesh_path(self, *names: str) -> Path:
        """The one that was given, or the first of these names beside the file or a folder above."""
        folders = self.path.parent, self.path.absolute().parent.parent
        places = [
            folder / part
            for name in names
            for folder in folders
            for part in (name, Path(name).name)
        ]
        for place in [self.request.mesh] if self.request.mesh else places:
            if place.is_file():
                return place
        wanted = self.request.mesh or " or ".join(names[:3]) or "file"
        raise Refusal(
            f"{self.path} needs its mesh, {wanted}, which is not found; give it with --mesh FILE"
        )

    def open_mesh(self, path: Path) -> Any:
        if not hdf5.has_signature(path):
            raise self.other_run(path, "it is no HDF5 file")
        try:
            return self.stack.enter_context(hdf5.opened(path))
        except OSError as error:
            raise Refusal(f"the mesh {path} is damaged: {error}") from error

    def other_run(self, mesh: Path, why: str) -> Refusal:
        return Refusal(
            f"{mesh} is not the mesh of {self.path}: {why}; give the right one with --mesh FILE"
        )


@dataclass
class Elements:
    """Straight-sided elements in any order, each with values at the same reference nodes."""

    solver: str
    count: int
    # (elements, corners, dim). A box's corners run with its first axis fastest.
    corners: Callable[[slice], HostArray]
    nodes: (
        HostArray  # (K, dim), on [-1, 1]^dim, or on the simplex whose first corner is -1, ..., -1
    )
    names: Sequence[str]
    values: Callable[[Sequence[int], slice], HostArray]  # (variables, elements, K)
    dtype: np.dtype
    time: float | None = None
    periods: Sequence[HostArray] | None = None  # a vector along each periodic direction, if stored
    subcells: HostArray | None = None  # the elements that hold finite volumes
    linked: tuple[Path, ...] = ()
    assumed: tuple[str, ...] = ()
    nodes_guessed: bool = False
    placed: bool = True  # whether the corners are true positions, or give only the order


def line_nodes(family: str, count: int) -> HostArray:
    if family == "gauss" or count == 1:
        return leggauss(count)[0]
    if family == "lobatto":
        return np.r_[-1, Legendre.basis(count - 1).deriv().roots().real, 1]
    return np.linspace(-1, 1, count)


def tensor_nodes(*lines: HostArray) -> HostArray:
    """All combinations, with the first axis fastest."""
    return np.stack(np.meshgrid(*lines[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, len(lines))


def box_corners(low: HostArray, high: HostArray) -> HostArray:
    upper = tensor_nodes(*[np.array([False, True])] * low.shape[1])
    return np.where(upper, high[:, None], low[:, None])


def corner_shares(nodes: HostArray, corners: int) -> HostArray:
    """(K, corners): a node's position is this mix of the corners'."""
    dim, share = nodes.shape[1], (nodes + 1) / 2
    if corners == 2**dim:
        return np.where(
            tensor_nodes(*[np.array([False, True])] * dim), share[:, None], 1 - share[:, None]
        ).prod(-1)
    return np.c_[1 - share.sum(axis=1), share]


def check_straight(
    path: Path, points: HostArray, corners: HostArray, nodes: HostArray, first: int = 0
) -> None:
    """That these points, (elements, K, dim), lie where straight sides would put the nodes."""
    astray = np.abs(corner_shares(nodes, corners.shape[1]) @ corners - points).max(axis=(1, 2))
    rounding = 8 * np.finfo(points.dtype).eps * np.abs(corners).max()
    if (curved := ~(astray <= 1e-5 * np.ptp(corners, axis=1).max(axis=1) + rounding)).any():
        raise Refusal(
            f"{path} has a curved mesh, which is not supported: see element"
            f" {first + curved.argmax()}"
        )


def blocks(count: int, size: int = 2**16) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def chosen(path: Path, names: Sequence[str], var: str | None) -> list[int]:
    """The variables that --var lists. A vector's name stands for all of its components."""
    found = []
    for name in names if var is None else [var] if var in names else map(str.strip, var.split(",")):
        matches = [i for i, own in enumerate(names) if own == name] or [
            i for i, own in enumerate(names) if own.rpartition("_")[0] == name
        ]
        if not matches:
            raise Refusal(f"{path} has no variable {name!r}; it has {', '.join(names)}")
        found += matches
    return list(dict.fromkeys(found))
