"""Prints the lower bounds of pyproject.toml as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for line in project["dependencies"] + [
    e for name in ("io", "plot", "dask", "vtk") for e in extras[name]
]:
    if found := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", line):
        print(f"{found[1]}=={found[2]}")
