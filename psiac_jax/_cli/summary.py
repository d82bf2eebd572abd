"""Telling the user what was assumed and done."""

import math
from collections.abc import Iterator
from typing import Any

import jax

from psiac_jax._engine import backend
from psiac_jax._files import Field, Report
from psiac_jax._filters import AnyFilter, axes_of, spec_of
from psiac_jax._geometry import SHAPES


def summary(field: Field, filt: AnyFilter, report: Report) -> Iterator[str]:
    count = math.prod(field.batch)
    batch = ", ".join(f"{dim} {size}" for dim, size in zip(field.dims, field.batch, strict=True))
    order = f", sorted by {' and '.join(field.sorted_axes)}" * bool(field.sorted_axes)
    yield f"read {field.name}: {count} field{'s' * (count > 1)}{f' ({batch})' * bool(batch)}{order}"
    if field.origin:
        yield f"  {field.origin}; variables: {', '.join(field.names)}"
    if field.unstructured:
        guarded = ", guarded" * spec_of(filt).guarded
        yield f"  {described_cells(field)}; patch fits{guarded}, with all sides as boundaries"
    for name, axis in zip("xyz", axes_of(filt), strict=False):
        mesh = axis.mesh
        yield (
            f"  {name}: {mesh.cells} {'uniform' if mesh.is_uniform else 'non-uniform'} cells on"
            f" [{mesh.domain[0]:g}, {mesh.domain[1]:g}], {'' if mesh.periodic else 'not '}periodic,"
            f" degree {axis.degree}, {axis.basis.name} basis;"
            f" {_method(axis.settings.described(), mesh.periodic)}"
        )
        if not mesh.is_uniform and axis.settings.scale != "local":
            yield "     on a non-uniform mesh, --scale local is usually far more accurate"
    if (found := report.diagnosis) and math.isfinite(found.jumps):
        change = f", and the largest change {found.change:.2g}" * math.isfinite(found.change)
        yield (
            f"  in the fields checked, the largest jump between cells is {found.jumps:.2g}{change}"
        )
        unknown = [
            x for x, facts in zip("xyz", field.facts, strict=False) if facts.periodic is None
        ]
        if field.origin and (axes := [x for x in found.matching_ends if x in unknown]):
            yield (
                f"  the ends match along {' and '.join(axes)}; if it is periodic, give"
                f" --periodic-axes {','.join(axes)}"
            )
    if report.unfiltered is not None:
        yield f"  the guard left {report.unfiltered:.1%} of the cells as they were"


def described_cells(field: Field) -> str:
    assert field.unstructured
    vertices, cells, degree, *_ = field.unstructured
    shape = SHAPES.get((vertices.shape[1], cells.shape[1]))
    return f"{len(cells)} unstructured cells of degree {degree}" + (
        f", each a {shape.name}" if shape else ""
    )


def _method(settings: dict[str, Any], periodic: bool) -> str:
    interior, *ends = (
        k if isinstance(k, str) else "custom" for k in (settings["interior"], *settings["boundary"])
    )
    parts = ["local scale"] if settings["scale"] == "local" else [f"{interior} kernel"]
    if settings["scale"] != "local" and (settings["splits"] or not periodic):
        parts.append(f"{' and '.join(dict.fromkeys(ends))} at the ends")
    parts += [f"{len(settings['splits'])} splits"] * bool(settings["splits"])
    return ", ".join(parts + ["guarded"] * ("guard" in settings))


def described_backend(name: str | None = None) -> str:
    name = name or (backend() if jax.default_backend() == "cpu" else "jax")
    return name if name == "jax" else f"native ({name})"


def printable(text: str) -> str:
    """Names from files must not act as terminal commands."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
