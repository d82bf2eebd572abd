"""Telling the user what was assumed and done."""

import math
from collections.abc import Iterator

import jax

from psiac_jax._diagnosis import Diagnosis
from psiac_jax._engine import backend
from psiac_jax._files import Field
from psiac_jax._filters import AnyFilter, axes_of


def summary(field: Field, filt: AnyFilter, diagnosis: Diagnosis | None) -> Iterator[str]:
    count, axes = math.prod(field.batch), axes_of(filt)
    batch = ", ".join(f"{dim} {size}" for dim, size in zip(field.dims, field.batch, strict=True))
    order = f", sorted by {' and '.join(field.sorted_axes)}" * bool(field.sorted_axes)
    yield f"read {field.name}: {count} field{'s' * (count > 1)}{f' ({batch})' * bool(batch)}{order}"
    for name, axis in zip("xyz", axes, strict=False):
        mesh, settings = axis.mesh, axis.settings.described()
        kernels = [
            k if isinstance(k, str) else "custom"
            for k in (settings["interior"], *settings["boundary"])
        ]
        ends = f", {' and '.join(dict.fromkeys(kernels[1:]))} at the ends" * axis.zones.bounded
        splits = f" and at {len(settings['splits'])} splits" * bool(settings["splits"])
        yield (
            f"  {name}: {mesh.cells} {'uniform' if mesh.is_uniform else 'non-uniform'} cells on"
            f" [{mesh.domain[0]:g}, {mesh.domain[1]:g}],"
            f" {'periodic' if mesh.periodic else 'not periodic'}, degree {axis.degree},"
            f" {axis.basis.name} basis; {kernels[0]} kernel{ends}{splits}"
        )
    if diagnosis and math.isfinite(diagnosis.change):
        yield (
            f"  in the fields checked, the largest change is {diagnosis.change:.2g} and the largest"
            f" jump between cells {diagnosis.jumps:.2g}"
        )


def described_backend(name: str | None = None) -> str:
    name = name or (backend() if jax.default_backend() == "cpu" else "jax")
    return name if name == "jax" else f"native ({name})"


def printable(text: str) -> str:
    """Names from files must not act as terminal commands."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
