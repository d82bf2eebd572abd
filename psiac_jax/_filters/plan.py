"""Plans: a filter's weights for fixed outputs, ready to be applied to any number of fields."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from psiac_jax._arrays import HostArray, is_traced
from psiac_jax._engine import Counting, Overlaid, Program, halos, in_precision, restricted, run
from psiac_jax._filters.fields import FieldSpec


@jax.tree_util.register_pytree_node_class
class Plan:
    """Weights prepared by a filter's `at` or `on_cells`. A pytree whose leaves are the weights."""

    def __init__(self, program: Program, spec: FieldSpec, on_host: bool = False):
        self._program, self._spec = program, spec
        # Host weights stay in float64, so a plan serves any precision whenever it was made.
        self._placed: dict[np.dtype, Program] | None = {} if on_host else None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result for one field."""
        return self._program.shape

    def __call__(self, u: Any, out: jax.Array | None = None) -> jax.Array:
        """Filter u, of shape (..., cells, degree+1), to (..., *shape).

        `out`, an earlier result of the same shape and type, is donated: its memory is reused for
        the result that is returned, and it must not be used again. Inside a trace it is ignored.
        """
        data = self._spec.check(u)
        program = self._on_device(data.dtype)
        if out is not None:
            _check_out(out, u, data.shape[: -len(self._spec.shape)] + self.shape, data.dtype)
        return run(program, data, out)

    def _on_device(self, dtype: np.dtype) -> Program:
        if self._placed is None:
            return self._program
        if dtype not in self._placed:
            with jax.ensure_compile_time_eval():
                rounded = in_precision(np, self._program, dtype)
                self._placed[dtype] = jax.device_put(rounded)
        return self._placed[dtype]

    def tree_flatten(self) -> tuple[tuple[Program], FieldSpec]:
        return (self._on_device(jax.dtypes.canonicalize_dtype(float)),), self._spec

    @classmethod
    def tree_unflatten(cls, spec: FieldSpec, children: tuple[Program]) -> "Plan":
        return cls(children[0], spec)

    def __reduce__(self) -> tuple[type, tuple]:
        return Plan, (self._program, self._spec, self._placed is not None)

    def __repr__(self) -> str:
        return f"<Plan: {self._spec.shape} to {self.shape} for each field>"


def plan_of(program: Program, spec: FieldSpec) -> Plan:
    on_host = all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(program))
    return Plan(program, spec, on_host)


def halos_of(plan: Plan) -> list[int] | None:
    """How many cells around a box it reads on each axis, if its outputs belong to cells."""
    return halos(plan._program, plan._spec.cells)


def for_chunk(plan: Plan, box: Sequence[range] | None, marked: HostArray | None = None) -> Any:
    """The plan on a box of cells, with other cells `marked`. It returns what `Counting` does."""
    program, spec = plan._program, plan._spec
    if box:
        program = restricted(program, box, spec.cells)
        spec = dataclasses.replace(spec, shape=(*map(len, box), *spec.shape[len(box) :]))
    if marked is not None and isinstance(program, Overlaid):
        program = dataclasses.replace(
            program, marked=marked.reshape(marked.shape + (1,) * len(spec.cells))
        )
    return plan_of(Counting(program), spec)


def _check_out(out: Any, u: Any, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if not isinstance(out, jax.Array):
        raise TypeError(f"out must be a JAX array, such as an earlier result, got {type(out)}")
    if (out.shape, out.dtype) != (shape, dtype):
        raise ValueError(f"out is {out.dtype} {out.shape}, but the result is {dtype} {shape}")
    if is_traced(out):
        return
    if out is u:
        raise ValueError("out is u itself, which is still being read; give a separate buffer")
    if out.is_deleted():
        raise ValueError("out was donated to an earlier call; write out = plan(u, out=out)")
