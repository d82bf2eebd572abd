"""The reproduction matrix, its shift and scale lemmas, and the kernel's coefficients."""

from fractions import Fraction
from math import comb

import numpy as np

from psiac_exact._cache import cached
from psiac_exact._kernels import Kernel, spline_knots
from psiac_exact._rational import Matrix, Number, diagonal, inverse, matrix, product, rational
from psiac_exact._splines import Spline, bspline, combination


def reproduction_matrix(kernel: Kernel) -> Matrix:
    """M: entry [p, j] sums all monomials of degree p in the knots of B-spline j.

    It is the p-th moment of that unit-integral B-spline, times binomial(p + k + 1, p).
    """
    columns = []
    for knots in spline_knots(kernel):
        sums = [Fraction(1)] + [Fraction(0)] * kernel.moments
        for knot in knots:
            for p in range(1, len(sums)):
                sums[p] += knot * sums[p - 1]
        columns.append(sums)
    return matrix(columns).T


def shift_matrix(kernel: Kernel, shift: Number) -> Matrix:
    """P, with P[p, q] = binomial(p + k + 1, p - q) shift^(p - q): knots t + shift have P M."""
    xi, k, size = rational(shift, "shift"), kernel.degree, kernel.moments + 1
    return matrix(
        [comb(p + k + 1, p - q) * xi ** (p - q) if q <= p else 0 for q in range(size)]
        for p in range(size)
    )


def scale_matrix(kernel: Kernel, scale: Number) -> Matrix:
    """diag(scale^p): knots scale * t have this matrix times M."""
    h = _positive(scale)
    return diagonal([h**p for p in range(kernel.moments + 1)])


def coefficient_polynomials(kernel: Kernel) -> Matrix:
    """M^-1 diag((-1)^p binomial(p + k + 1, p)).

    Row j holds the coefficient of B-spline j over the knots h t + shift, in rising powers of
    shift / h.
    """
    return _coefficient_polynomials(kernel).copy()


@cached
def _coefficient_polynomials(kernel: Kernel) -> Matrix:
    return inverse(reproduction_matrix(kernel)) * shift_matrix(kernel, -1)[:, 0]


def kernel_coefficients(kernel: Kernel, shift: Number = 0, scale: Number = 1) -> Matrix:
    """The coefficients of the unit-integral B-splines over the knots scale * t + shift."""
    position = rational(shift, "shift") / _positive(scale)
    powers = matrix([position**p] for p in range(kernel.moments + 1))
    return np.ravel(product(_coefficient_polynomials(kernel), powers))


def kernel_spline(kernel: Kernel, shift: Fraction = Fraction(0)) -> Spline:
    """The kernel as a function, over the knots t + shift."""
    splines = [bspline([t + shift for t in knots]) for knots in spline_knots(kernel)]
    return combination(zip(kernel_coefficients(kernel, shift), splines, strict=True))


def _positive(scale: Number) -> Fraction:
    h = rational(scale, "scale")
    if h <= 0:
        raise ValueError(f"scale must be positive, got {scale}")
    return h
