"""Transposed operators, so that gradients run near the forward speed."""

import jax
import jax.numpy as jnp
import numpy as np

from psiac_jax._engine.operators import Horner, Patch, Stencil, runs

# Patches are dense, so those of many nearby splits must not grow into one.
_LONGEST_PATCH = 64


def transposed(stencil: Stencil, cells: int) -> Stencil:
    """Another stencil. The weights may be traced: where each block goes is static."""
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


def piece_moments(operator: Horner, g: jax.Array, cells: int) -> jax.Array:
    """The transpose of Horner's rule: sums of g t^p on each piece, as (..., cells, outputs).

    One scatter of whole rows for a block of fields; JAX's own is one for each power (2.5x).
    """
    shape, batch = operator.coefficients.outputs(cells), g.shape[:-1]
    ones = jnp.ones_like(operator.t)
    powers = jnp.cumprod(jnp.stack([ones] + [operator.t] * (operator.order - 1), axis=1), axis=1)

    def one_field(values: jax.Array) -> jax.Array:
        rows = jnp.zeros((shape[0] * shape[1] // operator.order, operator.order), g.dtype)
        return rows.at[operator.piece].add(values[:, None] * powers, wrap_negative_indices=False)

    block = 2**19 // powers.size
    sums = jax.lax.map(
        one_field, g.reshape(-1, g.shape[-1]), batch_size=block if block > 1 else None
    )
    return sums.reshape(batch + shape)
