"""The hot loop in 3D: trilinear slices of a grid, and their adjoint, the insertion.

Grids are those of `lattice`, and come as flat float32 views. A cell of the model's grid holds the real
parts of `COLUMNS` maps and then their imaginary parts, so that each is one vector load. Points are `(3, p)`
frequencies; those that fall at x < 0 are looked up at the opposite place, where the spectrum is the
conjugate.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..kernels.compiled.simd import LANES, fma, intrinsic, load, load_one, splat, store
from ..runtime.jit import compiled, inlined

_AHEAD = 6  # points
COLUMNS = 16
LEARNT = 8  # the first columns, whose gradient is inserted: 8 complex numbers are one vector


@intrinsic
def _prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to fetch `array.flat[offset]`: cells are too scattered for the processor to guess."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address, word = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
            [address, word(0), word(3), word(1)],
        )

    return types.void(array, types.intp), emit


@inlined
def _prefetch_corners(grid: np.ndarray, at: int, dx: int, dy: int, dz: int) -> None:
    for line in range(0, 2 * dx, 16):
        _prefetch(grid, at + line)
        _prefetch(grid, at + dy + line)
        _prefetch(grid, at + dz + line)
        _prefetch(grid, at + dz + dy + line)


@compiled
def _locate(pose: np.ndarray, points: np.ndarray, half: int, cells: np.ndarray, parts: np.ndarray) -> None:
    """Each point's first cell. `(4, p)` parts get its place in that, and its imaginary part's sign."""
    side, middle = 2 * half - 1, np.float32(half - 1)
    for p in range(points.shape[1]):
        kx, ky, kz = points[0, p] + points[0, p], points[1, p] + points[1, p], points[2, p] + points[2, p]
        x = pose[0, 0] * kx + pose[1, 0] * ky + pose[2, 0] * kz
        sign = np.float32(-1) if x < 0 else np.float32(1)
        x *= sign
        y = (pose[0, 1] * kx + pose[1, 1] * ky + pose[2, 1] * kz) * sign + middle
        z = (pose[0, 2] * kx + pose[1, 2] * ky + pose[2, 2] * kz) * sign + middle
        ix, iy, iz = np.int32(x), np.int32(y), np.int32(z)
        cells[p] = (iz * side + iy) * half + ix
        parts[0, p], parts[1, p] = x - np.float32(ix), y - np.float32(iy)
        parts[2, p], parts[3, p] = z - np.float32(iz), sign


@inlined
def _between(a: Any, b: Any, share: Any) -> Any:
    return fma(b - a, share, a)


@inlined
def _interpolate(grid: np.ndarray, at: int, dx: int, dy: int, dz: int, x: Any, y: Any, z: Any) -> Any:
    near = _between(
        _between(load(grid, at), load(grid, at + dx), x),
        _between(load(grid, at + dy), load(grid, at + dy + dx), x),
        y,
    )
    at += dz
    far = _between(
        _between(load(grid, at), load(grid, at + dx), x),
        _between(load(grid, at + dy), load(grid, at + dy + dx), x),
        y,
    )
    return _between(near, far, z)


@inlined
def _deposit(grid: np.ndarray, at: int, dx: int, value: Any, x: Any) -> None:
    upper = value * x
    store(grid, at, load(grid, at) + (value - upper))
    store(grid, at + dx, load(grid, at + dx) + upper)


@compiled
def _slice_columns(
    grid: np.ndarray,
    half: int,
    cells: np.ndarray,
    parts: np.ndarray,
    transfer: np.ndarray,
    slices: np.ndarray,
) -> None:
    """Fill `(2p, COLUMNS)` with the slices times the `(p,)` transfer: real, imaginary, real and so on."""
    dx = 2 * COLUMNS
    dy, dz = half * dx, (2 * half - 1) * half * dx
    for p in range(len(cells)):
        _prefetch_corners(grid, cells[min(p + _AHEAD, len(cells) - 1)] * dx, dx, dy, dz)
        x, y, z = splat(parts[0, p]), splat(parts[1, p]), splat(parts[2, p])
        real, imag = splat(transfer[p]), splat(transfer[p] * parts[3, p])
        for lane in range(0, COLUMNS, LANES):
            at, to = cells[p] * dx + lane, p * dx + lane
            store(slices, to, _interpolate(grid, at, dx, dy, dz, x, y, z) * real)
            store(slices, to + COLUMNS, _interpolate(grid, at + COLUMNS, dx, dy, dz, x, y, z) * imag)


@compiled
def _correlate_columns(
    slices: np.ndarray, values: np.ndarray, gram: np.ndarray, overlaps: np.ndarray
) -> None:
    """For `(2p, COLUMNS)` slices S and `(2p,)` values y, fill in SᵀS and Sᵀy."""
    zero = splat(np.float32(0))
    for lane in range(0, COLUMNS, LANES):
        for first in range(0, COLUMNS, 8):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = with_values = zero
            for row in range(len(values)):
                at, v = row * COLUMNS + first, load(slices, row * COLUMNS + lane)
                s0, s1 = fma(load_one(slices, at), v, s0), fma(load_one(slices, at + 1), v, s1)
                s2, s3 = fma(load_one(slices, at + 2), v, s2), fma(load_one(slices, at + 3), v, s3)
                s4, s5 = fma(load_one(slices, at + 4), v, s4), fma(load_one(slices, at + 5), v, s5)
                s6, s7 = fma(load_one(slices, at + 6), v, s6), fma(load_one(slices, at + 7), v, s7)
                with_values = fma(load_one(values, row), v, with_values)
            to = first * COLUMNS + lane
            for total in (s0, s1, s2, s3, s4, s5, s6, s7):
                store(gram, to, total)
                to += COLUMNS
            store(overlaps, lane, with_values)


@compiled
def _infer(
    gram: np.ndarray,
    overlaps: np.ndarray,
    centre: np.ndarray,
    scales: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> None:
    """Fill in the posterior under a Gaussian prior with this centre and these standard deviations."""
    for a in range(COLUMNS):
        for b in range(COLUMNS):
            covariance[a, b] = gram[a, b] * scales[a] * scales[b] + (a == b)
    for a in range(COLUMNS):  # Gauss–Jordan in place, which needs no pivots here
        pivot, covariance[a, a] = 1 / covariance[a, a], 1
        for b in range(COLUMNS):
            mean[b] = covariance[a, b] * pivot
        for other in range(COLUMNS):
            factor, covariance[other, a] = covariance[other, a], 0
            for b in range(COLUMNS):
                covariance[other, b] -= factor * mean[b]
        for b in range(COLUMNS):
            covariance[a, b] = mean[b]
    for a in range(COLUMNS):
        mean[a] = centre[a]
    for a in range(COLUMNS):
        surprise = np.float64(overlaps[a])
        for b in range(COLUMNS):
            surprise -= gram[a, b] * centre[b]
        for b in range(COLUMNS):
            covariance[a, b] *= scales[a] * scales[b]
            mean[b] += covariance[a, b] * surprise


@compiled
def _insert_columns(
    grid: np.ndarray,
    half: int,
    cells: np.ndarray,
    parts: np.ndarray,
    transfer: np.ndarray,
    values: np.ndarray,
    slices: np.ndarray,
    mixing: np.ndarray,
) -> None:
    """The adjoint of a slice, for `[S y] @ mixing`. A cell holds `LEARNT` real parts, then as many imaginary.

    `mixing` is `(2, COLUMNS + 1, 2 LEARNT)`: what the real parts add to a cell, and what the imaginary ones
    do.
    """
    dx = 2 * LEARNT
    dy, dz, second = half * dx, (2 * half - 1) * half * dx, (COLUMNS + 1) * dx
    for p in range(len(cells)):
        _prefetch_corners(grid, cells[min(p + _AHEAD, len(cells) - 1)] * dx, dx, dy, dz)
        x, y, z = splat(parts[0, p]), splat(parts[1, p]), splat(parts[2, p])
        for lane in range(0, dx, LANES):
            real = load_one(values, 2 * p) * load(mixing, COLUMNS * dx + lane)
            imag = load_one(values, 2 * p + 1) * load(mixing, second + COLUMNS * dx + lane)
            for c in range(COLUMNS):
                real = fma(load_one(slices, 2 * p * COLUMNS + c), load(mixing, c * dx + lane), real)
                imag = fma(
                    load_one(slices, (2 * p + 1) * COLUMNS + c), load(mixing, second + c * dx + lane), imag
                )
            value = fma(imag, splat(parts[3, p]), real) * splat(transfer[p])
            at, far = cells[p] * dx + lane, value * z
            near = value - far
            _deposit(grid, at, dx, near - near * y, x)
            _deposit(grid, at + dy, dx, near * y, x)
            _deposit(grid, at + dz, dx, far - far * y, x)
            _deposit(grid, at + dz + dy, dx, far * y, x)


@compiled
def fit_particles(
    grid: np.ndarray,
    half: int,
    points: np.ndarray,
    particles: tuple[np.ndarray, np.ndarray, np.ndarray],
    prior: tuple[np.ndarray, np.ndarray],
    weights: np.ndarray,
    slices: np.ndarray,
    out: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    gradient: np.ndarray,
) -> None:
    """Slice, correlate, infer and insert, one particle at a time, so that its slices stay in the cache.

    particles: `(n, 3, 3)` poses, `(n, 2p)` values and `(n, p)` transfers.
    prior: `(n, c)` centres and `(c,)` standard deviations.
    slices: `(2p, c)` room, which is left holding the last particle's.
    out: each particle's gram, overlaps, posterior mean and covariance.
    gradient: a grid that gains the learnt columns' gradients times `(n,)` weights. A weight of 0 costs
    nothing.
    """
    (poses, values, transfer), (grams, overlaps, means, covariances) = particles, out
    cells, parts = np.empty(points.shape[1], np.int64), np.empty((4, points.shape[1]), np.float32)
    mixing = np.zeros((2, COLUMNS + 1, 2 * LEARNT), np.float32)
    for i in range(len(poses)):
        _locate(poses[i], points, half, cells, parts)
        _slice_columns(grid, half, cells, parts, transfer[i], slices)
        _correlate_columns(slices, values[i], grams[i], overlaps[i])
        _infer(grams[i], overlaps[i], prior[0][i], prior[1], means[i], covariances[i])
        if weights[i] > 0:
            for b in range(LEARNT):
                mixing[0, COLUMNS, b] = mixing[1, COLUMNS, LEARNT + b] = weights[i] * means[i, b]
                for a in range(COLUMNS):
                    moment = covariances[i, a, b] + means[i, a] * means[i, b]
                    mixing[0, a, b] = mixing[1, a, LEARNT + b] = -weights[i] * moment
            _insert_columns(gradient, half, cells, parts, transfer[i], values[i], slices, mixing)


@compiled
def slice_one(grid: np.ndarray, half: int, points: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """`(n, p)` complex64 slices of one map's flat complex64 grid."""
    count, side = points.shape[1], 2 * half - 1
    cells, parts = np.empty(count, np.int64), np.empty((4, count), np.float32)
    out = np.empty((len(poses), count), np.complex64)
    one = np.float32(1)
    for i in range(len(poses)):
        _locate(poses[i], points, half, cells, parts)
        for p in range(count):
            real = imag = np.float32(0)
            for corner in range(8):
                x, y, z = corner & 1, corner >> 1 & 1, corner >> 2
                share = parts[0, p] if x else one - parts[0, p]
                share *= (parts[1, p] if y else one - parts[1, p]) * (parts[2, p] if z else one - parts[2, p])
                value = grid[np.uintp(cells[p] + (z * side + y) * half + x)]
                real, imag = real + share * value.real, imag + share * value.imag
            out[i, p] = complex(real, imag * parts[3, p])
    return out
