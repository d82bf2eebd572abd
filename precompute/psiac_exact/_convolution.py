"""The matrices G and Q, which turn one-sided filtering into a dot product."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from psiac_exact._bases import Basis, as_basis
from psiac_exact._cache import cached
from psiac_exact._kernels import Kernel, spline_knots
from psiac_exact._rational import Matrix, Number, product, rational, rationals
from psiac_exact._reproduction import coefficient_polynomials
from psiac_exact._splines import bspline, cell_convolutions


def boundary_shift(kernel: Kernel, end: Number, side: str = "left") -> Fraction:
    """The lambda that puts the kernel's window against the `end` of a domain, in units of h.

    For the right side, pass the mirrored kernel.
    """
    if side not in ("left", "right"):
        raise ValueError(f"side must be 'left' or 'right', got {side!r}")
    return rational(end, "end") + kernel.knots[-1 if side == "left" else 0]


def inner_products(
    kernel: Kernel,
    breaks: Iterable[Number],
    degree: int,
    shift: Number,
    basis: Basis | str = "legendre",
) -> Matrix:
    """G: the integrals of phi_i(s) B_j(lambda - s), with lambda = `shift`.

    Rows run over the basis functions, cell after cell of `breaks`; cells outside the window
    [lambda - t_n, lambda - t_0] give zeros. Columns run from the kernel's last B-spline to its
    first, which is from left to right in s.
    """
    s, lam = rationals(breaks, "breaks"), rational(shift, "shift")
    for i in range(1, len(s)):
        if s[i] <= s[i - 1]:
            raise ValueError(f"breaks must increase: breaks[{i}] = {s[i]} after {s[i - 1]}")
    low, high = lam - kernel.knots[-1], lam - kernel.knots[0]
    if not s or s[0] > low or s[-1] < high:
        raise ValueError(f"at lambda = {lam} the breaks must cover the window [{low}, {high}]")
    to_basis = as_basis(basis).monomials(degree)
    g = np.full((len(s) - 1, degree + 1, kernel.moments + 1), Fraction(0), dtype=object)
    for column, knots in enumerate(reversed(spline_knots(kernel))):
        first, last = bisect_right(s, lam - knots[-1]) - 1, bisect_left(s, lam - knots[0])
        powers = cell_convolutions(bspline(knots), s[first : last + 1], degree, lam)
        g[first:last, :, column] = product(powers[:, :, 0], to_basis.T)
    return g.reshape(-1, kernel.moments + 1)


def convolution_matrix(
    kernel: Kernel,
    breaks: Iterable[Number],
    degree: int,
    shift: Number,
    basis: Basis | str = "legendre",
) -> Matrix:
    """Q = G A M^-1 diag((-1)^p binomial(p + k + 1, p)), where A reverses the order of columns.

    On the mesh h * breaks, the filtered value at x is u Q [(x / h - lambda)^p], for p = 0 to r.
    """
    s, lam = rationals(breaks, "breaks"), rational(shift, "shift")
    return _convolution_matrix(kernel, s, degree, lam, as_basis(basis)).copy()


@cached
def _convolution_matrix(
    kernel: Kernel, breaks: tuple[Fraction, ...], degree: int, shift: Fraction, basis: Basis
) -> Matrix:
    g = inner_products(kernel, breaks, degree, shift, basis)
    return product(g[:, ::-1], coefficient_polynomials(kernel))
