"""SIAC filtering straight from its definition, in fractions, sharing no code with the product.

At each point: B-splines by their recurrence, a moment system solved afresh, and the convolution
integrated between breaks.
"""

from fractions import Fraction as F
from functools import cache
from itertools import pairwise
from math import comb

import numpy as np
from numpy.polynomial import polynomial as P
from sympy import QQ
from sympy.polys.matrices import DomainMatrix

BOUNDARIES = ["rs", "srv", "rlkv", "multiknot", "np0"]


def poly(*coefficients):
    return np.array([F(c) for c in coefficients], dtype=object)


def integral(p, low, high):
    return sum(c * (high ** (i + 1) - low ** (i + 1)) / (i + 1) for i, c in enumerate(p))


def composed(p, inner):
    result = poly(0)
    for c in p[::-1]:
        result = P.polyadd(P.polymul(result, inner), poly(c))
    return result


def legendre(n):
    series = poly(*[comb(n, k) * comb(n + k, k) for k in range(n + 1)])
    return composed(series, poly(F(-1, 2), F(1, 2)))


@cache
def bspline_piece(knots, low, high):
    """The unit-integral B-spline on an interval between two of its knots, or outside them."""
    k, span = len(knots) - 2, knots[-1] - knots[0]
    if low < knots[0] or high > knots[-1]:
        return poly(0)
    if k == 0:
        return poly(1 / span)
    rising = P.polymul(poly(-knots[0], 1), bspline_piece(knots[:-1], low, high))
    falling = P.polymul(poly(knots[-1], -1), bspline_piece(knots[1:], low, high))
    return P.polyadd(rising, falling) * F(k + 1, k) / span


def left_kernel(name, d):
    """(knots, degree, indices), as the papers list them."""
    mu = F(5 * d + 1 if name == "srv" else 3 * d + 1, 2)
    knots = [-mu + i for i in range(int(2 * mu) + 1)]
    if name == "rlkv":
        return tuple(knots + [mu] * d), d, (*range(2 * d + 1), 3 * d)
    if name == "multiknot":
        knots = [*knots[:-2], mu - 1, mu - 1, mu, mu]
    k = {"multiknot": 1, "np0": 0}.get(name, d)
    return tuple(knots), k, tuple(range(len(knots) - k - 1))


def mirrored(kernel):
    knots, k, indices = kernel
    return tuple(-t for t in knots[::-1]), k, tuple(len(knots) - k - 2 - j for j in indices[::-1])


@cache
def moments(kernel):
    knots, k, indices = kernel
    splines = [knots[j : j + k + 2] for j in indices]
    return [
        [
            sum(
                integral([0] * p + list(bspline_piece(t, lo, hi)), lo, hi)
                for lo, hi in pairwise(sorted(set(t)))
            )
            for t in splines
        ]
        for p in range(len(indices))
    ]


@cache
def coefficients(kernel, shift):
    """Those that give the kernel over knots + shift a unit integral and no other moments."""
    m, size = moments(kernel), len(kernel[2])
    rows = [
        [sum(comb(p, q) * shift ** (p - q) * m[q][j] for q in range(p + 1)) for j in range(size)]
        for p in range(size)
    ]
    system = DomainMatrix(
        [[QQ(c.numerator, c.denominator) for c in r] for r in rows], (size,) * 2, QQ
    )
    unit = DomainMatrix([[QQ(int(p == 0))] for p in range(size)], (size, 1), QQ)
    return [F(int(c.numerator), int(c.denominator)) for (c,) in system.lu_solve(unit).to_list()]


def convolve(kernel, shift, scale, edges, u, x):
    """The integral of K(z) u(x - scale (z + shift)) dz; u is periodic, in Legendre coefficients."""
    knots, k, indices = kernel
    weights, period = coefficients(kernel, shift), edges[-1] - edges[0]
    origin = x - scale * shift
    turns = [(origin - scale * t - edges[0]) // period for t in (knots[-1], knots[0])]
    total = F(0)
    for turn in range(turns[0], turns[1] + 1):
        for cell, (left, right) in enumerate(pairwise(edges)):
            top, bottom = ((origin - e - turn * period) / scale for e in (left, right))
            if top <= knots[0] or bottom >= knots[-1]:
                continue
            modal = poly(0)
            for n, c in enumerate(u[cell]):
                modal = P.polyadd(modal, legendre(n) * F(c))
            field = composed(modal, poly(top + bottom, -2) / (top - bottom))
            for low, high in pairwise(sorted(set(knots))):
                if max(low, bottom) < min(high, top):
                    piece = poly(0)
                    for c, j in zip(weights, indices, strict=True):
                        piece = P.polyadd(piece, bspline_piece(knots[j : j + k + 2], low, high) * c)
                    total += integral(P.polymul(piece, field), max(low, bottom), min(high, top))
    return total


def filtered(edges, u, x, boundary="np0", periodic=False, scale=None, interior=None):
    """`boundary` is a name or (knots, degree, indices)."""
    edges, x, u = [F(e) for e in edges], F(x), np.asarray(u).tolist()
    d = len(u[0]) - 1
    scale = F(scale) if scale else max(b - a for a, b in pairwise(edges))
    kernel, shift = interior or left_kernel("rs", d), F(0)
    if not periodic:
        left = left_kernel(boundary, d) if isinstance(boundary, str) else boundary
        seam = max(left[0][-1] - left[0][0], kernel[0][-1] - kernel[0][0]) / 2
        if x < edges[0] + seam * scale:
            kernel, shift = left, (x - edges[0]) / scale - left[0][-1]
        elif x > edges[-1] - seam * scale:
            kernel = mirrored(left)
            shift = (x - edges[-1]) / scale - kernel[0][0]
    return convolve(kernel, shift, scale, edges, u, x)


def derivative(f, x, order, step=F(1, 2**90)):
    """By a forward difference, whose error no float can see."""
    values = [f(F(x) + i * step) for i in range(order + 1)]
    return sum((-1) ** (order - i) * comb(order, i) * v for i, v in enumerate(values)) / step**order


def legendre_projection(f, edges, d):
    """Legendre coefficients of a smooth function, in floats."""
    nodes, weights = np.polynomial.legendre.leggauss(d + 12)
    edges = np.asarray(edges)[:, None]
    values = f(edges[:-1] + (nodes + 1) / 2 * np.diff(edges, axis=0))
    return values * weights @ np.polynomial.legendre.legvander(nodes, d) * (np.arange(d + 1) + 0.5)
