"""Lower the error of another package's solution: continuous Q2 elements from scikit-fem."""

import jax
import numpy as np
import skfem
from skfem.models.poisson import laplace

import psiac_jax as ps

jax.config.update("jax_enable_x64", True)


def exact(x, y):
    return np.sin(np.pi * x) * np.sin(np.pi * y)


cells = 24
edges = np.linspace(0, 1, cells + 1)
basis = skfem.Basis(skfem.MeshQuad.init_tensor(edges, edges), skfem.ElementQuad2())
load = skfem.LinearForm(lambda v, w: 2 * np.pi**2 * exact(*w.x) * v).assemble(basis)
solution = skfem.solve(*skfem.condense(laplace.assemble(basis), load, D=basis.get_dofs()))

# A continuous field is a DG field too: give each cell its own copy of its 3 x 3 nodal values.
grid = np.zeros((2 * cells + 1, 2 * cells + 1))
grid[tuple(np.rint(2 * cells * basis.doflocs).astype(int))] = solution
u = np.lib.stride_tricks.sliding_window_view(grid, (3, 3))[::2, ::2]

axis = ps.Filter(ps.Mesh(edges), degree=2, basis="equispaced")
points = np.random.default_rng(0).random((500, 2))
before = abs(basis.probes(points.T) @ solution - exact(*points.T)).max()
after = abs(ps.TensorFilter(axis, axis)(u, points) - exact(*points.T)).max()
print(f"largest error: {before:.1e} from scikit-fem, {after:.1e} filtered")
