"""The compiled loops that fit a linear model to each particle."""

from __future__ import annotations

import numpy as np

from ..runtime.jit import compiled
from .simd import LANES, fma, load, load_one, splat, store
from .slicing import backproject_many, extract_slices


@compiled
def correlate_particles(
    grid: np.ndarray,
    half: int,
    points: np.ndarray,
    particles: tuple[np.ndarray, np.ndarray, np.ndarray],
    slices: np.ndarray,
    grams: np.ndarray,
    overlaps: np.ndarray,
    count: int,
) -> None:
    """Fill in each particle's SᵀS and Sᵀy, where S is its `(2p, c)` slices and y its values.

    `particles` are `(n, 3, 3)` poses, `(n, 2p)` values and `(n, p)` transfers. `slices` is `(n, 2p, c)` to
    keep S, or `(1, 2p, c)` if it is not wanted. Only the first `count` columns of each are of use.
    """
    poses, values, transfer = particles
    columns, zero = slices.shape[2], splat(np.float32(0))
    for i in range(len(poses)):
        own, y, gram = slices[i % len(slices)], values[i], grams[i]
        extract_slices(grid, half, points, poses[i], transfer[i], own)
        for lane in range(0, columns, LANES):
            for first in range(lane, count, 8):
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = with_values = zero
                for row in range(len(y)):
                    at, v = row * columns + first, load(own, row * columns + lane)
                    s0, s1 = fma(load_one(own, at), v, s0), fma(load_one(own, at + 1), v, s1)
                    s2, s3 = fma(load_one(own, at + 2), v, s2), fma(load_one(own, at + 3), v, s3)
                    s4, s5 = fma(load_one(own, at + 4), v, s4), fma(load_one(own, at + 5), v, s5)
                    s6, s7 = fma(load_one(own, at + 6), v, s6), fma(load_one(own, at + 7), v, s7)
                    with_values = fma(load_one(y, row), v, with_values)
                to = first * columns + lane
                for total in (s0, s1, s2, s3, s4, s5, s6, s7):
                    store(gram, to, total)
                    to += columns
                store(overlaps, i * columns + lane, with_values)
        for a in range(count):
            for b in range(a):
                gram[b, a] = gram[a, b]


@compiled
def infer_particles(
    grams: np.ndarray,
    overlaps: np.ndarray,
    centres: np.ndarray,
    scales: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
) -> None:
    """Fill in C = (G + D⁻²)⁻¹ and t = t₀ + C (b − G t₀), for `(n, c)` centres t₀ and `(c,)` scales D ≥ 0."""
    columns = len(scales)
    row = np.empty(columns)
    for i in range(len(grams)):
        gram, mean, covariance = grams[i], means[i], covariances[i]
        for a in range(columns):
            for b in range(columns):
                covariance[a, b] = gram[a, b] * scales[a] * scales[b] + (a == b)
        for a in range(columns):  # Gauss–Jordan in place, which needs no pivots here
            if scales[a] == 0:
                continue
            pivot, covariance[a, a] = 1 / covariance[a, a], 1
            for b in range(columns):
                row[b] = covariance[a, b] * pivot
            for other in range(columns):
                factor, covariance[other, a] = covariance[other, a], 0
                for b in range(columns):
                    covariance[other, b] -= factor * row[b]
            for b in range(columns):
                covariance[a, b] = row[b]
        for a in range(columns):
            mean[a] = centres[i, a]
        for a in range(columns):
            surprise = np.float64(overlaps[i, a])
            for b in range(columns):
                surprise -= gram[a, b] * centres[i, b]
            for b in range(columns):
                covariance[a, b] *= scales[a] * scales[b]
                mean[b] += covariance[a, b] * surprise


@compiled
def backproject_particles(
    grid: np.ndarray,
    half: int,
    points: np.ndarray,
    particles: tuple[np.ndarray, np.ndarray, np.ndarray],
    slices: np.ndarray,
    mixing: np.ndarray,
) -> None:
    """Insert each particle's `[S y] @ mixing`, for `(n, c + 1, k)` mixing and slices of `c` columns or more.

    `k` is a whole number of vectors.
    """
    poses, values, transfer = particles
    rows, columns, used, count = slices.shape[1], slices.shape[2], mixing.shape[1] - 1, mixing.shape[2]
    mixed = np.empty((rows, count), np.float32)
    for i in range(len(poses)):
        own, y, mix = slices[i], values[i], mixing[i]
        for first in range(0, rows, 8):  # eight sums at once hide the latency of each
            row = min(first, rows - 8)
            for lane in range(0, count, LANES):
                v = load(mix, used * count + lane)
                s0 = load_one(y, row) * v
                s1 = load_one(y, row + 1) * v
                s2 = load_one(y, row + 2) * v
                s3 = load_one(y, row + 3) * v
                s4 = load_one(y, row + 4) * v
                s5 = load_one(y, row + 5) * v
                s6 = load_one(y, row + 6) * v
                s7 = load_one(y, row + 7) * v
                for c in range(used):
                    at, v = row * columns + c, load(mix, c * count + lane)
                    s0, s1 = fma(load_one(own, at), v, s0), fma(load_one(own, at + columns), v, s1)
                    s2 = fma(load_one(own, at + 2 * columns), v, s2)
                    s3 = fma(load_one(own, at + 3 * columns), v, s3)
                    s4 = fma(load_one(own, at + 4 * columns), v, s4)
                    s5 = fma(load_one(own, at + 5 * columns), v, s5)
                    s6 = fma(load_one(own, at + 6 * columns), v, s6)
                    s7 = fma(load_one(own, at + 7 * columns), v, s7)
                to = row * count + lane
                for total in (s0, s1, s2, s3, s4, s5, s6, s7):
                    store(mixed, to, total)
                    to += count
        backproject_many(grid, half, points, poses[i], transfer[i], mixed)
