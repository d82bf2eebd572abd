"""Fit an advection speed to measurements, by gradients through the solver and the filter."""

import jax
import numpy as np
from scipy.optimize import minimize

import psiac_jax as ps
from psiac_jax import dg

jax.config.update("jax_enable_x64", True)

mesh = ps.Mesh.uniform(0.0, 1.0, 20, periodic=True)
sensors, true_speed = np.linspace(0.03, 0.97, 7), 0.8
measured = np.sin(2 * np.pi * (sensors - true_speed * 0.25))
u0 = dg.project(lambda x: np.sin(2 * np.pi * x), mesh, degree=2)
filt = ps.Filter(mesh, degree=2)


def misfit(speed):
    u = dg.solve(dg.advection(mesh, 2, kappa=speed[0]), u0, times=0.25, max_step=2e-3)
    return ((filt(u, sensors) - measured) ** 2).sum()


speed = minimize(jax.jit(jax.value_and_grad(misfit)), x0=[0.5], jac=True, tol=1e-10).x[0]
print(f"fitted speed {speed:.8f}, true speed {true_speed}")
