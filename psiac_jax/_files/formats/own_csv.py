"""The CSV files that psiac writes."""

import csv
import json
import math
from functools import partial
from pathlib import Path

import numpy as np

from psiac_jax._files.formats.text import decode
from psiac_jax._files.source import Catalogue, Entry, Refusal, in_memory
from psiac_jax._filters import Coordinate

MARK = "# psiac_format_version="


def catalogue(path: Path) -> Catalogue:
    stamp, *lines = decode(path.read_bytes()).splitlines(keepends=True)
    settings = stamp.partition(" settings=")[2].strip()
    about, (header, *rows) = json.loads(settings), filter(None, csv.reader(lines))
    axes, columns = about["axes"], dict(zip(header, np.array(rows).T, strict=True))
    first = header.index("x")
    batch = [name for name in header[:first] if not name.startswith("mode")]
    shape = [len(set(columns[name])) for name in batch]
    if about["output"] == "points":
        field = [len(rows) // math.prod(shape)]
    else:
        inner = [len(axis["nodes"]) if "nodes" in axis else axis["degree"] + 1 for axis in axes]
        field = [axis["cells"] for axis in axes] + inner
    if math.prod(shape + field) != len(rows):
        raise Refusal(
            f"{path} is damaged: it has {len(rows)} rows, and its settings need"
            f" {math.prod(shape + field)}"
        )
    dims, coords = (*batch, *(f"cell_{x}" for x in "xyz"[: len(field) // 2])), {}
    for i, name in enumerate("xyz"[: len(axes)] if about["output"] == "projection" else ""):
        centres = np.unique(columns[name].astype(float))
        coords[name] = Coordinate((dims[len(batch) + i],), centres, {})
    named = {
        "dims": dims + (None,) * (len(shape + field) - len(dims)),
        "coords": coords,
        "settings": settings,
    }
    arrays = {
        name: columns[name].astype(float).reshape(shape + field)
        for name in header[first + len(axes) :]
    }
    return {
        name: Entry(array.shape, partial(in_memory, f"{path}:{name}", array, **named))
        for name, array in arrays.items()
    }
