"""The tables that an engine runs: exact results, re-expanded locally and then rounded once."""

import math
import operator
from fractions import Fraction
from itertools import pairwise

import numpy as np

from psiac_exact._bases import Basis
from psiac_exact._cache import cached
from psiac_exact._convolution import boundary_shift, convolution_matrix
from psiac_exact._kernels import Kernel
from psiac_exact._rational import Matrix, inverse, matrix, product, substitution
from psiac_exact._reproduction import kernel_spline
from psiac_exact._stencil import interior_stencil

_HALF = Fraction(1, 2)


@cached
def boundary_table(
    kernel: Kernel, depths: tuple[Fraction, ...], degree: int, basis: Basis, side: str, parts: int
) -> Matrix:
    """Entry [part, cell, n, p] is the weight of t^p, with cells counted inwards from the end.

    `depths` are the cell edges' distances from that end, in units of H. t runs from -1 to 1 as the
    distance runs from `part` to `part` + 1. Rounding Q in the paper's powers of x - lambda would
    lose up to 900 times more.
    """
    inwards = 1 if side == "left" else -1
    kernel = kernel if side == "left" else kernel.mirror()
    shift = boundary_shift(kernel, 0, side)
    q = convolution_matrix(kernel, [inwards * s for s in depths[::inwards]], degree, shift, basis)
    size = kernel.moments + 1
    changes = [
        substitution(size, inwards * (part + _HALF) - shift, inwards * _HALF)
        for part in range(parts)
    ]
    local = product(q, np.hstack(changes), operator.truediv).astype(float)
    return np.moveaxis(local.reshape(-1, degree + 1, parts, size), 2, 0)[:, ::inwards]


@cached
def interior_table(kernel: Kernel, degree: int, basis: Basis, scale: Fraction) -> Matrix:
    """`interior_stencil`, rounded."""
    return interior_stencil(kernel, degree, basis, scale)[1].astype(float)


@cached
def kernel_table(kernel: Kernel, shift: Fraction) -> Matrix:
    """The kernel between each two distinct knots, in powers of t from -1 to 1."""
    spline, powers = kernel_spline(kernel, shift), range(kernel.degree + 1)
    return matrix(
        [spline((a + b) / 2 + shift, p) * ((b - a) / 2) ** p / math.factorial(p) for p in powers]
        for a, b in pairwise(sorted(set(kernel.knots)))
    ).astype(float)


@cached
def kernel_jumps(kernel: Kernel) -> Matrix:
    """Entry [i, m] is the jump of the m-th derivative at the i-th distinct knot."""
    terms, powers = kernel_spline(kernel).terms, range(kernel.degree + 1)
    jumps = matrix([terms.get((t, m), 0) for m in powers] for t in sorted(set(kernel.knots)))
    return jumps.astype(float)


@cached
def basis_change(old: Basis, new: Basis, degree: int) -> Matrix:
    """Coefficients in the old basis, times this, are those in the new one."""
    return product(old.monomials(degree), inverse(new.monomials(degree))).astype(float)
