"""The mathematics of position-dependent SIAC filters, in exact rational arithmetic.

Matrices are NumPy object arrays of `fractions.Fraction`: `@` stays exact, `.astype(float)` rounds
once and `sympy.Matrix(...)` converts. sympy is imported only when a matrix has to be inverted.
"""

from psiac_exact._bases import Basis
from psiac_exact._convolution import boundary_shift, convolution_matrix, inner_products
from psiac_exact._kernels import Kernel
from psiac_exact._local import local_weights
from psiac_exact._reproduction import (
    coefficient_polynomials,
    kernel_coefficients,
    reproduction_matrix,
    scale_matrix,
    shift_matrix,
)
from psiac_exact._stencil import interior_stencil

__all__ = [
    "Basis",
    "Kernel",
    "boundary_shift",
    "coefficient_polynomials",
    "convolution_matrix",
    "inner_products",
    "interior_stencil",
    "kernel_coefficients",
    "local_weights",
    "reproduction_matrix",
    "scale_matrix",
    "shift_matrix",
]
