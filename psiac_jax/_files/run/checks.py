"""What is checked before a field is filtered."""

import dataclasses

import numpy as np

from psiac_jax._diagnosis import Diagnosis, Sample, bounded_sample
from psiac_jax._files.read import Field, contradictions
from psiac_jax._filters import AnyFilter, axes_of, check_not_values, core_of, spec_of


def checked(field: Field, filt: AnyFilter, check: bool, strict: bool) -> Diagnosis | None:
    """Refuses what cannot be right. With `check`, returns the doubts, unless `strict` refuses."""
    if field.shape != (wanted := spec_of(filt).shape):
        raise ValueError(
            f"{field.name} has fields of shape {field.shape}, the filter needs {wanted}"
        )
    if field.settings:
        check_not_values(field.name, field.settings, filt)
    if not check:
        if strict:
            raise ValueError("strict makes errors of what the check finds, so it needs the check")
        return None
    found = core_of(filt).diagnosis(
        sample_of(field, whole=not axes_of(filt)),
        field.describe,
        None if field.origin else field.axis_name,
    )
    messages = (*field.doubts, *contradictions(field.name, field.facts, filt), *found.messages)
    if strict and messages:
        raise ValueError("; also, ".join(messages))
    return dataclasses.replace(found, messages=messages)


def sample_of(field: Field, whole: bool = False) -> Sample:
    eps = float(np.finfo(field.dtype if field.dtype.kind in "fc" else float).eps)
    return bounded_sample(
        field.load, field.batch + field.shape, len(field.shape) // 2, max(eps, 2**-52), whole
    )
