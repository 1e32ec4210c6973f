"""This module calls SciPy's BLAS and LAPACK in place, without the GIL that its wrappers hold.

A Cholesky factor is the upper triangle U of a C-ordered matrix, with K = UᵀU. Fortran sees it as
the lower triangle L.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address

from .._base.types import Array

MAX_DIRECT_INVERSE_SIZE = 72  # A larger triangle is inverted by halves.

Argument = Array | bytes | float | int


@cache
def _routine(library: str, name: str, arguments: int) -> Callable[..., None]:
    """Return the named BLAS or LAPACK routine as a C function that takes so many pointers."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _by_reference(value: Argument) -> object:
    """Return a pointer to the value, because Fortran takes every argument by reference."""
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    if isinstance(value, bytes):
        return value
    return ctypes.byref(ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int(value))


def _call(library: str, name: str, *arguments: Argument) -> None:
    _routine(library, name, len(arguments))(*map(_by_reference, arguments))


def _check_arrays(matrix: Array, *rows: Array, written: Array) -> None:
    """Raise unless the arrays have the type, layout and shapes that LAPACK assumes.

    A raw pointer carries none of these, so a wrong array would corrupt memory.
    """
    for array in (matrix, *rows):
        if array.dtype != np.float64 or not array.flags.c_contiguous:
            raise TypeError(
                f"LAPACK needs C-contiguous float64 arrays, not {array.dtype} "
                f"with the strides {array.strides}"
            )
        if array.shape[-1:] != matrix.shape[:1] or array.ndim > 2 or matrix.ndim != 2:
            raise ValueError(f"the shape {array.shape} does not suit a matrix of {matrix.shape}")
    if not written.flags.writeable:
        raise ValueError("LAPACK would write to a read-only array")


def factorise(matrix: Array) -> None:
    """Replace the upper triangle by its Cholesky factor, or raise LinAlgError."""
    _check_arrays(matrix, written=matrix)
    status = np.zeros(1, np.intc)
    _call("lapack", "dpotrf", b"L", len(matrix), matrix, len(matrix), status)
    if status[0] != 0 or not np.isfinite(matrix.diagonal()).all():
        raise np.linalg.LinAlgError("the covariance matrix is not positive definite")


def _invert_triangle(triangle: Array, stride: int) -> None:
    """Invert a triangular matrix in place, by inverting its halves and joining them by products.

    On one core, OpenBLAS's routine for the whole matrix is half as fast.
    """
    n = len(triangle)
    if n <= MAX_DIRECT_INVERSE_SIZE:
        _call("lapack", "dtrtri", b"L", b"N", n, triangle, stride, np.zeros(1, np.intc))
        return
    half = n // 16 * 8
    corner = triangle[:half, half:]
    for side, sign, diagonal_block in (
        (b"R", -1.0, triangle[:half, :half]),
        (b"L", 1.0, triangle[half:, half:]),
    ):
        _invert_triangle(diagonal_block, stride)
        _call(
            "blas",
            "dtrmm",
            side,
            b"L",
            b"N",
            b"N",
            n - half,
            half,
            sign,
            diagonal_block,
            stride,
            corner,
            stride,
        )


def invert(factor: Array) -> None:
    """Replace the Cholesky factor by the upper triangle of K⁻¹."""
    _check_arrays(factor, written=factor)
    _invert_triangle(factor, len(factor))
    _call("lapack", "dlauum", b"L", len(factor), factor, len(factor), np.zeros(1, np.intc))


def inverse_diagonal(factor: Array) -> Array:
    """Return the diagonal of K⁻¹, overwriting the Cholesky factor.

    The factor's lower triangle must be zero.
    """
    _check_arrays(factor, written=factor)
    _invert_triangle(factor, len(factor))
    return np.einsum("ij,ij->i", factor, factor)


def solve(factor: Array, rows: Array, transposed: bool = False) -> Array:
    """Replace each C-contiguous row v by L⁻¹v, or by L⁻ᵀv, and return the rows."""
    _check_arrays(factor, rows, written=rows)
    n = len(factor)
    operation = b"T" if transposed else b"N"
    if rows.ndim == 1:
        _call("blas", "dtrsv", b"L", operation, b"N", n, factor, n, rows, 1)
    else:
        _call("blas", "dtrsm", b"L", b"L", operation, b"N", n, len(rows), 1.0, factor, n, rows, n)
    return rows


def gram(rows: Array, out: Array) -> None:
    """Write rowsᵀ rows to the upper triangle of `out`."""
    _check_arrays(out, rows, written=out)
    n = len(out)
    _call("blas", "dsyrk", b"L", b"N", n, len(rows), 1.0, rows, n, 0.0, out, n)


def subtract_outer(matrix: Array, a: Array, b: Array) -> None:
    """Subtract abᵀ + baᵀ from the upper triangle."""
    _check_arrays(matrix, a, b, written=matrix)
    _call("blas", "dsyr2", b"L", len(matrix), -1.0, a, 1, b, 1, matrix, len(matrix))
