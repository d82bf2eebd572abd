"""The transpose of a stencil, as another stencil, so that gradients run at the forward speed."""

import jax.numpy as jnp
import numpy as np

from psiac_jax._operators import Patch, Stencil, runs

# Patches are dense, so those of many nearby splits must not grow into one.
_LONGEST_PATCH = 64


def transposed(stencil: Stencil, cells: int) -> Stencil:
    """The weights may be traced: which block goes where follows from static data alone."""
    width, modes, q = stencil.weights.shape
    reach, offsets = width // 2, np.arange(width) - width // 2
    patched = np.concatenate([np.arange(patch.start, patch.stop) for patch in stencil.patches])
    reads = [patch.reads for patch in stencil.patches]
    special = np.concatenate([patched, (patched[:, None] + offsets).ravel() % cells, *reads])
    if not width:
        special = np.arange(cells)

    # Every (modes, q) block that leads from a special cell to an output: (source, target, block).
    regular = np.setdiff1d((special[:, None] + offsets) % cells, patched)[:, None]
    links = [np.broadcast_arrays(regular + offsets, regular, offsets + reach)]
    blocks = [stencil.weights]
    for patch in stencil.patches:
        shape = len(patch.reads), patch.stop - patch.start
        numbers = sum(map(len, blocks)) + np.arange(np.prod(shape)).reshape(shape)
        outputs = np.arange(patch.start, patch.stop)
        links.append(np.broadcast_arrays(np.array(patch.reads)[:, None], outputs, numbers))
        blocks.append(patch.weights.swapaxes(1, 2).reshape(-1, modes, q))
    source, target, number = np.concatenate([np.reshape(link, (3, -1)) for link in links], axis=1)
    pool = jnp.concatenate(blocks)

    patches = []
    for run in runs(special, np.unique(special)[::_LONGEST_PATCH]):
        mine = (source >= run[0]) & (source <= run[-1])
        targets, position = np.unique(target[mine], return_inverse=True)
        weights = jnp.zeros((targets.size, run.size, modes, q), pool.dtype)
        weights = weights.at[position, source[mine] - run[0]].add(pool[number[mine]])
        patches.append(Patch(weights.transpose(0, 3, 1, 2), tuple(targets.tolist()), int(run[0])))
    return Stencil(stencil.weights[::-1].swapaxes(1, 2), tuple(patches))
