"""DG solutions with shocks, and their exact values, by code that the product does not share."""

from functools import cache

import numpy as np
from numpy.polynomial.legendre import legder, leggauss, legval, legvander
from scipy.optimize import brentq

from definition import legendre_projection


def solve(flux, speed, u, h, end, periodic=True, limit=None, riemann=None):
    """u is (variables, cells, modes). `limit` is the threshold of a minmod limiter."""
    d = u.shape[-1] - 1
    (nodes, weights), signs = leggauss(2 * d + 1), (-1.0) ** np.arange(d + 1)
    values, slopes = (
        legvander(nodes, d).T,
        legval(nodes, legder(np.eye(d + 1))).T * weights[:, None],
    )

    def padded(v):
        return np.pad(v, [(0, 0), (1, 1)], "wrap" if periodic else "edge")

    def rate(u):
        a, b = padded(u.sum(-1))[:, :-1], padded(u @ signs)[:, 1:]
        f = (
            riemann(a, b)
            if riemann
            else (flux(a) + flux(b) - np.maximum(speed(a), speed(b)) * (b - a)) / 2
        )
        change = flux(u @ values) @ slopes - f[:, 1:, None] + f[:, :-1, None] * signs
        return change * (2 * np.arange(d + 1) + 1) / h

    def minmod(a, steps):
        three = np.stack([a, steps[:, :-1], steps[:, 1:]])
        return np.where(np.ptp(np.sign(three), axis=0) == 0, np.sign(a) * abs(three).min(0), 0)

    def limited(u):
        if limit is None:
            return u
        steps, ends = np.diff(padded(u[..., 0])), (u[..., 1:].sum(-1), -u[..., 1:] @ signs[1:])
        troubled = np.any([(abs(e) > limit) & (minmod(e, steps) != e) for e in ends], axis=0)
        u[..., 1] = np.where(troubled, minmod(u[..., 1], steps), u[..., 1])
        u[troubled, 2:] = 0
        return u

    count = int(end * 2 * speed(u[..., 0]).max() * (d + 1) ** 2 / h) + 1
    dt = end / count
    for _ in range(count):
        k1 = rate(u)
        k2 = rate(limited(u + dt / 2 * k1))
        k3 = rate(limited(u + dt / 2 * k2))
        u = limited(u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(limited(u + dt * k3))))
    return u


@cache
def burgers(degree, cells=80, drift=0.0, limiter=False, godunov=True, end=0.3):
    """From drift + sin 2 pi x on [0, 1]: (u, the exact solution, the places of its jumps)."""

    def exact(x):
        y = (x - drift * end + 0.5) % 1 - 0.5
        low, high = 0 * y, 0 * y + 0.5  # the foot of the characteristic, by bisection
        for _ in range(60):
            past = (middle := (low + high) / 2) + end * np.sin(2 * np.pi * middle) > abs(y)
            low, high = np.where(past, low, middle), np.where(past, middle, high)
        return drift + np.sign(y) * np.sin(2 * np.pi * low)

    def riemann(a, b):
        return np.maximum(np.maximum(a, 0) ** 2, np.minimum(b, 0) ** 2) / 2

    u = legendre_projection(
        lambda x: drift + np.sin(2 * np.pi * x), np.linspace(0, 1, cells + 1), degree
    )
    limit = 40 / cells**2 if limiter else None
    u = solve(lambda v: v * v / 2, abs, u[None], 1 / cells, end, True, limit, godunov and riemann)
    return u[0], exact, [(0.5 + drift * end) % 1]


@cache
def square_wave(degree, cells=80, end=0.21):
    def exact(x):
        return 1.0 * (abs((x - end) % 1 - 0.5) < 0.25)

    u = legendre_projection(lambda x: exact(x + end), np.linspace(0, 1, cells + 1), degree)
    return (
        solve(lambda v: v, np.ones_like, u[None], 1 / cells, end)[0],
        exact,
        [0.25 + end, 0.75 + end],
    )


@cache
def sod(degree, cells=100, end=0.2):
    """The density in Sod's shock tube."""

    def pressure(v):
        return 0.4 * (v[2] - v[1] ** 2 / (2 * v[0]))

    def flux(v):
        return np.stack([v[1], v[1] ** 2 / v[0] + pressure(v), (v[2] + pressure(v)) * v[1] / v[0]])

    def speed(v):
        return abs(v[1] / v[0]) + np.sqrt(1.4 * abs(pressure(v) / v[0]))

    def behind_fan(p):
        return 5 * 1.4**0.5 * (1 - p ** (1 / 7))

    p = brentq(lambda p: behind_fan(p) - (p - 0.1) * np.sqrt(20 / 3 / (p + 0.1 / 6)), 0.1, 1)
    velocity, shocked = behind_fan(p), 0.125 * (6 * p + 0.1) / (p + 0.6)
    jumps = 0.5 + end * velocity * np.array([1, shocked / (shocked - 0.125)])

    def exact(x):
        fan = np.clip(5 / 6 - (x - 0.5) / end / (6 * 1.4**0.5), p ** (1 / 7), 1) ** 5
        return np.where(x < jumps[0], fan, np.where(x < jumps[1], shocked, 0.125))

    u = np.zeros((3, cells, degree + 1))
    u[..., 0] = np.where(np.arange(cells) < cells // 2, [[1], [0], [2.5]], [[0.125], [0], [0.25]])
    return solve(flux, speed, u, 1 / cells, end, False, 0.0)[0], exact, list(jumps)
