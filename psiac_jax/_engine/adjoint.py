"""Transposed operators, so that gradients run near the forward speed."""

from collections import defaultdict

import jax.numpy as jnp
import numpy as np

from psiac_jax._arrays import HostArray
from psiac_jax._engine.operators import Operator, Patch, Stencil

# Patches are dense, so those of many nearby splits must not grow into one.
_LONGEST_PATCH = 64
# Past this many cells, the patches of a transposed stencil would be too large.
_WIDEST = 256


def has_transposed_stencil(operator: Operator) -> bool:
    return isinstance(operator, Stencil) and all(
        p.spread is None and len(p.weights) <= _WIDEST for p in operator.patches
    )


def transposed(stencil: Stencil, cells: int) -> Stencil:
    """Another stencil. The weights may be traced: where each block goes is static."""
    _, modes, q = stencil.weights.shape
    mirrored = stencil.weights[::-1].swapaxes(1, 2)
    factors = stencil.factors and (
        stencil.factors[0][::-1],
        stencil.factors[1][::-1].swapaxes(1, 2),
    )
    if not stencil.patches:
        return Stencil(mirrored, (), factors)
    blocks = [patch.weights.swapaxes(1, 2).reshape(-1, modes, q) for patch in stencil.patches]
    pool = jnp.concatenate([stencil.weights, *blocks, jnp.zeros((1, modes, q), mirrored.dtype)])
    patches = []
    for (back, shape, table), starts in _transposed_runs(stencil, cells).items():
        numbers = np.frombuffer(table, np.int32).reshape(shape)
        patches.append(Patch(pool[numbers].transpose(0, 3, 1, 2), tuple(starts), back))
    return Stencil(mirrored, tuple(patches), factors)


def _transposed_runs(stencil: Stencil, cells: int) -> dict[tuple, list[int]]:
    """The starts of the runs that have the same table of blocks, by (back, shape, table)."""
    special, (source, step, number) = _links(stencil, cells)
    alike = defaultdict(list)
    for stretch in np.split(special, np.flatnonzero(np.diff(special) > 1) + 1):
        for run in np.array_split(stretch, -(-stretch.size // _LONGEST_PATCH)):
            mine = slice(*np.searchsorted(source, [run[0], run[-1] + 1]))
            column = source[mine] - run[0]
            row = column + step[mine]
            table = np.full((np.ptp(row) + 1, run.size), -1, np.int32)
            table[row - row.min(), column] = number[mine]
            alike[-int(row.min()), table.shape, table.tobytes()].append(int(run[0]))
    return alike


def _links(stencil: Stencil, cells: int) -> tuple[HostArray, HostArray]:
    """The cells that a patch affects, and every (modes, q) block that leads from one to an output.

    A link is (source cell, steps from there to the output's cell, number of the block).
    """
    count = len(stencil.weights)
    offsets = np.arange(count) - count // 2
    patched = np.concatenate([patch.writes().ravel() for patch in stencil.patches])
    reads = [patch.reads(cells).ravel() for patch in stencil.patches]
    special = np.unique(np.r_[patched, (patched[:, None] + offsets).ravel() % cells, *reads])
    regular = np.setdiff1d((special[:, None] + offsets) % cells, patched)[:, None]
    links = [np.broadcast_arrays((regular + offsets) % cells, -offsets, np.arange(count))]
    for patch in stencil.patches:
        read, written = np.indices((len(patch.weights), patch.size))
        sources, steps = patch.reads(cells)[..., None], written - read + patch.back
        links.append(np.broadcast_arrays(sources, steps, count + read * patch.size + written))
        count += read.size
    table = np.concatenate([np.reshape(link, (3, -1)) for link in links], axis=1)
    return special, table[:, np.argsort(table[0], kind="stable")]
