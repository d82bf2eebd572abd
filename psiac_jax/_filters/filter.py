"""The one-dimensional filter."""

from typing import Any

import jax
from numpy.typing import ArrayLike

from psiac_exact import Basis
from psiac_exact.internal import whole_number
from psiac_jax._diagnosis import Diagnosis
from psiac_jax._filters.axis import Axis, axes_of, diagnosis_of
from psiac_jax._filters.fields import spec_of
from psiac_jax._filters.plan import Plan, plan_of
from psiac_jax._filters.polynomial import PiecewisePolynomial
from psiac_jax._filters.settings import KernelLike, checked_settings
from psiac_jax._geometry import Mesh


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
        self._axis = Axis(
            checked_settings(mesh, degree, basis, boundary, interior, scale, splits, blend)
        )

    @property
    def mesh(self) -> Mesh:
        return self._axis.mesh

    @property
    def degree(self) -> int:
        return self._axis.degree

    @property
    def basis(self) -> Basis:
        return self._axis.basis

    @property
    def gain(self) -> float:
        """The sum of the absolute weights at the worst end: the factor by which rounding grows.

        On a periodic mesh without splits, the interior kernel's.
        """
        return self._axis.spec.gain

    def __call__(self, u: Any, x: ArrayLike, derivative: int = 0) -> jax.Array:
        """The filtered field, or a derivative, at x of any shape: (..., *x.shape)."""
        u = self._axis.spec.check(u)
        return self.at(x, derivative)(u)

    def at(self, x: ArrayLike, derivative: int = 0) -> Plan:
        """A plan for fixed points.

        Outside a non-periodic domain, concrete points raise a ValueError and traced ones give NaN.
        """
        order = whole_number(derivative, "derivative", 0)
        return plan_of(self._axis.at(x, order), self._axis.spec)

    def on_cells(self, nodes: ArrayLike, derivative: int = 0) -> Plan:
        """A plan for the same `nodes` of [-1, 1] in every cell: (..., cells, len(nodes)).

        Give the nodes as a list or a NumPy array: traced ones are as slow as scattered points.
        """
        order = whole_number(derivative, "derivative", 0)
        return plan_of(self._axis.on_cells(nodes, order), self._axis.spec)

    def project(self, u: Any) -> jax.Array:
        """The L2 projection of the filtered field onto the DG space, in u's shape and basis.

        It keeps the mean on a periodic mesh without splits; one-sided kernels do not.
        """
        return self._axis.projector(u)

    def projector(self) -> Plan:
        """`project` as a plan, which takes `out=` and can be an argument of a jitted function."""
        return self._axis.projector

    def polynomial(self, u: Any) -> PiecewisePolynomial:
        """The filtered field itself, to evaluate, differentiate or integrate."""
        return PiecewisePolynomial(self, self._axis.taylor(u))

    def diagnose(self, u: Any) -> Diagnosis:
        """Whether u fits this filter's mesh and basis, and whether filtering it would do harm.

        It runs on the host, not in a trace. Members with non-finite values are passed over.
        """
        return diagnosis_of((self._axis,), self._axis.spec, u)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Filter) and self._axis == other._axis

    def __hash__(self) -> int:
        return hash(self._axis)

    def __repr__(self) -> str:
        settings = self._axis.settings.described().items()
        return f"Filter({self.mesh}, {', '.join(f'{name}={value!r}' for name, value in settings)})"


axes_of.register(Filter, lambda filt: (filt._axis,))
spec_of.register(Filter, lambda filt: filt._axis.spec)
