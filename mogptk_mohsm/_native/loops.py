"""The two O(N²) loops: fill a covariance matrix, and contract one with its derivatives.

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

# Rows that stay in cache while every component passes over them.
_TILE = 16
_ROOT_3 = math.sqrt(3.0)


@njit(inline="always")
def _envelope(kind: int, r2: Vector) -> tuple[Vector, Vector]:
    """The envelope at squared distance r2, and its derivative with respect to r2."""
    if kind == GAUSSIAN:
        value = exp(r2 * -0.5)
        return value, value * -0.5
    if kind == MATERN12:
        r = sqrt(r2)
        value = exp(r * -1.0)
        return value, value * -0.5 / at_least(r, 1e-100)
    r = sqrt(r2) * _ROOT_3
    decay = exp(r * -1.0)
    return decay * (r + 1.0), decay * -1.5


@njit(inline="always")
def _squared_chord(c: float, s: float, turns: Array, at: int, stride: int) -> Vector:
    """From the place (c, s) on a season's circle to the columns' places: 4κ sin²(νt/2)."""
    across, up = c - load(turns, at), s - load(turns, at + stride)
    return across * across + up * up


@compiled
def _tiles(
    rows: Points, columns: Points, left: Array, right: Array, upper: bool, part: int, parts: int
) -> Array:
    """This part's work: (component, first row, last row, channel, first column, last, channel)."""
    K = left.shape[0]
    work = np.empty(((rows.size // _TILE + len(rows.runs)) * len(columns.runs) * K, 7), np.int64)
    count = tile = 0
    for start, stop, i in rows.runs:
        for top in range(start, stop, _TILE):
            tile += 1
            if tile % parts != part:
                continue
            bottom = min(top + _TILE, stop)
            for first, last, j in columns.runs:
                if upper and last <= top:
                    continue
                for k in range(K):
                    if _open(left, k, j, top, bottom) and _open(right, k, i, first, last):
                        for place, value in enumerate((k, top, bottom, i, first, last, j)):
                            work[count, place] = value
                        count += 1
    return work[:count]


@njit(inline="always")
def _open(features: Array, k: int, partner: int, start: int, stop: int) -> bool:
    found = False
    for n in range(start, stop):
        if features[k, partner, 0, n] != 0.0 or features[k, partner, 1, n] != 0.0:
            found = True
            break
    return found


@compiled
def fill(
    terms: Terms[Array],
    pairs: Pairs,
    rows: Points,
    columns: Points,
    left: Array,
    right: Array,
    upper: bool,
    row_turns: Array,
    turns: Array,
    out: Array,
    part: int,
    parts: int,
) -> None:
    """Add the covariance to `out`, given the rows' features `left` and the columns' `right`, and
    their places on the seasons' circles."""
    M, D = terms.variance.shape[1:]
    x, stride, width = columns.x, columns.x.shape[1], columns.size
    row_x, variance, shift = rows.x, pairs.variance, pairs.shift
    work = _tiles(rows, columns, left, right, upper, part, parts)
    for item in range(len(work)):
        k, top, bottom, i, first, last, j = work[item]
        kind, scale, at = terms.envelope[k], pairs.scale[k, i, j], (k * M + i) * 2 * stride
        s0, shift0 = variance[k, i, j, 0], shift[k, i, j, 0]
        seasonal, circle = len(turns) > 0 and terms.season[k, 0] != 0.0, 2 * k * stride
        for n in range(top, bottom):
            p, q, x0 = scale * left[k, j, 0, n], scale * left[k, j, 1, n], row_x[0, n]
            c, s = (row_turns[k, 0, n], row_turns[k, 1, n]) if seasonal else (0.0, 0.0)
            for m in range(max(first, n) if upper else first, last, LANES):
                t = (x0 - load(x, m)) + shift0
                r2 = t * t * s0
                for d in range(1, D):
                    t = (row_x[d, n] - load(x, d * stride + m)) + shift[k, i, j, d]
                    r2 = r2 + t * t * variance[k, i, j, d]
                if seasonal:
                    r2 = r2 + _squared_chord(c, s, turns, circle + m, stride)
                wave = p * load(right, at + m) + q * load(right, at + stride + m)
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
    row_turns: Array,
    turns: Array,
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
    x, stride, width = columns.x, columns.x.shape[1], columns.size
    row_x, variance, shift = rows.x, pairs.variance, pairs.shift
    d_scale, d_variance, d_shift = d_pairs.scale, d_pairs.variance, d_pairs.shift
    d_r2 = np.empty(stride)
    work = _tiles(rows, columns, left, right, upper, part, parts)
    for item in range(len(work)):
        k, top, bottom, i, first, last, j = work[item]
        kind, scale, at = terms.envelope[k], pairs.scale[k, i, j], (k * M + i) * 2 * stride
        s0, shift0 = variance[k, i, j, 0], shift[k, i, j, 0]
        seasonal, circle = len(turns) > 0 and terms.season[k, 0] != 0.0, 2 * k * stride
        for n in range(top, bottom):
            p, q, x0 = left[k, j, 0, n], left[k, j, 1, n], row_x[0, n]
            begin = max(first, n) if upper else first
            c, s = (row_turns[k, 0, n], row_turns[k, 1, n]) if seasonal else (0.0, 0.0)
            sum_p = sum_q = splat(0.0)
            for m in range(begin, last, LANES):
                t = (x0 - load(x, m)) + shift0
                r2 = t * t * s0
                for d in range(1, D):
                    t = (row_x[d, n] - load(x, d * stride + m)) + shift[k, i, j, d]
                    r2 = r2 + t * t * variance[k, i, j, d]
                if seasonal:
                    r2 = r2 + _squared_chord(c, s, turns, circle + m, stride)
                value, slope = _envelope(kind, r2)
                weight = load_first(weights, n * width + m, last - m)
                value = value * weight
                at_p, at_q = at + m, at + stride + m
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
                here, offset = row_x[d, n], shift[k, i, j, d]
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
                    slope, on = load(d_r2, m), circle + m
                    sum_chord = sum_chord + slope * _squared_chord(c, s, turns, on, stride)
                    their_c, their_s = load(turns, on), load(turns, on + stride)
                    # Exactly zero at no distance, where a rough envelope's slope is unbounded.
                    sine = (s - their_s) * their_c - (c - their_c) * their_s
                    sum_sine = sum_sine + slope * sine
                d_t = 2.0 * scale * terms.season[k, 0] * total(sum_sine)
                d_season[k, 1] += scale * total(sum_chord) / terms.season[k, 1]
                d_shift[k, i, j, 0] += d_t
                d_row_x[0, n] += d_t
