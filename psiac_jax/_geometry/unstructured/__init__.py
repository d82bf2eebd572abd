"""Meshes of triangles, quadrilaterals, tetrahedra or hexahedra."""

from psiac_jax._geometry.unstructured.contacts import Contacts, contacts_of
from psiac_jax._geometry.unstructured.lagrange import is_lagrange, lagrange_nodes
from psiac_jax._geometry.unstructured.mesh import (
    UnstructuredMesh,
    checked_reference,
    refuse_cells,
    shape_of,
)
from psiac_jax._geometry.unstructured.search import Finder
from psiac_jax._geometry.unstructured.shapes import SHAPES, Shape

__all__ = [
    "SHAPES",
    "Contacts",
    "Finder",
    "Shape",
    "UnstructuredMesh",
    "checked_reference",
    "contacts_of",
    "is_lagrange",
    "lagrange_nodes",
    "refuse_cells",
    "shape_of",
]
