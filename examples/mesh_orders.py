"""Errors and orders on irregular meshes: of DG, of one kernel scale, and of the local scale."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.legendre import legder, leggauss, legval, legvander
from scipy.linalg import expm

import psiac_jax as ps
from psiac_jax import dg

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", ps.GradingWarning)

DEGREE, NODES = 2, leggauss(6)[0]
SIGNS, MASS = (-1.0) ** np.arange(DEGREE + 1), 2 * np.arange(DEGREE + 1) + 1
VALUES = legvander(NODES, DEGREE)
SLOPES = legval(NODES, legder(np.eye(DEGREE + 1))).T * leggauss(6)[1][:, None]

# The cells' widths, up to a factor.
MESHES = {
    "uniform": np.ones,
    "random": lambda n: 1 + np.diff(np.pad(np.random.default_rng(0).uniform(-0.4, 0.4, n - 1), 1)),
    "2 : 1": lambda n: np.where(abs(np.arange(n) + 0.5 - n / 2) < n / 3, 1, 2),
    "geometric": lambda n: np.geomspace(1, 40, n),
}


def wave(x, t=0.0):
    return jnp.sin(2 * np.pi * (x - t))


def solved(mesh, rate, exact, end, speed=1.0):
    u0 = dg.project(lambda x: exact(x, 0.0), mesh, DEGREE)
    return mesh, dg.solve(rate, u0, end, dg.time_step(mesh, DEGREE, speed)), lambda x: exact(x, end)


def advection(edges):
    """With inflow, until the initial data has left."""
    mesh = ps.Mesh(edges)
    return solved(mesh, dg.advection(mesh, DEGREE, inflow=wave), wave, 2.0)


def periodic_advection(edges):
    mesh = ps.Mesh(edges, periodic=True)
    return solved(mesh, dg.advection(mesh, DEGREE), wave, 1.0)


def variable_speed(edges):
    """u_t + ((1 + x) u)_x = 0, with inflow."""

    def exact(x, t):
        return wave(jnp.log1p(x), t) / (1 + x)

    mesh = ps.Mesh(edges)
    return solved(mesh, dg.advection(mesh, DEGREE, lambda x, t: 1 + x, inflow=exact), exact, 2.0, 2)


def weak_derivative(inside, at_edges, edges):
    """Of a function with these values at the nodes, and these at the edges."""
    ends = at_edges[..., 1:, None] - at_edges[..., :-1, None] * SIGNS
    return (ends - inside @ SLOPES) * MASS / np.diff(edges)[:, None]


def smooth_burgers(edges):
    """A wave that enters on the left, and leaves before it breaks."""

    def exact(x, t):
        u = 2.0
        for _ in range(40):
            u = 2 + 0.2 * wave(x / u, t)
        return u

    def rate(u, t):
        upwind = jnp.append(2 + 0.2 * wave(0.0, t), u.sum(-1))
        return -weak_derivative((u @ VALUES.T) ** 2 / 2, upwind**2 / 2, edges)

    return solved(ps.Mesh(edges), rate, exact, 2.0, 2.2)


def diffusion(edges):
    """u_t = u_xx, periodic, by the local DG method with alternating fluxes."""
    mesh, size = ps.Mesh(edges, periodic=True), (len(edges) - 1) * (DEGREE + 1)
    units = np.eye(size).reshape(size, -1, DEGREE + 1)
    q = weak_derivative(units @ VALUES.T, np.pad(units.sum(-1), [(0, 0), (1, 0)], "wrap"), edges)
    rates = weak_derivative(q @ VALUES.T, np.pad(q @ SIGNS, [(0, 0), (0, 1)], "wrap"), edges)
    u = np.ravel(dg.project(wave, mesh, DEGREE)) @ expm(0.02 * rates.reshape(size, size))
    return mesh, u.reshape(-1, DEGREE + 1), lambda x: np.exp(-0.08 * np.pi**2) * wave(x)


def errors(problem, name, cells):
    """The largest ones, ends included."""
    edges = np.cumsum(np.r_[0, MESHES[name](cells)])
    mesh, u, exact = problem(edges / edges[-1])
    results = [ps.Filter(mesh, DEGREE, scale=s).on_cells(NODES)(u) for s in (None, "local")]
    truth = exact(mesh.points(NODES))
    return np.array([abs(y - truth).max() for y in (dg.evaluate(u, NODES), *results)])


if __name__ == "__main__":
    others = variable_speed, smooth_burgers, diffusion, periodic_advection
    print(
        "| problem | mesh | DG | order | one scale | order | local | order |\n" + "|---" * 8 + "|"
    )
    for problem, name in [(advection, n) for n in MESHES] + [(p, "random") for p in others]:
        coarse, fine = (errors(problem, name, cells) for cells in (40, 160))
        pairs = zip(fine, np.log2(coarse / fine) / 2, strict=True)
        figures = " | ".join(f"{error:.1e} | {order:.1f}" for error, order in pairs)
        print(f"| {problem.__name__.replace('_', ' ')} | {name} | {figures} |", flush=True)
