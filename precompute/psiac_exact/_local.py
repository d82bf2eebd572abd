"""The local scale: one spline on the mesh's own edges, made from the cell means."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import pairwise
from math import comb

import numpy as np
from numpy.polynomial.polynomial import polymul

from psiac_exact._kernels import MAX_DG_DEGREE
from psiac_exact._rational import Matrix, Number, inverse, matrix, rational, rationals, whole_number
from psiac_exact._splines import bspline


def local_degree(degree: int) -> int:
    """The spline's degree p. At 2d + 1, errors on irregular meshes are 10 to 100 times larger."""
    return 2 * degree + 3


def local_weights(
    breaks: Iterable[Number], degree: int, x: Number, periodic: bool = False
) -> Matrix:
    """The weight of each cell's mean in the value at x, for DG data of this degree.

    The spline has degree p = 2d + 3, and the `breaks` as knots, repeated at the ends. A B-spline's
    coefficient is the blossom, at its inner knots, of the polynomial that has the means of the
    p + 1 cells under it; near an end, of the nearest p + 1.
    """
    s, at = rationals(breaks, "breaks"), rational(x, "x")
    p, cells = local_degree(whole_number(degree, "degree", 0, MAX_DG_DEGREE)), len(s) - 1
    if any(b <= a for a, b in pairwise(s)) or cells < (1 if periodic else p + 1):
        raise ValueError(f"breaks must increase, and bound {p + 1} cells unless they are periodic")
    if not s[0] <= at <= s[-1]:
        raise ValueError(f"x = {at} is outside the breaks")
    if at == s[-1]:  # splines are evaluated from the right, so the mirror image serves
        return local_weights([-t for t in s[::-1]], degree, -at, periodic)[::-1]

    def edge(i: int) -> Fraction:
        return s[i % cells] + i // cells * (s[-1] - s[0]) if periodic else s[min(max(i, 0), cells)]

    weights, cell = matrix([[0] * cells])[0], bisect_right(s, at) - 1
    for j in range(cell - p, cell + 1):
        knots = [edge(j + i) for i in range(p + 2)]
        first = j if periodic else min(max(j, 0), cells - p - 1)
        coefficient = _blossoms(knots[1:-1]) @ inverse(
            _means([edge(first + i) for i in range(p + 2)])
        )
        value = bspline(knots)(at) * (knots[-1] - knots[0]) / (p + 1)
        np.add.at(weights, (first + np.arange(p + 1)) % cells, value * coefficient)
    return weights


def _blossoms(knots: Sequence[Fraction]) -> Matrix:
    """Of 1, x, ..., x^p: the mean of all products of m of the p knots."""
    sums = matrix([[1]])[0]
    for knot in knots:
        sums = polymul(sums, matrix([[knot, 1]])[0])
    return matrix([[total / comb(len(knots), m) for m, total in enumerate(sums[::-1])]])[0]


def _means(edges: Sequence[Fraction]) -> Matrix:
    """Entry [i, m] is the mean of x^m over cell i."""
    powers = range(1, len(edges))
    return matrix([(b**m - a**m) / (m * (b - a)) for m in powers] for a, b in pairwise(edges))
