"""Operators assembled from a filter's rows, on the host and in float64."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import leggauss

from psiac_exact import Basis
from psiac_jax._arrays import HostArray
from psiac_jax._engine.operators import Horner, Operator, Patch, Stencil, Windows, runs
from psiac_jax._geometry import Location, Pieces
from psiac_jax._weights.modal import dual_basis
from psiac_jax._weights.rows import Rows, widened
from psiac_jax._weights.weights import Weights

MAX_WEIGHTS = 2**30
# Rows made at a time: their intermediate arrays then stay in the cache.
_BATCH = 1024

# Maps a run of cells to one group of outputs each, with `reads` not yet wrapped around the period.
Recipe = Callable[[HostArray], Windows]


def at_points(weights: Weights, pieces: Callable[[], Pieces], at: Location, order: int) -> Operator:
    """The choice of form depends on the number of points alone, so new points never retrace."""
    zones, count = weights.zones, at.cell.size
    if count > 128 and zones.mesh.is_uniform and order < weights.order:
        # A segment of the least length has an interior of one point, which no piece can hold.
        roomy = not zones.bounded or int(zones.counts.min()) > sum(zones.seams) * zones.ratio
        if roomy and 4 * count >= pieces().count:
            coefficients = piecewise_polynomial(weights, pieces(), order)
            assert isinstance(coefficients, Stencil)
            return Horner(coefficients, *pieces().find(at), weights.order - order)
    return windows_at(weights, at, order)


def windows_at(weights: Weights, at: Location, order: int) -> Windows:
    _check_size(weights, at.cell.size)
    if at.xp is not np:
        rows = weights.rows(at.xp, at.cell, at.xi, order)
        return _joined(weights, [_one_each(rows)])
    batches = _batches(at.cell.size, _BATCH)
    return _joined(
        weights, [_one_each(weights.rows(np, at.cell[i], at.xi[i], order)) for i in batches]
    )


def on_cells(weights: Weights, nodes: HostArray, order: int) -> Operator:
    def recipe(cells: HostArray) -> Windows:
        rows = weights.rows(np, np.repeat(cells, nodes.size), np.tile(nodes, cells.size), order)
        return _side_by_side(_one_each(rows), nodes.size)

    return _per_cell(weights, recipe, nodes.size)


def piecewise_polynomial(weights: Weights, pieces: Pieces, order: int) -> Operator:
    """A derivative's coefficients on each piece: its Taylor series about the piece's centre."""
    size = weights.order - order

    def taylor(piece: HostArray) -> Windows:
        parts = pieces.intervals(np, piece)
        half = pieces.half_widths(np, parts)[:, None, None]
        terms = [weights.rows(np, parts.cell, parts.centre, order + p) for p in range(size)]
        scaled = [rows.weights * half**p / math.factorial(p) for p, rows in enumerate(terms)]
        return Windows(terms[0].reads, np.stack(scaled, axis=-1))

    if not pieces.mesh.is_uniform:
        _check_size(weights, pieces.count * size)
        numbers = np.arange(pieces.count)
        return _joined(weights, [taylor(numbers[part]) for part in _batches(pieces.count, _BATCH)])
    each = pieces.count // pieces.mesh.cells
    return _per_cell(
        weights, lambda cells: _side_by_side(taylor(pieces.of_cells(cells)), each), each * size
    )


def projection(weights: Weights, pieces: Pieces, basis: Basis) -> Operator:
    """The L2 projection back onto the DG space, by a Gauss rule that is exact on every piece."""
    degree = weights.modes - 1
    nodes, gauss_weights = leggauss((weights.order + degree + 1) // 2)

    def recipe(cells: HostArray) -> Windows:
        parts = pieces.intervals(np, pieces.of_cells(cells))
        xi = parts.centre[:, None] + parts.radius[:, None] * nodes
        dual = dual_basis(basis, degree, xi) * (parts.radius[:, None] * gauss_weights)[..., None]
        cell = np.repeat(parts.cell, nodes.size)
        rows = weights.rows(np, cell, xi.ravel(), 0)
        terms = Windows(rows.reads, rows.weights[..., None] * dual.reshape(xi.size, 1, 1, -1))
        return _merge(terms, cell - cells[0], np.zeros_like(cell))

    return _per_cell(weights, recipe, weights.modes, rows_per_cell=8 * nodes.size)


def _per_cell(weights: Weights, recipe: Recipe, outputs: int, rows_per_cell: int = 0) -> Operator:
    if not weights.zones.mesh.is_uniform:
        numbers = np.arange(weights.zones.mesh.cells)
        _check_size(weights, numbers.size * outputs)
        batches = _batches(numbers.size, -(-_BATCH // (rows_per_cell or outputs)))
        parts = [recipe(numbers[part]) for part in batches]
        reach = np.abs(
            np.concatenate([p.reads[:, [0, -1]] for p in parts]) - numbers[:, None]
        ).max()
        return dataclasses.replace(_joined(weights, parts), reach=int(reach))
    cells, patches = weights.zones.mesh.cells, []
    for run in _irregular_runs(weights):
        block = _side_by_side(recipe(run), run.size)
        reads = tuple((block.reads[0] % cells).tolist())
        shape = (len(reads), weights.modes, run.size, outputs)
        patches.append(Patch(block.weights.reshape(shape), reads, int(run[0])))
    regular = [left.stop for left, right in pairwise(patches) if left.stop < right.start]
    if not regular:
        return Stencil(np.zeros((0, weights.modes, outputs)), tuple(patches))
    return Stencil(recipe(np.array(regular[:1])).weights[0], tuple(patches))


def _irregular_runs(weights: Weights) -> list[HostArray]:
    """The cells that the stencil cannot serve. No run crosses a split."""
    zones, reach = weights.zones, weights.interior.width // 2
    near = [np.arange(-reach, reach)]
    if zones.bounded:
        left, right = (math.ceil((seam + zones.blend) * zones.ratio) for seam in zones.seams)
        near += [np.arange(start - right, start + left) for start in zones.starts]
    return runs(np.concatenate(near) % zones.mesh.cells, zones.starts)


def _side_by_side(groups: Windows, size: int) -> Windows:
    """Joins every `size` consecutive groups into one."""
    owner, slot = np.divmod(np.arange(len(groups.reads)), size)
    return _merge(groups, owner, slot)


def _merge(groups: Windows, owner: HostArray, slot: HostArray) -> Windows:
    """Adds group i into the block `slot[i]` of the outputs of group `owner[i]`; owners ascend."""
    firsts = np.flatnonzero(np.diff(owner, prepend=-1))
    low = np.minimum.reduceat(groups.reads.min(axis=1), firsts)
    high = np.maximum.reduceat(groups.reads.max(axis=1), firsts)
    width, slots, (modes, q) = (high - low).max() + 1, slot.max() + 1, groups.weights.shape[2:]
    target = ((owner * width - low[owner])[:, None] + groups.reads) * slots + slot[:, None]
    columns = groups.weights.reshape(target.size, -1).T
    sums = np.array([np.bincount(target.ravel(), c, low.size * width * slots) for c in columns])
    merged = sums.reshape(modes, q, low.size, width, slots).transpose(2, 3, 0, 4, 1)
    reads = np.minimum(low[:, None] + np.arange(width), high[:, None])
    return Windows(reads, merged.reshape(low.size, width, modes, slots * q))


def _one_each(rows: Rows) -> Windows:
    return Windows(rows.reads, rows.weights[..., None])


def _joined(weights: Weights, parts: list[Windows]) -> Windows:
    """One operator from its parts, with the cells wrapped around the period."""
    reads, values = parts[0].reads, parts[0].weights
    if len(parts) > 1:
        width = max(part.reads.shape[1] for part in parts)
        rows = [widened(np, Rows(part.reads, part.weights), width) for part in parts]
        reads, values = map(np.concatenate, zip(*rows, strict=True))
    return Windows((reads % weights.zones.mesh.cells).astype(np.int32), values)


def _batches(count: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, max(count, 1), size))


def _check_size(weights: Weights, outputs: int) -> None:
    if (size := outputs * weights.width * weights.modes) > MAX_WEIGHTS:
        raise ValueError(
            f"{outputs} values over windows of {weights.width} cells need {size:.2g} weights, past "
            f"the limit of {MAX_WEIGHTS:.2g}; ask for fewer points at a time, or a smaller scale"
        )
