"""The one-dimensional filter."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from psiac_exact import Basis, Kernel
from psiac_exact._bases import as_basis
from psiac_exact._kernels import MAX_DG_DEGREE
from psiac_exact._rational import whole_number
from psiac_exact._stencil import centred
from psiac_jax import _assembly
from psiac_jax._locate import as_points, cell_width, in_every_cell, locate
from psiac_jax._mesh import Mesh, concrete, epsilon, reference_nodes
from psiac_jax._operators import Operator
from psiac_jax._pieces import Pieces
from psiac_jax._plan import Plan, Program, plan_of
from psiac_jax._polynomial import PiecewisePolynomial
from psiac_jax._precision import FieldSpec
from psiac_jax._run import is_traced
from psiac_jax._weights import Weights
from psiac_jax._zones import Zones, kernel_name

KernelLike: TypeAlias = Kernel | str


@jax.tree_util.register_static
class Filter:
    """A SIAC filter for DG fields of shape (..., cells, degree+1) on one mesh.

    Filters are immutable and compare by their settings. They are pytrees without leaves.

    Parameters
    ----------
    mesh
    degree
        The DG degree, from 0 to 12.
    basis
        A `Basis` or its name.
    boundary
        The one-sided kernel: np0, multiknot, rlkv, rs, srv or a `Kernel`; or a pair (left, right).
        Each is written as a left kernel, and mirrored for use at a right end.
    interior
        A symmetric `Kernel`. By default, the one of 2 * degree + 1 B-splines of that degree.
    scale
        H, the length of one unit of the kernel's knots. By default, the largest cell width.
    splits
        Cell edges at which the field may jump. Each piece is filtered as a mesh of its own, and a
        point on a split belongs to the piece on its right.
    blend
        Fade from the boundary kernel to the interior one over 2 H, so that no jump is left.
    """

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        basis: Basis | str = "legendre",
        boundary: KernelLike | tuple[KernelLike, KernelLike] = "np0",
        *,
        interior: KernelLike = "symmetric",
        scale: float | None = None,
        splits: ArrayLike | None = None,
        blend: bool = False,
    ):
        if not isinstance(mesh, Mesh):
            raise TypeError(
                f"mesh must be a Mesh, such as Mesh.uniform(0, 1, 80), got {type(mesh)}"
            )
        degree, basis = whole_number(degree, "degree", 0, MAX_DG_DEGREE), as_basis(basis)
        ends = _boundary_kernels(boundary, degree)
        middle = centred(_kernel(interior, degree))
        if scale is not None and not 0 < (scale := float(concrete(scale, "scale"))) < math.inf:
            raise ValueError(f"scale must be positive and finite, got {scale}")
        edges = _split_edges(mesh, () if splits is None else splits)
        self._key = (mesh, degree, basis, ends, middle, scale, edges, bool(blend))
        zones = Zones(mesh, ends, middle, scale, edges, bool(blend))
        zones.check_sizes(degree)
        self._weights = Weights(zones, degree, basis)
        self._spec = FieldSpec((mesh.cells, degree + 1), self._weights.gain(), (mesh, basis))

    @property
    def mesh(self) -> Mesh:
        return self._key[0]

    @property
    def degree(self) -> int:
        return self._key[1]

    @property
    def basis(self) -> Basis:
        return self._key[2]

    @property
    def gain(self) -> float:
        """The sum of the absolute weights at the worst end: the factor by which rounding grows.

        On a periodic mesh without splits, the interior kernel's.
        """
        return self._spec.gain

    def __call__(self, u: Any, x: ArrayLike, derivative: int = 0) -> jax.Array:
        """The filtered field, or a derivative, at x of any shape: (..., *x.shape)."""
        u = self._spec.check(u)
        return self.at(x, derivative)(u)

    def at(self, x: ArrayLike, derivative: int = 0) -> Plan:
        """A plan for fixed points.

        Outside a non-periodic domain, concrete points raise a ValueError and traced ones give NaN.
        """
        return plan_of(program_at(self, x, whole_number(derivative, "derivative", 0)), self._spec)

    def on_cells(self, nodes: ArrayLike, derivative: int = 0) -> Plan:
        """A plan for the same `nodes` of [-1, 1] in every cell: (..., cells, len(nodes)).

        Give the nodes as a list or a NumPy array: traced ones are as slow as scattered points.
        """
        order, nodes = whole_number(derivative, "derivative", 0), as_points(nodes, "nodes")
        if is_traced(nodes):
            at = in_every_cell(self.mesh, nodes)
            operator: Operator = _assembly.windows_at(self._weights, at, order)
            return plan_of(Program(operator, at.shape, at.inside), self._spec)
        operator = _assembly.on_cells(self._weights, reference_nodes(nodes), order)
        return plan_of(Program(operator, (self.mesh.cells, np.size(nodes))), self._spec)

    def project(self, u: Any) -> jax.Array:
        """The L2 projection of the filtered field onto the DG space, in u's shape and basis.

        It keeps the mean on a periodic mesh without splits; one-sided kernels do not.
        """
        return self._projector(u)

    def projector(self) -> Plan:
        """`project` as a plan, which takes `out=` and can be an argument of a jitted function."""
        return self._projector

    def polynomial(self, u: Any) -> PiecewisePolynomial:
        """The filtered field itself, to evaluate, differentiate or integrate."""
        return PiecewisePolynomial(self, self._taylor(u))

    @cached_property
    def _projector(self) -> Plan:
        operator = _assembly.projection(self._weights, self._pieces, self.basis)
        return plan_of(Program(operator, self._spec.shape), self._spec)

    @cached_property
    def _taylor(self) -> Plan:
        operator = _assembly.piecewise_polynomial(self._weights, self._pieces, 0)
        shape = (self._pieces.count, self._weights.order)
        return plan_of(Program(operator, shape), self._spec)

    @cached_property
    def _pieces(self) -> Pieces:
        return Pieces(self._weights.zones)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Filter) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __getstate__(self) -> dict[str, Any]:
        return {"_key": self._key, "_weights": self._weights, "_spec": self._spec}

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in settings_of(self).items())
        return f"Filter({self.mesh}, {settings})"


def program_at(filt: Filter, x: Any, order: int, axis: str | None = None) -> Program:
    """As one `axis` of a tensor product, the operator is always windows."""
    x = as_points(x)
    # Under an eager grad or vmap, each of the weights' many small steps would compile by itself.
    return (_jitted_program_at if is_traced(x) else _program_at)(filt, x, order, axis)


def _program_at(filt: Filter, x: Any, order: int, axis: str | None) -> Program:
    at = locate(filt.mesh, x, axis or "x")
    if axis:
        return Program(_assembly.windows_at(filt._weights, at, order), at.shape, at.inside)
    operator = _assembly.at_points(filt._weights, lambda: filt._pieces, at, order)
    return Program(operator, at.shape, at.inside)


_jitted_program_at = jax.jit(_program_at, static_argnames=("filt", "order", "axis"))


def settings_of(filt: Filter) -> dict[str, Any]:
    """A filter's arguments, but for its mesh, as plain values that JSON can hold."""
    mesh, degree, basis, ends, interior, scale, splits, blend = filt._key

    def described(kernel: Kernel, name: str | None) -> Any:
        knots = [str(knot) for knot in kernel.knots]
        return name or {"knots": knots, "degree": kernel.degree, "indices": list(kernel.indices)}

    usual = interior == Kernel.named("symmetric", degree)
    return {
        "degree": degree,
        "basis": basis.name if basis.nodes is None else [float(node) for node in basis.nodes],
        "boundary": [described(kernel, kernel_name(kernel, degree)) for kernel in ends],
        "interior": described(interior, "symmetric" if usual else None),
        "scale": scale,
        "splits": mesh.edges[list(splits)].tolist() if splits else [],
        "blend": blend,
    }


def _kernel(kernel: KernelLike, degree: int) -> Kernel:
    if not isinstance(kernel, Kernel | str):
        raise TypeError(f"a kernel must be a name or a Kernel, got {kernel!r}")
    return kernel if isinstance(kernel, Kernel) else Kernel.named(kernel, degree)


def _boundary_kernels(boundary: Any, degree: int) -> tuple[Kernel, Kernel]:
    pair: Iterable[Any] = boundary if isinstance(boundary, tuple | list) else (boundary, boundary)
    kernels = [_kernel(kernel, degree) for kernel in pair]
    if len(kernels) != 2:
        raise ValueError(f"boundary must be one kernel or a pair (left, right), got {len(kernels)}")
    return kernels[0], kernels[1]


def _split_edges(mesh: Mesh, splits: ArrayLike) -> tuple[int, ...]:
    """The indices of the edges at these positions."""
    given = concrete(splits, "splits").ravel()
    (a, b), edges = mesh.domain, set()
    rounding = 4 * epsilon(given) * max(abs(a), abs(b))
    for x in given.tolist():
        if not a - rounding <= x <= b + rounding:
            raise ValueError(f"the split at {x} is outside the domain [{a}, {b}]")
        at = locate(mesh, min(max(x, a), b))
        cell, xi = int(at.cell[0]), float(at.xi[0])
        if 1 - abs(xi) > 2 * max(1e-5, rounding / cell_width(np, mesh, cell)):
            low, high = mesh.edges[cell : cell + 2]
            raise ValueError(
                f"the split at {x} is not on a cell edge; the nearest are {low}, {high}"
            )
        edges.add((cell + (xi > 0)) % mesh.cells)
    # The ends of a non-periodic domain are boundaries already.
    return tuple(sorted(edges if mesh.periodic else edges - {0}))
