"""Damp the oscillations at a Burgers shock by calling `project` inside the solver's scan."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.legendre import legder, leggauss, legval

import psiac_jax as ps
from psiac_jax import dg

jax.config.update("jax_enable_x64", True)

cells, degree = 80, 2
mesh = ps.Mesh.uniform(0.0, 1.0, cells, periodic=True)
nodes, weights = leggauss(4)
slopes = legval(nodes, legder(np.eye(degree + 1))) * weights
modes = np.arange(degree + 1)
# One narrow B-spline: a positive kernel, so it smooths without ringing.
filt = ps.Filter(mesh, degree, interior=ps.Kernel.symmetric(moments=0, degree=1), scale=0.5 / cells)


def rate(u, t):
    """u_t + (u^2 / 2)_x = 0, with the local Lax-Friedrichs flux."""
    left, right = u.sum(axis=-1), jnp.roll(u @ (-1.0) ** modes, -1)
    flux = (left**2 + right**2) / 4 - jnp.maximum(abs(left), abs(right)) * (right - left) / 2
    edges = jnp.roll(flux, 1)[:, None] * (-1.0) ** modes - flux[:, None]
    return (dg.evaluate(u, nodes) ** 2 / 2 @ slopes.T + edges) * (2 * modes + 1) * cells


def solve(u, smooth):
    def step(u, _):
        return smooth(dg.rk4_step(rate, u, 0.0, 1e-3)), None

    return jax.lax.scan(step, u, length=250)[0]


u0 = dg.project(lambda x: 0.5 + np.sin(2 * np.pi * x), mesh, degree)
plain, filtered = solve(u0, lambda u: u), solve(u0, filt.project)
overshoots = [max(dg.evaluate(u, np.linspace(-1, 1, 9)).max() - 1.5, 0) for u in (plain, filtered)]
drift = abs(filtered[:, 0].mean() - 0.5)
print("overshoot: {:.3f} without the filter, {:.3f} with it".format(*overshoots))
print(f"change of the mean: {drift:.1e}")
