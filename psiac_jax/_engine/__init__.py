"""Running operators, under every JAX transformation. It knows no mesh and no kernel."""

from psiac_jax._engine.choosing import Chooser
from psiac_jax._engine.entry import run
from psiac_jax._engine.guarded import Guarded, Term
from psiac_jax._engine.native import available_backends, backend, using
from psiac_jax._engine.operators import horner, take
from psiac_jax._engine.programs import AxisByAxis, OneAxis, Program, Scattered, in_precision
from psiac_jax._engine.trust import Neighbours

__all__ = [
    "AxisByAxis",
    "Chooser",
    "Guarded",
    "Neighbours",
    "OneAxis",
    "Program",
    "Scattered",
    "Term",
    "available_backends",
    "backend",
    "horner",
    "in_precision",
    "run",
    "take",
    "using",
]
