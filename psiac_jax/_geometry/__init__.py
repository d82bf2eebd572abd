"""Meshes and places on them: which cell holds a point, and which kernel serves it."""

from psiac_jax._geometry.location import Location, as_points, cell_width, in_every_cell, locate
from psiac_jax._geometry.mesh import (
    MAX_NODES,
    Mesh,
    doubt,
    edges_at,
    midpoints,
    points_in,
    reference_nodes,
    slack,
    with_period,
)
from psiac_jax._geometry.pieces import Pieces
from psiac_jax._geometry.segments import Segments, Unfit
from psiac_jax._geometry.unstructured import (
    SHAPES,
    Contacts,
    Finder,
    Shape,
    UnstructuredMesh,
    checked_reference,
    contacts_of,
    is_lagrange,
    lagrange_nodes,
    refuse_cells,
    shape_of,
)
from psiac_jax._geometry.zones import GradingWarning, Place, Zones, kernel_name

__all__ = [
    "MAX_NODES",
    "SHAPES",
    "Contacts",
    "Finder",
    "GradingWarning",
    "Location",
    "Mesh",
    "Pieces",
    "Place",
    "Segments",
    "Shape",
    "Unfit",
    "UnstructuredMesh",
    "Zones",
    "as_points",
    "cell_width",
    "checked_reference",
    "contacts_of",
    "doubt",
    "edges_at",
    "in_every_cell",
    "is_lagrange",
    "kernel_name",
    "lagrange_nodes",
    "locate",
    "midpoints",
    "points_in",
    "reference_nodes",
    "refuse_cells",
    "shape_of",
    "slack",
    "with_period",
]
