"""The symmetric kernel's stencil on a uniform mesh."""

import math
from fractions import Fraction
from itertools import pairwise

import numpy as np

from psiac_exact._bases import Basis, as_basis
from psiac_exact._kernels import Kernel
from psiac_exact._rational import Matrix, Number, product, rational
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
        powers = cell_convolutions(spline, edges, degree, centre, size) * taylor
        pieces.append([product(to_basis, cell) for cell in powers])
    return breaks, np.array(pieces, dtype=object)
