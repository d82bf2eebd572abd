"""Splines as sums of truncated powers, a form that exact arithmetic makes safe."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import factorial

from psiac_exact._rational import Matrix, matrix


@dataclass(frozen=True)
class Spline:
    """The sum of c (z - t)_+^m / m! over `terms[t, m] = c`; c is the m-th derivative's jump."""

    terms: dict[tuple[Fraction, int], Fraction]

    def __call__(self, z: Fraction, derivative: int = 0) -> Fraction:
        """The value from the right. A negative `derivative` integrates from minus infinity."""
        return sum(
            (
                jump * (z - knot) ** (power - derivative) / factorial(power - derivative)
                for (knot, power), jump in self.terms.items()
                if power >= derivative and z >= knot
            ),
            Fraction(0),
        )


def combination(parts: Iterable[tuple[Fraction, Spline]]) -> Spline:
    terms: dict[tuple[Fraction, int], Fraction] = defaultdict(Fraction)
    for factor, spline in parts:
        for key, jump in spline.terms.items():
            terms[key] += factor * jump
    return Spline(dict(terms))


def bspline(knots: Sequence[Fraction]) -> Spline:
    """The B-spline of unit integral, B(z) = (-1)^(k+1) (k+1) [t_0, ..., t_(k+1)] (z - .)_+^k."""
    k = len(knots) - 2
    scale = Fraction((-1) ** (k + 1) * factorial(k + 1))
    table = [Spline({(knot, k): scale}) for knot in knots]
    for order in range(1, k + 2):
        for i in range(k + 2 - order):
            if gap := knots[i + order] - knots[i]:
                table[i] = combination([(1 / gap, table[i + 1]), (-1 / gap, table[i])])
            else:
                table[i] = Spline({(knots[i], k - order): scale * (-1) ** order / factorial(order)})
    return table[0]


def cell_convolutions(
    spline: Spline, breaks: Sequence[Fraction], degree: int, x: Fraction, derivatives: int = 1
) -> Matrix:
    """Entry [i, n, l] is the l-th derivative in x of the integral of spline(x - s) e^n over cell i.

    e runs from -1 to 1 across the cell. Integration by parts leaves only the spline's
    antiderivatives at the two edges.
    """
    at_edge = [{j: spline(x - s, j) for j in range(-degree - 1, derivatives - 1)} for s in breaks]
    rows = []
    for i in range(len(breaks) - 1):
        left, right, stretch = at_edge[i], at_edge[i + 1], 2 / (breaks[i + 1] - breaks[i])
        for n in range(degree + 1):
            slopes = [stretch**p * (factorial(n) // factorial(n - p)) for p in range(n + 1)]
            rows.append(
                [
                    sum(
                        slope * ((-1) ** (n - p) * left[order - p - 1] - right[order - p - 1])
                        for p, slope in enumerate(slopes)
                    )
                    for order in range(derivatives)
                ]
            )
    return matrix(rows).reshape(len(breaks) - 1, degree + 1, derivatives)
