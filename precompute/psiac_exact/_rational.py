"""Rational numbers, and matrices of them."""

import math
import numbers
import operator
import re
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Matrix: TypeAlias = NDArray[Any]
Number: TypeAlias = int | float | str | Fraction


def rational(value: Any, what: str) -> Fraction:
    """The exact value of an integer, a fraction, a float or text such as '1/3'."""
    try:
        if isinstance(value, numbers.Rational):
            return Fraction(int(value.numerator), int(value.denominator))
        if not isinstance(value, str):
            return Fraction(float(value))
        # Fraction would spend minutes on the digits of 1e999999999.
        if not re.search(r"[eE][-+]?[\d_]{4}", value):
            return Fraction(value)
    except (ArithmeticError, TypeError, ValueError):
        pass
    raise ValueError(f"{what} must be a finite rational number, got {value!r}")


def rationals(values: Iterable[Any], what: str) -> tuple[Fraction, ...]:
    if isinstance(values, str) or not np.iterable(values):
        raise TypeError(f"{what} must be a sequence of numbers, got {values!r}")
    return tuple(rational(value, f"{what}[{i}]") for i, value in enumerate(values))


def whole_number(value: Any, what: str, least: int, most: int | None = None) -> int:
    """`value` as an int, checked against its limits."""
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise TypeError(f"{what} must be a plain integer, got {value!r}")
    if number < least:
        raise ValueError(f"{what} must be at least {least}, got {number}")
    if most is not None and number > most:
        raise ValueError(f"{what} is {number}, past the limit of {most}")
    return number


def matrix(rows: Iterable[Iterable[int | Fraction]]) -> Matrix:
    return np.array([[Fraction(entry) for entry in row] for row in rows], dtype=object)


def diagonal(entries: list[Fraction]) -> Matrix:
    size = len(entries)
    return matrix([entries[i] if i == j else 0 for j in range(size)] for i in range(size))


def _integer_rows(a: Matrix) -> tuple[Matrix, Matrix]:
    common = [math.lcm(*(entry.denominator for entry in row)) for row in a]
    scaled = [
        [entry.numerator * (multiple // entry.denominator) for entry in row]
        for row, multiple in zip(a, common, strict=True)
    ]
    return np.array(scaled, dtype=object), np.array(common, dtype=object)


def product(a: Matrix, b: Matrix, divide: Callable[[int, int], Any] = Fraction) -> Matrix:
    """a @ b, summed over common denominators: one gcd an entry instead of two a term.

    With `operator.truediv`, each entry is rounded to the nearest float and needs no gcd at all.
    """
    rows, row_denominators = _integer_rows(a)
    columns, column_denominators = _integer_rows(b.T)
    denominators = np.multiply.outer(row_denominators, column_denominators)
    return np.frompyfunc(divide, 2, 1)(rows.dot(columns.T), denominators)


def inverse(a: Matrix) -> Matrix:
    from sympy import QQ
    from sympy.polys.matrices import DomainMatrix

    entries = [[QQ(entry.numerator, entry.denominator) for entry in row] for row in a]
    inverted = DomainMatrix(entries, a.shape, QQ).inv().to_list()
    return matrix([Fraction(int(q.numerator), int(q.denominator)) for q in row] for row in inverted)


def substitution(size: int, centre: Fraction, radius: Fraction) -> Matrix:
    """Row n holds the coefficients of (centre + radius t)^n in powers of t."""
    return matrix(
        [math.comb(n, p) * centre ** (n - p) * radius**p if p <= n else 0 for p in range(size)]
        for n in range(size)
    )
