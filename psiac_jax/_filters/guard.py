"""From guarded axes to guarded programs."""

import enum
import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.legendre import leggauss, legvander

from psiac_jax._engine import AxisByAxis, Chooser, Guarded, Neighbours, OneAxis, Program, Term
from psiac_jax._filters.axis import Axis
from psiac_jax._filters.line import Line
from psiac_jax._weights import cellwise_projection

# The program that gives the outputs asked for: from one filter for each axis, and derivatives.
Outputs = Callable[[Sequence[Line], Sequence[int]], Program]

# Beside a shock on an irregular mesh, a wider neighbour must not excuse just any change.
_MOST_ALLOWANCE = 30


class Choice(enum.IntEnum):
    """What a guarded filter does in a cell, from the most accurate to the most careful."""

    FULL = 0
    ONE_SIDED = 1
    NARROWER = 2
    UNFILTERED = 3


def product(programs: Sequence[OneAxis]) -> Program:
    return programs[0] if len(programs) == 1 else AxisByAxis(tuple(programs))


class Guard:
    """Its `candidates` are tensor products. An axis that is not guarded is the same in all."""

    def __init__(self, axes: Sequence[Axis]):
        self._axes, best = axes, tuple(axis.line for axis in axes)
        guarded = [i for i, axis in enumerate(axes) if axis.settings.guard]

        def with_lines(lines: dict[int, Line]) -> tuple[Line, ...]:
            return tuple(lines.get(i, line) for i, line in enumerate(best))

        found = {best: Choice.FULL if all(axis.full for axis in axes) else Choice.NARROWER}
        for lines in itertools.zip_longest(*(axes[i].sided for i in guarded)):
            found |= {
                with_lines({i: line}): Choice.ONE_SIDED
                for i, line in zip(guarded, lines, strict=True)
                if line
            }
        for level in range(2):
            scaled = {i: next(filter(None, axes[i].narrower[level:]), axes[i].own) for i in guarded}
            found.setdefault(with_lines(scaled), Choice.NARROWER)
        self._last = with_lines({i: axes[i].own for i in guarded})
        self._candidates = [lines for lines in found if lines != self._last] or [self._last]
        kinds = found | {self._last: Choice.UNFILTERED}
        self.kinds = np.array([kinds[lines] for lines in (*self._candidates, self._last)], np.int8)

    @cached_property
    def chooser(self) -> Chooser:
        def modes(lines: Sequence[Line]) -> Program:
            return product([line.modes for line in lines])

        plain = all(axis.settings.guard and axis.basis.name == "legendre" for axis in self._axes)
        reach = max((3 * axis.degree + 2) // 2 for axis in self._axes)
        neighbours = tuple(map(_neighbours, self._axes))
        return Chooser(
            None if plain else modes(self._last),
            tuple(map(modes, self._candidates)),
            neighbours,
            reach,
        )

    def program(self, outputs: Outputs, orders: Sequence[int]) -> Guarded:
        """Shares are linear along each axis of a cell, so the product rule has few terms."""
        hats, terms = [axis.plain(1, "lobatto") for axis in self._axes], []
        for of_share in itertools.product(*(range(min(order, 1) + 1) for order in orders)):
            rest = [order - taken for order, taken in zip(orders, of_share, strict=True)]
            filters = tuple(outputs(lines, rest) for lines in (*self._candidates, self._last))
            factor = math.prod(
                order for order, taken in zip(orders, of_share, strict=True) if taken
            )
            terms.append(Term(outputs(hats, of_share), filters, factor))
        return Guarded(self.chooser, tuple(terms))

    def projection(self) -> Guarded:
        """A linear share times a filter needs the filter's modes up to degree + 1, and no more. So
        their values at degree + 2 Gauss points give the projection exactly."""
        nodes = [leggauss(axis.degree + 2)[0] for axis in self._axes]

        def at_nodes(lines: Sequence[Line]) -> Program:
            pairs = zip(lines, nodes, strict=True)
            return product([line.projection(legvander(xi, xi.size - 1).T) for line, xi in pairs])

        hats = at_nodes([axis.plain(1, "lobatto") for axis in self._axes])
        term = Term(hats, tuple(map(at_nodes, (*self._candidates, self._last))), 1)
        back = [
            OneAxis(cellwise_projection(a.mesh, a.degree, a.basis), (a.mesh.cells, a.degree + 1))
            for a in self._axes
        ]
        first = product([line.projection() for line in self._candidates[0]])
        return Guarded(self.chooser, (term,), (product(back), first))


def _neighbours(axis: Axis) -> Neighbours:
    mesh, degree = axis.mesh, axis.degree
    joined = np.ones(mesh.cells, bool)
    joined[axis.segments.last_cells()] = False
    if mesh.is_uniform:
        return Neighbours(joined, None)
    own = np.diff(mesh.edges)
    following = np.roll(own, -1)
    mean = (own + following) / 2
    near = sliding_window_view(np.pad(own, 2, "wrap" if mesh.periodic else "edge"), 5)
    allowance = np.minimum(
        (near.max(axis=1) / near[:, 1:4].min(axis=1)) ** (degree + 1), _MOST_ALLOWANCE
    )
    return Neighbours(joined, ((mean / own) ** degree, (mean / following) ** degree, allowance))
