"""Filter inside a Diffrax solve, so that only a few accurate probe values are ever stored."""

import diffrax
import jax
import numpy as np

import psiac_jax as ps
from psiac_jax import dg

jax.config.update("jax_enable_x64", True)

mesh = ps.Mesh.uniform(0.0, 1.0, 40, periodic=True)
probes, times = np.array([0.1, 0.5, 0.9]), np.linspace(0.25, 1.0, 4)
rate = dg.advection(mesh, degree=2)

solution = diffrax.diffeqsolve(
    diffrax.ODETerm(lambda t, u, plan: rate(u, t)),
    diffrax.Tsit5(),
    t0=0.0,
    t1=1.0,
    dt0=1e-3,
    y0=dg.project(lambda x: np.sin(2 * np.pi * x), mesh, degree=2),
    args=ps.Filter(mesh, degree=2).at(probes),  # a plan is a pytree
    saveat=diffrax.SaveAt(ts=times, fn=lambda t, u, plan: plan(u)),
)
error = abs(solution.ys - np.sin(2 * np.pi * (probes - times[:, None]))).max()
print(f"largest error at the probes: {error:.1e}")
