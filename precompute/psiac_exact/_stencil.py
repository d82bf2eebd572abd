"""The symmetric kernel's stencil on a uniform mesh."""

import math
from bisect import bisect
from fractions import Fraction
from itertools import groupby, pairwise
from operator import itemgetter

import numpy as np

from psiac_exact._bases import Basis, as_basis
from psiac_exact._kernels import Kernel
from psiac_exact._rational import Matrix, Number, matrix, product, rational
from psiac_exact._reproduction import kernel_spline
from psiac_exact._splines import cell_convolutions


def centred(kernel: Kernel) -> Kernel:
    """The kernel moved to the origin, about which it must then be its own mirror image."""
    middle = (kernel.knots[0] + kernel.knots[-1]) / 2
    moved = Kernel([t - middle for t in kernel.knots], kernel.degree, kernel.indices)
    if moved != moved.mirror():
        raise ValueError(
            f"the interior kernel must be symmetric in its knots and indices, got {kernel}; "
            "Kernel.symmetric(moments, degree) makes one"
        )
    return moved


def stencil_breaks(kernel: Kernel, scale: Fraction) -> list[Fraction]:
    """Where the filtered field changes polynomial within the reference cell, with both ends."""
    return sorted({2 * (t * scale % 1) - 1 for t in kernel.knots} | {Fraction(-1), Fraction(1)})


def interior_stencil(
    kernel: Kernel, degree: int, basis: Basis | str = "legendre", scale: Number = 1
) -> tuple[list[Fraction], Matrix]:
    """The filtered field in one cell of a uniform mesh, with H = `scale` cell widths.

    Returns `breaks` in [-1, 1] and `stencil[piece, cell, n, p]`: the weight of t^p for basis
    function n, where t runs from -1 to 1 between two breaks. The evaluated cell is the middle one.
    """
    kernel, ratio = centred(kernel), rational(scale, "scale")
    if ratio <= 0:
        raise ValueError(f"scale must be positive, got {scale}")
    to_basis = as_basis(basis).monomials(degree)
    spline = kernel_spline(kernel)
    reach = math.ceil(kernel.knots[-1] * ratio)
    edges = [(i - Fraction(1, 2)) / ratio for i in range(-reach, reach + 2)]
    breaks, size = stencil_breaks(kernel, ratio), kernel.degree + degree + 2
    pieces = []
    for low, high in pairwise(breaks):
        centre, radius = (low + high) / (4 * ratio), (high - low) / (4 * ratio)
        taylor = np.array([radius**p / math.factorial(p) for p in range(size)], dtype=object)
        # Between two knots, a cell's weights are polynomials of degree k in its number.
        spans = pairwise(bisect(kernel.knots, centre - edge) for edge in edges)
        cells = []
        for _, run in groupby(enumerate(spans), itemgetter(1)):
            (first, _), *rest = run
            known = edges[first : first + min(len(rest), kernel.degree) + 2]
            powers = cell_convolutions(spline, known, degree, centre, size) * taylor
            cells.append(
                _continued(np.array([product(to_basis, p) for p in powers]), len(rest) + 1)
            )
        pieces.append(np.concatenate(cells))
    return breaks, np.array(pieces, dtype=object)


def _continued(values: Matrix, count: int) -> Matrix:
    """The polynomials through `values` at 0, 1, 2, ..., at the first `count` whole numbers."""
    orders = range(len(values))
    differences = np.array([np.diff(values, m, axis=0)[0].ravel() for m in orders])
    binomials = matrix([math.comb(i, m) for m in orders] for i in range(count))
    return product(binomials, differences).reshape(count, *values.shape[1:])
