"""The same two findings on an unstructured mesh, from measurements that its filter makes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psiac_jax._arrays import HostArray
from psiac_jax._diagnosis.report import Diagnosis

# The typical jump over the change within the cells beside it, past which the data is misread.
_ROUGH = 0.07
# A change in local means of this many times DG's error is harm.
_TOO_MUCH = 0.9


class Measured(NamedTuple):
    """Of one field."""

    jumps: HostArray  # at each place where two cells touch
    spans: HostArray  # the larger range of those two cells' values
    energies: HostArray | None  # (cells, 3), as `Judge` gives them; None if the filter is guarded
    change: float


def diagnose_patches(
    fields: dict[tuple[int, ...], Measured],
    centres: HostArray,
    degree: int,
    member: Callable[[tuple[int, ...]], str],
) -> Diagnosis:
    if not fields:
        return Diagnosis((), math.nan, math.nan)
    rough = {index: _roughness(found) * bool(degree) for index, found in fields.items()}
    harms = {index: _harm(f.energies) for index, f in fields.items() if f.energies is not None}
    messages = []
    if np.median(list(rough.values())) > _ROUGH:
        messages.append(
            "jumps between cells are as large as the change within them; the values may be in "
            "another order than their cells or nodes, or the field may be noise, or not resolved"
        )
    elif harms and (worst := max(harms.items(), key=lambda item: item[1]))[1][0] > _TOO_MUCH:
        index, (ratio, cell) = worst
        place = ", ".join(f"{x:.4g}" for x in centres[cell])
        messages.append(
            f"filtering changes the field by {ratio:.2g} times DG's own error, most in cell {cell} "
            f"at ({place}){f' in {member(index)}' * bool(index)}, so the result is probably worse "
            "than no filter; give --guard (guard=True), or regions= for a known interface"
        )
    change, jumps = np.max([(f.change, f.jumps.max(initial=0)) for f in fields.values()], axis=0)
    return Diagnosis(tuple(messages), float(change), float(jumps))


def _roughness(found: Measured) -> float:
    """Without the largest fifth of the jumps, which may be shocks."""
    usual = np.sort(found.jumps)[: found.jumps.size * 4 // 5]
    return float(usual.sum() / found.spans.sum()) if found.spans.any() else 0.0


def _harm(energies: HostArray) -> tuple[float, int]:
    means, _, high = energies.T
    return math.sqrt(means.sum() / (high.sum() + 1e-300)), int(means.argmax())
