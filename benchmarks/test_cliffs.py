"""Other sizes beside the headline, per byte moved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss

import psiac_jax as ps
from psiac_jax._cli.timing import reusing

HEADLINE = {"fields": 4096, "cells": 1024, "degree": 3, "points": 6, "dtype": "f8", "vmap": False}
SWEEP = {
    **{f"degree {d}": {"degree": d} for d in (1, 2, 4, 5)},
    "float32": {"dtype": "f4"},
    "1 x 4,000,000 cells": {"fields": 1, "cells": 4_000_000},
    "100,000 x 32 cells": {"fields": 100_000, "cells": 32},
    "prime sizes": {"fields": 4093, "cells": 1021},
    **{f"{q} points": {"points": q} for q in (1, 2, 3, 4, 8, 9, 12, 16)},
    "vmap": {"vmap": True},
}


@pytest.fixture
def workload(data, size):
    def make(fields, cells, degree, points, dtype, vmap):
        """A call that reuses its output, the bytes it moves, and its temporaries' share."""
        u = data(size(fields, 2), size(cells, 28), degree + 1, dtype=dtype)
        plan = ps.Filter(ps.Mesh.uniform(0, 1, u.shape[1]), degree).on_cells(leggauss(points)[0])
        out = jnp.zeros((len(u), *plan.shape), dtype)
        options = {"donate_argnames": "out", "keep_unused": True}
        outer = jax.jit(lambda u, out: (jax.vmap(plan) if vmap else plan)(u), **options)
        scratch = outer.lower(u, out).compile().memory_analysis().temp_size_in_bytes
        return reusing(outer if vmap else plan, u, out), u.nbytes + out.nbytes, scratch / out.nbytes

    return make


@pytest.mark.parametrize("case", SWEEP)
def test_sweep(case, workload, size, race, report):
    if size(False, case not in ("degree 1", "vmap")):
        pytest.skip("two cases show that the sweep runs")
    (call, moved, scratch), (headline, usual, _) = (
        workload(**HEADLINE | SWEEP[case]),
        workload(**HEADLINE),
    )
    t = race(7, case=call, headline=headline)
    report("cost per byte / headline", t["case"] / moved / (t["headline"] / usual), at_most=3)
    report("temporaries / output", scratch, at_most=0.1)


def test_ten_times_the_size(workload, race, report):
    (large, _, scratch), (usual, _, _) = (
        workload(**HEADLINE | {"fields": 40_960}),
        workload(**HEADLINE),
    )
    t = race(5, large=large, usual=usual)
    report("time / headline", t["large"] / t["usual"])
    report("temporaries / output", scratch, at_most=0.1)


def test_ten_probes(data, size, race, report):
    def probes(cells):
        u, plan = (
            data(cells, 4),
            ps.Filter(ps.Mesh.uniform(0, 1, cells), 3).at(np.linspace(0, 1, 10)),
        )
        return lambda: plan(u)

    t = race(301, huge=probes(size(4_000_000, 110)), small=probes(110))
    report("time on 4,000,000 cells / on 110", t["huge"] / t["small"])
