"""These O(N²) loops fill a covariance matrix, and contract a matrix with its derivatives.

Both take the tiles of rows numbered `part` modulo `parts`, so threads can share a matrix.
With `upper`, rows and columns are the same points and only the upper triangle is touched.
"""

import math

import numpy as np
from numba import njit

from .._base.terms import GAUSSIAN, MATERN12, Terms
from .._base.types import Array
from .features import Pairs, Points, compiled
from .simd import (
    LANES,
    Vector,
    at_least,
    exp,
    load,
    load_first,
    splat,
    sqrt,
    store,
    store_first,
    total,
)

# This many rows stay in the cache while every component passes over them.
TILE_ROWS = 16
SQRT_3 = math.sqrt(3.0)


@njit(inline="always")
def _envelope(kind: int, r2: Vector) -> tuple[Vector, Vector]:
    """Return the envelope at the squared distance r2, and its derivative with respect to r2."""
    if kind == GAUSSIAN:
        value = exp(r2 * -0.5)
        return value, value * -0.5
    if kind == MATERN12:
        r = sqrt(r2)
        value = exp(r * -1.0)
        return value, value * -0.5 / at_least(r, 1e-100)
    r = sqrt(r2) * SQRT_3
    decay = exp(r * -1.0)
    return decay * (r + 1.0), decay * -1.5


@njit(inline="always")
def _squared_chord(c: float, s: float, column_circles: Array, at: int, stride: int) -> Vector:
    """Return 4κ sin²(νt/2), the squared chord from (c, s) to the columns on a season's circle."""
    across, up = c - load(column_circles, at), s - load(column_circles, at + stride)
    return across * across + up * up


@compiled
def _tiles(
    rows: Points, columns: Points, left: Array, right: Array, upper: bool, part: int, parts: int
) -> Array:
    """Return the tiles that this part must compute, one in each row.

    A row holds the component, then the start, stop and channel of the tile's rows, and then the
    same three for its columns.
    """
    K = left.shape[0]
    work = np.empty(
        ((rows.size // TILE_ROWS + len(rows.runs)) * len(columns.runs) * K, 7), np.int64
    )
    count = tile = 0
    for start, stop, i in rows.runs:
        for top in range(start, stop, TILE_ROWS):
            tile += 1
            if tile % parts != part:
                continue
            bottom = min(top + TILE_ROWS, stop)
            for first, last, j in columns.runs:
                if upper and last <= top:
                    continue
                for k in range(K):
                    if _any_nonzero(left, k, j, top, bottom) and _any_nonzero(
                        right, k, i, first, last
                    ):
                        for place, value in enumerate((k, top, bottom, i, first, last, j)):
                            work[count, place] = value
                        count += 1
    return work[:count]


@njit(inline="always")
def _any_nonzero(features: Array, k: int, partner: int, start: int, stop: int) -> bool:
    """Return whether any point from `start` to `stop` has a non-zero feature."""
    nonzero = False
    for n in range(start, stop):
        if features[k, partner, 0, n] != 0.0 or features[k, partner, 1, n] != 0.0:
            nonzero = True
            break
    return nonzero


@compiled
def fill(
    terms: Terms[Array],
    pairs: Pairs,
    rows: Points,
    columns: Points,
    left: Array,
    right: Array,
    upper: bool,
    row_circles: Array,
    column_circles: Array,
    out: Array,
    part: int,
    parts: int,
) -> None:
    """Add the covariance to `out`.

    `left` and `right` are the features of the rows and of the columns. `row_circles` and
    `column_circles` are their coordinates on the seasons' circles.
    """
    M, D = terms.variance.shape[1:]
    row_x, x = rows.x, columns.x
    stride = columns.x.shape[1]
    width = columns.size
    variance, shift = pairs.variance, pairs.shift
    work = _tiles(rows, columns, left, right, upper, part, parts)
    for item in range(len(work)):
        k, top, bottom, i, first, last, j = work[item]
        kind = terms.envelope[k]
        scale = pairs.scale[k, i, j]
        s0, shift0 = variance[k, i, j, 0], shift[k, i, j, 0]
        seasonal = len(column_circles) > 0 and terms.season[k, 0] != 0.0
        # Vector loads take flat offsets into `right` and `column_circles`.
        feature_offset = (k * M + i) * 2 * stride
        circle_offset = 2 * k * stride
        for n in range(top, bottom):
            p, q = scale * left[k, j, 0, n], scale * left[k, j, 1, n]
            x0 = row_x[0, n]
            c, s = (row_circles[k, 0, n], row_circles[k, 1, n]) if seasonal else (0.0, 0.0)
            for m in range(max(first, n) if upper else first, last, LANES):
                t = (x0 - load(x, m)) + shift0
                r2 = t * t * s0
                for d in range(1, D):
                    t = (row_x[d, n] - load(x, d * stride + m)) + shift[k, i, j, d]
                    r2 = r2 + t * t * variance[k, i, j, d]
                if seasonal:
                    r2 = r2 + _squared_chord(c, s, column_circles, circle_offset + m, stride)
                wave = p * load(right, feature_offset + m) + q * load(
                    right, feature_offset + stride + m
                )
                entry = _envelope(kind, r2)[0] * wave
                if m + LANES <= last:
                    store(out, n * width + m, load(out, n * width + m) + entry)
                else:
                    before = load_first(out, n * width + m, last - m)
                    store_first(out, n * width + m, before + entry, last - m)


@compiled
def contract(
    terms: Terms[Array],
    pairs: Pairs,
    rows: Points,
    columns: Points,
    left: Array,
    right: Array,
    upper: bool,
    row_circles: Array,
    column_circles: Array,
    weights: Array,
    d_pairs: Pairs,
    d_left: Array,
    d_right: Array,
    d_row_x: Array,
    d_season: Array,
    part: int,
    parts: int,
) -> None:
    """Add the gradient of Σ weights ∘ covariance to the `d_` arrays."""
    M, D = terms.variance.shape[1:]
    row_x, x = rows.x, columns.x
    stride = columns.x.shape[1]
    width = columns.size
    variance, shift = pairs.variance, pairs.shift
    d_scale, d_variance, d_shift = d_pairs.scale, d_pairs.variance, d_pairs.shift
    d_r2 = np.empty(stride)
    work = _tiles(rows, columns, left, right, upper, part, parts)
    for item in range(len(work)):
        k, top, bottom, i, first, last, j = work[item]
        kind = terms.envelope[k]
        scale = pairs.scale[k, i, j]
        s0, shift0 = variance[k, i, j, 0], shift[k, i, j, 0]
        seasonal = len(column_circles) > 0 and terms.season[k, 0] != 0.0
        feature_offset = (k * M + i) * 2 * stride
        circle_offset = 2 * k * stride
        for n in range(top, bottom):
            p, q = left[k, j, 0, n], left[k, j, 1, n]
            x0 = row_x[0, n]
            begin = max(first, n) if upper else first
            c, s = (row_circles[k, 0, n], row_circles[k, 1, n]) if seasonal else (0.0, 0.0)
            sum_p = sum_q = splat(0.0)
            for m in range(begin, last, LANES):
                t = (x0 - load(x, m)) + shift0
                r2 = t * t * s0
                for d in range(1, D):
                    t = (row_x[d, n] - load(x, d * stride + m)) + shift[k, i, j, d]
                    r2 = r2 + t * t * variance[k, i, j, d]
                if seasonal:
                    r2 = r2 + _squared_chord(c, s, column_circles, circle_offset + m, stride)
                value, slope = _envelope(kind, r2)
                weight = load_first(weights, n * width + m, last - m)
                value = value * weight
                at_p, at_q = feature_offset + m, feature_offset + stride + m
                sum_p = sum_p + value * load(right, at_p)
                sum_q = sum_q + value * load(right, at_q)
                store(d_right, at_p, load(d_right, at_p) + value * (scale * p))
                store(d_right, at_q, load(d_right, at_q) + value * (scale * q))
                store(d_r2, m, weight * slope * (p * load(right, at_p) + q * load(right, at_q)))
            d_p, d_q = total(sum_p), total(sum_q)
            d_left[k, j, 0, n] += scale * d_p
            d_left[k, j, 1, n] += scale * d_q
            d_scale[k, i, j] += p * d_p + q * d_q
            for d in range(D):
                here = row_x[d, n]
                offset = shift[k, i, j, d]
                sum_t = sum_t2 = splat(0.0)
                for m in range(begin, last, LANES):
                    t = (here - load(x, d * stride + m)) + offset
                    moment = load(d_r2, m) * t
                    sum_t = sum_t + moment
                    sum_t2 = sum_t2 + moment * t
                d_t = 2.0 * scale * variance[k, i, j, d] * total(sum_t)
                d_variance[k, i, j, d] += scale * total(sum_t2)
                d_shift[k, i, j, d] += d_t
                d_row_x[d, n] += d_t
            if seasonal:
                sum_chord = sum_sine = splat(0.0)
                for m in range(begin, last, LANES):
                    slope = load(d_r2, m)
                    at_c = circle_offset + m
                    sum_chord = sum_chord + slope * _squared_chord(
                        c, s, column_circles, at_c, stride
                    )
                    column_c, column_s = (
                        load(column_circles, at_c),
                        load(column_circles, at_c + stride),
                    )
                    # This form is exactly zero at lag zero, where a Matérn-1/2 slope is unbounded.
                    sine = (s - column_s) * column_c - (c - column_c) * column_s
                    sum_sine = sum_sine + slope * sine
                d_t = 2.0 * scale * terms.season[k, 0] * total(sum_sine)
                d_season[k, 1] += scale * total(sum_chord) / terms.season[k, 1]
                d_shift[k, i, j, 0] += d_t
                d_row_x[0, n] += d_t
