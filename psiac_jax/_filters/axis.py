"""One axis of a filter: from its settings to the linear filters that it may use."""

import contextlib
import warnings
from functools import cached_property

import numpy as np

from psiac_exact import Basis
from psiac_jax._filters.line import Line
from psiac_jax._filters.settings import Settings
from psiac_jax._geometry import GradingWarning, Mesh, Segments, Unfit, Zones
from psiac_jax._weights import (
    KernelWeights,
    LocalWeights,
    OwnWeights,
    SidedWeights,
    SubcellWeights,
    Weights,
)

# A local filter whose gain is this many times that on a uniform mesh is warned of.
_WILD_GAIN = 100
# Above this degree, one-sided windows amplify rounding too much to be of use.
_HIGHEST_SIDED = 5
# A narrower kernel that still spans more cells than this, on a graded mesh, is not worth making.
_WIDEST_FALLBACK = 96


class Axis:
    """`line` is the filter that was asked for; if guarded, the widest that fits the mesh."""

    def __init__(self, settings: Settings):
        self.settings = s = settings
        self.mesh, self.degree, self.basis = s.mesh, s.degree, s.basis
        self.segments = Segments(s.mesh, s.splits)
        self.full = self._if_possible(1) if s.guard else self._scaled(1)
        self.line = self.full or next((line for line in self.narrower if line), self.own)
        self.weights, self.gain = self.line.weights, self.line.weights.gain()
        if not s.guard and (doubt := self._grading()):
            warnings.warn(doubt, GradingWarning, stacklevel=3)

    @cached_property
    def narrower(self) -> list[Line | None]:
        """The kernel at half and at a quarter of its scale."""
        return [self._if_possible(shrink) for shrink in (2, 4)]

    @cached_property
    def sided(self) -> list[Line]:
        """Windows that reach a little way to one side of the cell, and those that hardly do."""
        count, lines = 3 * self.degree + 1, []
        for reach in dict.fromkeys(
            [(count + 2) // 4, 1] if 0 < self.degree <= _HIGHEST_SIDED else []
        ):
            for first in -reach, reach - count:
                with contextlib.suppress(Unfit):
                    lines.append(
                        self._line(
                            SidedWeights(self.segments, self.degree, self.basis, first),
                            ("sided", first),
                        )
                    )
        return lines

    @cached_property
    def own(self) -> Line:
        return self._line(OwnWeights(self.segments, self.degree, self.basis), "own")

    @cached_property
    def subcells(self) -> Line:
        return self._line(SubcellWeights(self.segments, self.degree, Basis("legendre")), "subcells")

    def plain(self, degree: int, basis: str) -> Line:
        """Any other DG field on the same mesh, as it is."""
        return self._line(OwnWeights(self.segments, degree, Basis(basis)), (degree, basis))

    def _line(self, weights: Weights, label: object) -> Line:
        return Line(weights, (self.settings, label))

    def _scaled(self, shrink: int) -> Line:
        s = self.settings
        if s.scale == "local" and shrink == 1:
            return self._line(LocalWeights(self.segments, s.degree, s.basis), shrink)
        scale = None if isinstance(s.scale, str) else s.scale
        zones = Zones(s.mesh, s.boundary, s.interior, scale, s.splits, s.blend, shrink)
        zones.check_sizes(s.degree, _WIDEST_FALLBACK if shrink > 1 else None)
        return self._line(KernelWeights(zones, s.degree, s.basis), shrink)

    def _if_possible(self, shrink: int) -> Line | None:
        try:
            return self._scaled(shrink)
        except Unfit:
            return None

    def _grading(self) -> str | None:
        zones, s = self.weights.zones, self.settings
        if isinstance(zones, Zones):
            return zones.grading() if s.scale is None else None
        if s.mesh.is_uniform:
            return None
        even = Segments(Mesh.uniform(0, 1, self.weights.width, not zones.bounded), ())
        if self.gain <= _WILD_GAIN * (usual := LocalWeights(even, s.degree, s.basis).gain()):
            return None
        ratios = np.abs(np.diff(np.log(np.diff(s.mesh.edges))))
        return (
            f"neighbouring cells differ up to {np.exp(ratios.max()):.3g} times in width, at cell "
            f"{ratios.argmax()}, so the local scale amplifies errors by {self.gain:.2g}, against "
            f"{usual:.2g} on a uniform mesh; give guard=True (--guard), or a split there"
        )
