"""One smooth field, 2 + sin 7x on [0, 1], and its filtered values, for tests of reading."""

from functools import cache

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

import psiac_jax as ps
from definition import legendre_projection

EDGES = np.linspace(0, 1, 41)
CENTRES, INDEX = (EDGES[1:] + EDGES[:-1]) / 2, np.arange(40)
NODES = leggauss(3)[0]
FILT = ps.Filter(ps.Mesh.uniform(0, 1, 40), 2)


def wave(x):
    return 2 + np.sin(7 * x)


U = legendre_projection(wave, EDGES, 2)
GAUSS = U @ legvander(NODES, 2).T
ENSEMBLE = U * np.array([1.0, 0.5, 0.75])[:, None, None]


@cache
def _plan():
    return FILT.on_cells(NODES)


def check(values, u=U, tolerance=1e-13):
    """That these are the filtered values of u at Gauss points."""
    np.testing.assert_allclose(values, _plan()(np.asarray(u, float)), rtol=0, atol=tolerance)
