"""Other ways to apply a plan's weights, each as fast as we could make it."""

import numba
import numpy as np
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view


def mend_ends(stencil, u, out):
    for patch in stencil.patches:
        window = u[:, patch.reads[0] : patch.reads[-1] + 1]
        out[:, patch.start : patch.stop] = np.tensordot(window, patch.weights, 2)
    return out


@numba.njit(parallel=True, fastmath=True)
def _numba_interior(u, weights, out):
    """Degree 3 at 6 points. With cells last, the loop over them fills whole vectors."""
    fields, cells, _ = u.shape
    for block in numba.prange((fields + 15) // 16):
        modes, values = np.empty((4, cells)), np.empty((6, cells))
        for field in range(16 * block, min(16 * block + 16, fields)):
            for cell in range(cells):
                for m in range(4):
                    modes[m, cell] = u[field, cell, m]
            values[:] = 0
            for m in range(4):
                row = modes[m]
                for q in range(0, 6, 2):
                    first, second = values[q], values[q + 1]
                    a, b = _eleven(weights[:, m, q]), _eleven(weights[:, m, q + 1])
                    for cell in range(cells - 10):
                        s, t = first[cell], second[cell]
                        for w in range(11):
                            s += a[w] * row[cell + w]
                            t += b[w] * row[cell + w]
                        first[cell], second[cell] = s, t
            for cell in range(cells - 10):
                for q in range(6):
                    out[field, cell + 5, q] = values[q, cell]


@numba.njit(inline="always")
def _eleven(w):
    """As a tuple, the weights stay in registers."""
    return w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7], w[8], w[9], w[10]


def numba_stencil(stencil, u, out):
    _numba_interior(u, stencil.weights, out)
    return mend_ends(stencil, u, out)


def blas_stencil(stencil, u, group=6):
    """Chunks of fields, with `group` cells to a row of the matrix product."""
    (fields, cells, modes), (width, _, q) = u.shape, stencil.weights.shape
    assert (cells - width + 1) % group == 0
    shifted = [np.pad(stencil.weights, [(i, group - 1 - i), (0, 0), (0, 0)]) for i in range(group)]
    matrix, out = (
        np.concatenate(shifted, axis=2).reshape(-1, group * q),
        np.empty((fields, cells, q)),
    )
    windows = sliding_window_view(u.reshape(fields, -1), len(matrix), axis=1)[:, :: group * modes]
    for start in range(0, fields, 8):
        rows = windows[start : start + 8]
        product = rows.reshape(-1, len(matrix)) @ matrix
        out[start : start + 8, width // 2 : -(width // 2)] = product.reshape(len(rows), -1, q)
    return mend_ends(stencil, u, out)


def csr_matrix(windows, cells):
    """The same weights, without the zeros that pad them."""
    groups, width, modes, q = windows.weights.shape
    columns = (windows.reads[:, None, :, None] * modes + np.arange(modes, dtype=np.int32)).repeat(
        q, 1
    )
    starts = np.arange(groups * q + 1, dtype=np.int32) * width * modes
    weights = windows.weights.transpose(0, 3, 1, 2).flatten()
    matrix = scipy.sparse.csr_array((weights, columns.ravel(), starts), (groups * q, cells * modes))
    matrix.eliminate_zeros()
    return matrix
