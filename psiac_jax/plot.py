"""Pictures of a kernel, of a field before and after filtering, and of its pointwise errors.

Each function draws on the Matplotlib axes `ax`, or on a new figure, and returns the axes.
"""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander

from psiac_exact import Kernel
from psiac_exact.internal import kernel_table, rational
from psiac_jax._arrays import HostArray
from psiac_jax._extras import require
from psiac_jax._filters import Filter, TensorFilter, axes_of, spec_of
from psiac_jax._geometry import locate, midpoints

__all__ = ["errors", "field", "field_2d", "kernel"]

_RAW, _FILTERED = "#D55E00", "#0072B2"


def kernel(kernel: Kernel, position: float | None = None, ax: Any = None, **style: Any) -> Any:
    """The kernel over its own knots, or as the left kernel at x = a + `position` H."""
    shift = Fraction(0) if position is None else rational(position, "position") - kernel.knots[-1]
    knots = np.array(sorted(set(kernel.knots)), dtype=float) + float(shift)
    t = np.linspace(-1, 1, 33)
    values = kernel_table(kernel, shift) @ polyvander(t, kernel.degree).T
    z = knots[:-1, None] + np.diff(knots)[:, None] * (t + 1) / 2
    ax = _axes(ax)
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.plot(z.ravel(), values.ravel(), **style)
    ax.set(xlabel="(x - s) / H", ylabel="kernel")
    return ax


def field(filt: Filter, u: Any, ax: Any = None) -> Any:
    """One field, of shape (cells, degree+1), before and after."""
    u, nodes = _one_field(filt, u), np.linspace(-1, 1, _count(filt))
    x, raw = filt.mesh.points(nodes), u @ _basis_values(filt, nodes)
    filtered = np.asarray(filt.on_cells(nodes)(u))
    ax = _axes(ax)
    ax.plot(_gaps(x), _gaps(raw), color=_RAW, linewidth=2.4, label="DG")
    ax.plot(_gaps(x), _gaps(filtered), color=_FILTERED, linewidth=1.2, label="filtered")
    ax.set(xlabel="x", ylabel="u")
    _finish(ax, filt)
    return ax


def errors(filt: Filter, u: Any, exact: Any, ax: Any = None, *, x: Any = None) -> Any:
    """The distance of one field from the truth, before and after, on a logarithmic scale.

    `exact` is a function of position, or else the true values at the points `x`.
    """
    if x is None and not callable(exact):
        raise ValueError("true values need their positions: give x, or a function as exact")
    x = filt.mesh.points(midpoints(_count(filt))).ravel() if x is None else np.ravel(x)
    u, at = _one_field(filt, u), locate(filt.mesh, x)
    raw, filtered = (u[at.cell] * _basis_values(filt, at.xi).T).sum(axis=1), np.asarray(filt(u, x))
    ax, truth = _axes(ax), np.ravel(exact(x) if callable(exact) else exact)
    for values, color, label in (raw, _RAW, "DG"), (filtered, _FILTERED, "filtered"):
        ax.semilogy(x, abs(values - truth), color=color, linewidth=1, label=label)
    ax.set(xlabel="x", ylabel="error")
    _finish(ax, filt)
    return ax


def field_2d(filt: TensorFilter, u: Any, axes: Any = None) -> Any:
    """One 2D field before and after, and the change, on three `axes`."""
    if len(filt.filters) != 2:
        raise ValueError("only 2D fields can be drawn; for 3D, write a .vtu file for ParaView")
    u, grids = _one_field(filt, u), [midpoints(max(512 // f.mesh.cells, 1)) for f in filt.filters]
    bases = [_basis_values(f, nodes) for f, nodes in zip(filt.filters, grids, strict=True)]
    raw = np.einsum("ijmn,mp,nq->ijpq", u, *bases, optimize=True)
    filtered = np.asarray(filt.on_cells(grids)(u))
    x, y = (
        np.append(f.mesh.points(nodes - 1 / nodes.size), f.mesh.domain[1])
        for f, nodes in zip(filt.filters, grids, strict=True)
    )
    if axes is None:
        pyplot = require("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(1, 3, figsize=(13, 3.8), layout="constrained")[1]
    same = {"vmin": np.nanmin(raw), "vmax": np.nanmax(raw)}
    centred = {"cmap": "RdBu_r", "norm": require("matplotlib.colors", "plot").CenteredNorm()}
    panels = (
        ("DG", raw, same),
        ("filtered", filtered, same),
        ("filtered - DG", filtered - raw, centred),
    )
    for ax, (title, values, style) in zip(axes, panels, strict=True):
        image = values.transpose(1, 3, 0, 2).reshape(y.size - 1, x.size - 1)
        ax.figure.colorbar(ax.pcolormesh(x, y, image, rasterized=True, **style), ax=ax)
        ax.set(title=title, xlabel="x", ylabel="y")
    return axes


def _axes(ax: Any) -> Any:
    return ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _count(filt: Filter) -> int:
    return int(np.clip(2000 // filt.mesh.cells, 2, 24))


def _one_field(filt: Filter | TensorFilter, u: Any) -> HostArray:
    u = np.asarray(spec_of(filt).check(u))
    if u.shape != spec_of(filt).shape or u.dtype.kind == "c":
        raise ValueError(
            f"a plot shows one real field of shape {spec_of(filt).shape}, got {u.dtype} {u.shape}"
        )
    return u


def _basis_values(filt: Filter, nodes: HostArray) -> HostArray:
    return filt.basis.monomials(filt.degree).astype(float) @ polyvander(nodes, filt.degree).T


def _gaps(values: HostArray) -> HostArray:
    """One line with a break after every cell."""
    return np.pad(values, [(0, 0), (0, 1)], constant_values=np.nan).ravel()


def _finish(ax: Any, filt: Filter) -> None:
    """Dotted lines mark the seams between one-sided and symmetric filtering."""
    for x in axes_of(filt)[0].zones.seam_positions():
        ax.axvline(x, color="0.5", linestyle=":")
    ax.set_xlim(filt.mesh.domain)
    ax.legend()
