"""SciPy's BLAS and LAPACK, in place and without the GIL, which its Python wrappers hold.

A factor is the upper triangle U of a C-ordered matrix, with K = UᵀU: Fortran's lower triangle L.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address

from .._base.types import Array

_SMALL_TRIANGLE = 72

Argument = Array | bytes | float | int


@cache
def _routine(library: str, name: str, arguments: int) -> Callable[..., None]:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _by_reference(value: Argument) -> object:
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    if isinstance(value, bytes):
        return value
    return ctypes.byref(ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int(value))


def _call(library: str, name: str, *arguments: Argument) -> None:
    _routine(library, name, len(arguments))(*map(_by_reference, arguments))


def _require(matrix: Array, *rows: Array, written: Array) -> None:
    """A raw pointer says nothing of type or layout, so a wrong one would corrupt memory."""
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
    _require(matrix, written=matrix)
    status = np.zeros(1, np.intc)
    _call("lapack", "dpotrf", b"L", len(matrix), matrix, len(matrix), status)
    if status[0] != 0 or not np.isfinite(matrix.diagonal()).all():
        raise np.linalg.LinAlgError("the covariance matrix is not positive definite")


def _invert_triangle(part: Array, stride: int) -> None:
    """By halves, joined by products: on one core OpenBLAS's own routine is half as fast."""
    if (n := len(part)) <= _SMALL_TRIANGLE:
        _call("lapack", "dtrtri", b"L", b"N", n, part, stride, np.zeros(1, np.intc))
        return
    half = n // 16 * 8
    corner = part[:half, half:]
    for side, sign, own in ((b"R", -1.0, part[:half, :half]), (b"L", 1.0, part[half:, half:])):
        _invert_triangle(own, stride)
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
            own,
            stride,
            corner,
            stride,
        )


def invert(factor: Array) -> None:
    """Replace the factor by the upper triangle of K⁻¹."""
    _require(factor, written=factor)
    _invert_triangle(factor, len(factor))
    _call("lapack", "dlauum", b"L", len(factor), factor, len(factor), np.zeros(1, np.intc))


def inverse_diagonal(factor: Array) -> Array:
    """The diagonal of K⁻¹. It overwrites the factor, whose other triangle must be zero."""
    _require(factor, written=factor)
    _invert_triangle(factor, len(factor))
    return np.einsum("ij,ij->i", factor, factor)


def solve(factor: Array, rows: Array, transposed: bool = False) -> Array:
    """Replace each C-contiguous row v by L⁻¹v, or by L⁻ᵀv, and return the rows."""
    _require(factor, rows, written=rows)
    n, operation = len(factor), b"T" if transposed else b"N"
    if rows.ndim == 1:
        _call("blas", "dtrsv", b"L", operation, b"N", n, factor, n, rows, 1)
    else:
        _call("blas", "dtrsm", b"L", b"L", operation, b"N", n, len(rows), 1.0, factor, n, rows, n)
    return rows


def gram(rows: Array, out: Array) -> None:
    """Write rowsᵀ rows to the upper triangle of `out`."""
    _require(out, rows, written=out)
    n = len(out)
    _call("blas", "dsyrk", b"L", b"N", n, len(rows), 1.0, rows, n, 0.0, out, n)


def subtract_outer(matrix: Array, a: Array, b: Array) -> None:
    """Subtract abᵀ + baᵀ from the upper triangle."""
    _require(matrix, a, b, written=matrix)
    _call("blas", "dsyr2", b"L", len(matrix), -1.0, a, 1, b, 1, matrix, len(matrix))
