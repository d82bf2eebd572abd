import numpy as np
import pytest

import psiac_jax as ps


def test_edges_that_are_uniform_up_to_rounding_take_the_uniform_path():
    assert ps.Mesh(np.linspace(-0.1, 0.7, 1001)) == ps.Mesh.uniform(-0.1, 0.7, 1000)
    assert ps.Mesh(np.cumsum(np.full(10_000, 0.1))).is_uniform
    assert ps.Mesh(np.linspace(0, 1, 41, dtype="f4")).is_uniform
    assert not ps.Mesh(np.linspace(0, 1, 41) ** (1 + 1e-9)).is_uniform


def test_a_mesh_is_not_changed_through_its_edges():
    edges = np.array([0.0, 1.0, 3.0])
    mesh = ps.Mesh(edges)
    edges[1] = 2
    assert mesh.edges[1] == 1 and mesh != ps.Mesh(edges)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([0, 1, 1, 2], r"edges\[2\] = 1.0 repeats edges\[1\]"),
        ([0, 2, 3, 1], r"edges\[3\] = 1.0 is below edges\[2\]"),
        ([0, np.nan, 1], r"edges\[1\] is nan"),
        ([0], "at least 2"),
        ([0, 1, 2.5, 3], "needs a length of 4 H = 6, about 6 cells, the mesh has 3"),
    ],
)
def test_bad_edges_are_refused_by_index(edges, message):
    with pytest.raises(ValueError, match=message):
        ps.Filter(ps.Mesh(edges), 1)


def test_strong_grading_warns_until_a_cure_is_applied():
    mesh = ps.Mesh(np.append(np.arange(10) / 10, np.arange(1, 10)))
    with pytest.warns(ps.GradingWarning, match="10 times the width.*scale.*splits"):
        ps.Filter(mesh, 1)
    with np.testing.assert_no_warnings():
        ps.Filter(mesh, 1, scale=0.2)
        ps.Filter(mesh, 1, splits=[1])
