"""Solvers' own files. A reader states its format's facts, and one routine makes a field of them.

A reader is a module with `recognises(file)` and `read(file)`, and is listed in `readers.py`.
"""

from psiac_jax._files.solvers.arrays import coordinates_beside, elements_from
from psiac_jax._files.solvers.elements import chosen
from psiac_jax._files.solvers.readers import Opened, open_solution, source_of
from psiac_jax._files.solvers.unstructured import mesh_beside
from psiac_jax._files.solvers.vtk_files import collection_steps

__all__ = [
    "Opened",
    "chosen",
    "collection_steps",
    "coordinates_beside",
    "elements_from",
    "mesh_beside",
    "open_solution",
    "source_of",
]
