"""How often `diagnose` warns of sound data, and misses a mistake, on a seeded sweep.

The data are upwind DG solutions of u_t + u_x = 0. Sound means read rightly and not made worse by
the filter. A mistake counts if it makes the filtered error at least three times DG's: for
a jump, two cells or more away from it.
"""

import functools
import itertools
import sys
import warnings
from collections import Counter

import jax
import numpy as np
from numpy.polynomial.legendre import legvander

import psiac_jax as ps
from psiac_jax import dg

BASES = [
    "legendre",
    "orthonormal",
    "gauss",
    "lobatto",
    "equispaced",
    "bernstein",
    "monomial",
    "chebyshev",
]
NODES, TIME = np.linspace(-0.999, 0.999, 6), 0.25


def profiles(rng):
    """Periodic on [0, 1]: waves, fronts and pulses of random sharpness, and a square wave."""
    phase, k, sharp = rng.uniform(0, 1, 8), rng.integers(1, 5, 2), rng.uniform(1, 6, 2)

    def f(x):
        s = [np.sin(2 * np.pi * (x + p)) for p in phase]
        waves = [np.sin(2 * np.pi * n * (x + phase[0])) for n in k]
        smooth = [s[1], np.exp(s[2]), waves[0], s[3] + waves[1] / 3, 1 / (2 + s[4])]
        return np.array(
            [*smooth, np.tanh(sharp[0] * s[5]), np.exp(sharp[1] ** 2 * (s[6] - 1)), np.sign(s[7])]
        )

    return f


def stored(u, basis):
    """Legendre coefficients in another basis."""
    degree = u.shape[-1] - 1
    xi = np.cos(np.linspace(0, np.pi, degree + 1))
    values = ps.Basis(basis).monomials(degree).astype(float) @ np.vander(xi, increasing=True).T
    return u @ legvander(xi, degree).T @ np.linalg.inv(values)


def readings(u, edges, rng):
    """(kind, numbers, edges, periodic, basis): the right ones, and then mistaken ones."""
    (cells, modes), (basis, other) = (
        u.shape,
        map(str, rng.choice(BASES[: 8 if u.shape[1] > 1 else 1], 2)),
    )
    v, part = stored(u, basis), cells * 3 // 4
    yield "right", v, edges, True, basis
    yield "right", v, edges, False, basis
    yield "right", v[:part], edges[: part + 1], False, basis
    yield "periodic", v[:part], edges[: part + 1], True, basis
    if modes > 1:
        yield "basis", v, edges, True, other
        yield "order", v[rng.permutation(cells)], edges, True, basis
        yield "order", v[::-1], edges, True, basis
        yield "transposed", v.T.reshape(v.shape), edges, True, basis
        wrong = int(rng.choice([m for m in range(2, 9) if m != modes and v.size % m == 0]))
        yield "degree", v.reshape(-1, wrong), np.linspace(0, 1, v.size // wrong + 1), True, basis


@functools.cache
def prepared(mesh, degree):
    filt = ps.Filter(mesh, degree)
    return filt, filt.on_cells(NODES)


def sweep(seed, degrees=range(5), sizes=(12, 24, 48, 96), show=False):
    """Counts of (kind, warned)."""
    rng, counts = np.random.default_rng(seed), Counter()
    for degree, cells, graded in itertools.product(degrees, sizes, (False, True)):
        s, f = np.linspace(0, 1, cells + 1), profiles(rng)
        mesh = ps.Mesh(s + graded * 0.04 * np.sin(2 * np.pi * s), True)
        step = max(dg.time_step(mesh, degree), 1e-4)
        start = dg.project(f, mesh, degree)
        for i, u in enumerate(np.array(dg.solve(dg.advection(mesh, degree), start, TIME, step))):
            unit, offset = 10.0 ** rng.uniform(-9, 9), rng.choice([0, 0, 3, 300])
            u[:, 0] += offset
            raw = np.abs(dg.evaluate(u, NODES) - offset - f(mesh.points(NODES) - TIME)[i])
            for kind, v, edges, periodic, basis in readings(u, mesh.edges, rng):
                try:
                    filt, plan = prepared(ps.Mesh(edges, periodic), v.shape[1] - 1)
                except ValueError:  # too few cells
                    continue
                truth = f(filt.mesh.points(NODES) - TIME)[i] + offset
                errors = np.abs(plan(v @ np.linalg.inv(stored(np.eye(v.shape[1]), basis))) - truth)
                loss = errors.max() / raw[: len(v)].max()
                if kind == "right" and i == 7:  # the square wave
                    far = (
                        np.ptp(
                            f(filt.mesh.points([0.0]) - TIME + np.array([-2, 2]) / cells)[i], axis=1
                        )
                        == 0
                    )
                    kind, loss = (
                        "jump",
                        errors[far].max(initial=0) / raw[: len(v)][far].max(initial=1e-12),
                    )
                elif kind == "right":
                    kind = "sound" if loss <= 1 else "not resolved"
                if kind == "sound" or loss >= 3:
                    report = ps.Filter(filt.mesh, filt.degree, basis).diagnose(v * unit)
                    counts[kind, not report.ok] += 1
                    if show and report.ok != (kind == "sound"):
                        print(
                            kind,
                            degree,
                            cells,
                            graded,
                            i,
                            periodic,
                            basis,
                            f"{loss:.2g}",
                            *report.messages,
                        )
    return counts


def rates(counts):
    """The shares of false and of missed warnings."""
    false, sound = counts["sound", True], counts["sound", False] + counts["sound", True]
    missed = sum(n for (kind, warned), n in counts.items() if kind != "sound" and not warned)
    return false / sound, missed / (counts.total() - sound)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ps.PrecisionWarning)
    found = sweep(int(sys.argv[1]) if sys.argv[1:] else 0, show=True)
    for name in dict.fromkeys(kind for kind, _ in found):
        print(f"{name}: warned of {found[name, True]} in {found[name, True] + found[name, False]}")
    print("false warnings {:.2%}, missed {:.2%}".format(*rates(found)))
