"""The paper's lemmas, theorems and propositions, in exact arithmetic."""

from fractions import Fraction as F
from itertools import combinations_with_replacement, pairwise
from math import comb, prod

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import definition
import psiac_exact as ex
from psiac_exact import Kernel

fractions = st.fractions(-3, 3, max_denominator=6)
scales = st.fractions(F(1, 4), 3, max_denominator=5)
# Bernstein coefficients of the uniform B-spline's pieces, a piece to a row.
PIECES = {
    1: np.array([[0, 1], [1, 0]]) * F(1),
    2: np.array([[0, 0, 1], [1, 2, 1], [1, 0, 0]]) * F(1, 2),
    3: np.array([[0, 0, 0, 1], [1, 2, 4, 4], [4, 4, 2, 1], [1, 0, 0, 0]]) * F(1, 6),
}


@st.composite
def kernels(draw):
    """Rational knots, often repeated, with some B-splines skipped."""
    k = draw(st.integers(0, 3))
    steps = draw(
        st.lists(st.sampled_from([0, F(1, 3), F(1, 2), 1]), min_size=k + 2, max_size=k + 5)
    )
    knots = list(np.cumsum([draw(fractions), *steps]))
    usable = [j for j in range(len(knots) - k - 1) if knots[j] < knots[j + k + 1]]
    assume(usable)
    return Kernel(knots, k, sorted(draw(st.sets(st.sampled_from(usable), min_size=1))))


def parts(kernel):
    return kernel.knots, kernel.degree, kernel.indices


def moved(kernel, scale=1, shift=0):
    return Kernel([scale * t + shift for t in kernel.knots], kernel.degree, kernel.indices)


def test_symmetric_coefficients_are_the_published_ones():
    assert list(ex.kernel_coefficients(Kernel.named("symmetric", 1))) == [
        F(-1, 12),
        F(7, 6),
        F(-1, 12),
    ]
    half = [F(37, 1920), F(-97, 480)]
    assert list(ex.kernel_coefficients(Kernel.symmetric(4, 2))) == [*half, F(437, 320), *half[::-1]]


@pytest.mark.parametrize("name", definition.BOUNDARIES)
def test_named_kernels_have_their_listed_knots_up_to_degree_8(name):
    for d in range(name == "rlkv", 9):
        kernel, listed = Kernel.named(name, d), definition.left_kernel(name, d)
        assert parts(kernel) == listed
        assert parts(kernel.mirror()) == definition.mirrored(listed)
        r = {"rs": 2 * d, "srv": 4 * d, "rlkv": 2 * d + 1, "multiknot": 3 * d + 1, "np0": 3 * d}
        assert kernel.moments == r[name]


@given(kernels())
def test_reproduction_matrix_is_both_the_monomial_sums_and_the_moments(kernel):
    m, k, moments = ex.reproduction_matrix(kernel), kernel.degree, definition.moments(parts(kernel))
    for (p, column), entry in np.ndenumerate(m):
        knots = kernel.knots[kernel.indices[column] :][: k + 2]
        assert entry == sum(map(prod, combinations_with_replacement(knots, p)))
        assert entry == moments[p][column] * comb(p + k + 1, p)


@given(kernels(), fractions)
def test_shift_lemma(kernel, shift):
    expected = ex.reproduction_matrix(moved(kernel, shift=shift))
    assert (ex.shift_matrix(kernel, shift) @ ex.reproduction_matrix(kernel) == expected).all()


@given(kernels(), scales)
def test_scale_lemma(kernel, scale):
    expected = ex.reproduction_matrix(moved(kernel, scale))
    assert (ex.scale_matrix(kernel, scale) @ ex.reproduction_matrix(kernel) == expected).all()


@given(kernels(), scales, fractions)
def test_coefficients_are_polynomials_in_the_position(kernel, scale, shift):
    solved = definition.coefficients(parts(moved(kernel, scale)), shift)
    assert list(ex.kernel_coefficients(kernel, shift, scale)) == solved
    powers = [(shift / scale) ** p for p in range(kernel.moments + 1)]
    assert list(ex.coefficient_polynomials(kernel) @ powers) == solved


@given(kernels(), st.lists(scales, min_size=2, max_size=4), fractions, fractions, st.integers(0, 2))
def test_q_gives_the_convolution_for_any_breaks_and_shift(kernel, widths, lam, x, d):
    breaks = list(np.cumsum([lam - kernel.knots[-1] - F(1, 7), *widths]))
    breaks.append(max(breaks[-1], lam - kernel.knots[0]) + F(1, 5))
    u = np.arange((len(breaks) - 1) * (d + 1)).reshape(-1, d + 1) ** 2 % 7 - 3
    q = ex.convolution_matrix(kernel, breaks, d, lam)
    value = u.ravel() @ q @ [(x - lam) ** p for p in range(kernel.moments + 1)]
    assert value == definition.convolve(parts(kernel), x - lam, 1, breaks, u.tolist(), x)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("name", ["rs", "srv", "rlkv"])
def test_propositions_on_g(name, d):
    span, left = range(d + 1), Kernel.named(name, d)
    mass = np.array(
        [[F(comb(d, i) * comb(d, j), (2 * d + 1) * comb(2 * d, i + j)) for j in span] for i in span]
    )
    cells = int(left.support)
    expected = np.zeros((cells * (d + 1), cells - d), dtype=object)
    for j in range(cells - d):
        expected[j * (d + 1) : (j + d + 1) * (d + 1), j] = (PIECES[d] @ mass).ravel()
    if name == "rlkv":
        expected = np.insert(expected, 0, 0, axis=1)
        expected[: d + 1, 0] = (d + 1) * mass[:, 0]
    breaks, right = range(cells + 1), left.mirror()
    g_left = ex.inner_products(left, breaks, d, ex.boundary_shift(left, 0), "bernstein")
    g_right = ex.inner_products(
        right, breaks, d, ex.boundary_shift(right, cells, "right"), "bernstein"
    )
    assert np.array_equal(g_left, expected)
    assert np.array_equal(g_right, expected[::-1, ::-1])


@pytest.mark.parametrize(
    ("d", "scale", "count"), [(0, 1, 2), (1, 1, 1), (2, 1, 2), (1, F(3, 2), 2)]
)
def test_interior_stencil_is_exact(d, scale, count, rng):
    breaks, stencil = ex.interior_stencil(Kernel.named("symmetric", d), d, scale=scale)
    assert (len(stencil), stencil.shape[-1]) == (count, 2 * d + 2)
    cells = stencil.shape[1]
    u, t = rng.integers(-5, 5, (cells, d + 1)), F(2, 7)
    for (low, high), piece in zip(pairwise(breaks), stencil, strict=True):
        x = cells // 2 + ((low + high + (high - low) * t) / 2 + 1) / 2
        value = (u * (piece @ [t**p for p in range(2 * d + 2)])).sum()
        assert value == definition.filtered(range(cells + 1), u, x, periodic=True, scale=scale)


def test_changing_a_result_does_not_change_the_next():
    kernel = Kernel.named("np0", 1)
    q = ex.convolution_matrix(kernel, range(5), 1, 2)
    first, q[0, 0] = q[0, 0], 99
    assert ex.convolution_matrix(kernel, range(5), 1, 2)[0, 0] == first != 99


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Kernel([0, 2, 1], 0), r"knots\[2\] = 1 after 2"),
        (lambda: Kernel([0, 1], 1), "at least 3 knots"),
        (lambda: Kernel([0, 0, 0, 1], 1), "repeated at most 2"),
        (lambda: Kernel([0, float("nan")], 0), r"knots\[1\] must be a finite"),
        (lambda: Kernel([0, "1e999999999"], 0), "finite rational"),
        (lambda: Kernel([0, 1, 2], 0, [1, 0]), "increase strictly"),
        (lambda: Kernel([0, 1, 2], 0, [2]), "within 0 to 1"),
        (lambda: Kernel(range(100), 0), "limit of 64"),
        (lambda: Kernel.named("rlkv", 0), "degree 1 or more"),
        (lambda: ex.Basis.nodal([0, 0]), "distinct"),
        (lambda: ex.Basis.nodal([0, 2]), "outside"),
        (lambda: ex.inner_products(Kernel([0, 3], 0), [0, 1], 1, 3), r"cover the window \[0, 3\]"),
        (lambda: ex.interior_stencil(Kernel.named("rlkv", 1), 1), "must be symmetric"),
    ],
)
def test_invalid_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
