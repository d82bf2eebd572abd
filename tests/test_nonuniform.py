import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import psiac_jax as ps
from definition import BOUNDARIES, derivative, filtered, legendre_projection
from psiac_jax import dg


def random_edges(rng, cells, least=0.5):
    return 0.3 + np.cumsum(rng.uniform(least, 1, cells + 1)) / cells


@pytest.mark.parametrize("name", [*BOUNDARIES, "periodic"])
def test_values_are_within_1e_11_of_the_exact_ones(name, rng):
    periodic, boundary = name == "periodic", name.replace("periodic", "np0")
    edges, u = random_edges(rng, 22), rng.uniform(-1, 1, (22, 3))
    filt, cells = ps.Filter(ps.Mesh(edges, periodic), 2, boundary=boundary), [0, 3, 10, 21]
    x = np.append(filt.mesh.points([0.25])[cells, 0], edges[[0, 11, -1]])
    exact = np.array([filtered(edges, u, p, boundary, periodic) for p in x], dtype=float)
    assert np.abs(filt(u, x) - exact).max() < 1e-11
    assert np.abs(np.asarray(filt.on_cells([0.25])(u))[cells, 0] - exact[:4]).max() < 1e-11


@given(st.integers(0, 2**32), st.integers(0, 2), st.floats(0.02, 0.5), st.booleans())
def test_any_scale_matches_the_definition(seed, d, scale, uniform):
    rng = np.random.default_rng(seed)
    edges = np.arange(7) / 8 if uniform else random_edges(rng, 6, least=0.01)
    u, x = rng.uniform(-1, 1, (6, d + 1)), rng.uniform(-2, 2)
    exact = filtered(edges, u, x, periodic=True, scale=scale)
    assert abs(ps.Filter(ps.Mesh(edges, True), d, scale=scale)(u, x) - float(exact)) < 1e-12


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_derivatives_match_the_definition_traced_or_not(order, rng):
    edges, u = random_edges(rng, 12), rng.uniform(-1, 1, (12, 2))
    filt, x = ps.Filter(ps.Mesh(edges), 1), edges[[0, 5, 11]] + 0.01
    exact = np.array(
        [derivative(lambda y: filtered(edges, u, y), p, order) for p in x], dtype=float
    )
    for values in filt(u, x, order), jax.jit(lambda x: filt(u, x, order))(x):
        np.testing.assert_allclose(values, exact, rtol=1e-11)


def test_filtering_lowers_the_error_tenfold_on_a_smooth_mesh():
    s, nodes = np.linspace(0, 2 * np.pi, 41), np.linspace(-1, 1, 5)
    mesh = ps.Mesh(s + 0.3 * np.sin(s), periodic=True)
    u, truth = legendre_projection(np.sin, mesh.edges, 2), np.sin(mesh.points(nodes))
    before, after = dg.evaluate(u, nodes), ps.Filter(mesh, 2).on_cells(nodes)(u)
    assert np.abs(after - truth).max() < np.abs(before - truth).max() / 10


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
