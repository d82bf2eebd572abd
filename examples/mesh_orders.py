"""Errors and orders of DG advection on uniform, smooth and random meshes, before and after."""

import warnings

import jax
import numpy as np

import psiac_jax as ps
from psiac_jax import dg

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", ps.GradingWarning)

NODES = np.polynomial.legendre.leggauss(6)[0]


def jittered(s, share):
    shifts = np.random.default_rng(0).uniform(-share, share, s.size - 2)
    return s + np.pad(shifts, 1) * s[1]


MESHES = {
    "uniform": lambda s: s,
    "smooth, widths 1.9 : 1": lambda s: s + 0.3 * np.sin(2 * np.pi * s) / (2 * np.pi),
    "smooth, widths 9 : 1": lambda s: s + 0.8 * np.sin(2 * np.pi * s) / (2 * np.pi),
    "random, edges moved 10%": lambda s: jittered(s, 0.1),
    "random, edges moved 40%": lambda s: jittered(s, 0.4),
}


def errors(edges, degree=2):
    """The largest error of the DG solution, and filtered as periodic and with one-sided ends."""
    mesh = ps.Mesh(edges, periodic=True)
    u0 = dg.project(lambda x: np.sin(2 * np.pi * x), mesh, degree)
    u = dg.solve(dg.advection(mesh, degree), u0, 1.0, dg.time_step(mesh, degree))
    filtered = [ps.Filter(m, degree).on_cells(NODES)(u) for m in (mesh, ps.Mesh(edges))]
    exact = np.sin(2 * np.pi * mesh.points(NODES))
    return np.array([abs(y - exact).max() for y in (dg.evaluate(u, NODES), *filtered)])


if __name__ == "__main__":
    print(
        "| mesh | cells | DG | order | periodic | order | np0 ends | order |\n" + "|---" * 8 + "|"
    )
    for name, mapping in MESHES.items():
        found = {n: errors(mapping(np.linspace(0, 1, n + 1))) for n in (20, 40, 160, 320)}
        for n in (40, 320):
            pairs = zip(found[n], np.log2(found[n // 2] / found[n]), strict=True)
            print(f"| {name} | {n} | " + " | ".join(f"{e:.1e} | {o:.1f}" for e, o in pairs) + " |")
