"""python benchmarks/plot.py RESULTS.json OUT.png, after make bench ARGS=--benchmark-json=..."""

import json
import sys
from pathlib import Path

from matplotlib.figure import Figure

BARS = {
    "floor": "floor, reused output",
    "copy": "copy, reused output",
    "ours": "psiac, out=",
    "numba_planes": "Numba, reused output",
    "jax": "psiac without its native kernels, out=",
    "fresh": "psiac, fresh output",
    "blas": "NumPy and BLAS, fresh output",
}

results = {
    b["name"]: b["extra_info"] for b in json.loads(Path(sys.argv[1]).read_text())["benchmarks"]
}
figure = Figure((11, 4.2), layout="constrained")
left, right = figure.subplots(1, 2)
seconds = results["test_headline"]["seconds"]
colors = ["#0072B2" if "psiac" in label else "0.7" for label in BARS.values()]
left.bar_label(
    left.barh(list(BARS.values()), [seconds[n] / seconds["floor"] for n in BARS], color=colors),
    fmt="%.1f",
)
left.set(title="The headline", xlabel="time / floor (less is better)")
sweep = {
    name[11:-1]: info["cost per byte / headline"]
    for name, info in results.items()
    if "sweep" in name
}
right.barh(list(sweep), list(sweep.values()), color="#0072B2")
right.set(title="Other sizes", xlabel="cost per byte / the headline's")
for ax in left, right:
    ax.invert_yaxis()
    ax.margins(x=0.12)
figure.savefig(sys.argv[2], dpi=100)
