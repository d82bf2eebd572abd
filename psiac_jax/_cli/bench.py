"""Measure the filter's throughput on your device, at your sizes."""

import argparse
import json
import math
import os
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from psiac_exact.internal import whole_number
from psiac_jax import __version__
from psiac_jax._cli.options import listed
from psiac_jax._cli.timing import floor, interleaved, reusing
from psiac_jax._filters import Filter
from psiac_jax._geometry import MAX_NODES, Mesh

FORMAT_VERSION = 1
_COLUMNS = {
    "fields": ("fields", "d"),
    "cells": ("cells", "d"),
    "degree": ("degree", "d"),
    "points": ("points", "d"),
    "setup_seconds": ("set-up s", ".2f"),
    "compile_seconds": ("compile s", ".2f"),
    "run_seconds": ("run s", ".2e"),
    "values_per_second": ("values/s", ".2e"),
    "gigabytes_per_second": ("GB/s", ".2f"),
    "share_of_floor": ("of floor", ".0%"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Sizes take lists, such as --degree 1,2,3; every combination is measured."
    add = parser.add_argument
    add("--fields", type=listed(int), default=[4096], metavar="N", help="(default: 4096)")
    add("--cells", type=listed(int), default=[1024], metavar="N", help="(default: 1024)")
    add("--degree", type=listed(int), default=[3], metavar="D", help="(default: 3)")
    add("--gauss", type=listed(int), default=[6], metavar="N", help="points a cell (default: 6)")
    add("--boundary", default="np0", metavar="K")
    add("--periodic", action="store_true")
    add("--precision", choices=["float64", "float32"], default="float64")
    add("--rounds", type=int, default=9, metavar="N", help="timed calls (default: 9)")
    add("--json", action="store_true", help="print JSON instead of a table")


def run(options: argparse.Namespace) -> None:
    whole_number(options.rounds, "--rounds", 1)
    results = [
        _measure(
            whole_number(n, "--fields", 1),
            cells,
            d,
            whole_number(q, "--gauss", 1, MAX_NODES),
            options,
        )
        for n in options.fields
        for cells in options.cells
        for d in options.degree
        for q in options.gauss
    ]
    about = {
        "psiac": __version__,
        "jax": jax.__version__,
        "device": jax.devices()[0].device_kind,
        "cores": os.cpu_count(),
        "precision": options.precision,
    }
    if options.json:
        print(json.dumps({"format_version": FORMAT_VERSION, **about, "results": results}, indent=1))
        return
    print(", ".join(f"{name} {value}" for name, value in about.items()))
    print("".join(f"{title:>10}" for title, _ in _COLUMNS.values()))
    for result in results:
        print("".join(f"{result[name]:>10{form}}" for name, (_, form) in _COLUMNS.items()))
    print(
        "The floor is one jitted pass that reads the input and writes an output of the same size."
    )


def _measure(fields: int, cells: int, degree: int, points: int, options: Any) -> dict[str, Any]:
    start = time.perf_counter()
    filt = Filter(Mesh.uniform(0, 1, cells, options.periodic), degree, boundary=options.boundary)
    plan = filt.on_cells(np.polynomial.legendre.leggauss(points)[0])
    setup = time.perf_counter() - start
    shape, dtype = (fields, cells, points), np.dtype(options.precision)
    u = jnp.asarray(np.random.default_rng(0).random((fields, cells, degree + 1), dtype))
    try:
        outputs = jax.block_until_ready([jnp.zeros(shape, dtype) for _ in range(2)])
    except jax.errors.JaxRuntimeError as error:
        raise MemoryError(f"two outputs of shape {shape} do not fit on the device") from error
    contenders = {"filter": reusing(plan, u, outputs[0]), "floor": reusing(floor, u, outputs[1])}
    start = time.perf_counter()
    contenders["filter"]().block_until_ready()
    first = time.perf_counter() - start
    seconds = interleaved(contenders, options.rounds)
    taken, values = seconds["filter"], math.prod(shape)
    figures = [setup, max(first - taken, 0.0), taken, values / taken]
    figures += [(u.size + values) * dtype.itemsize / taken / 1e9, seconds["floor"] / taken]
    return dict(zip(_COLUMNS, [fields, cells, degree, points, *figures], strict=True))
