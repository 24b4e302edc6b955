"""The hot loop in 3D: trilinear slices of a grid, and their adjoint, the insertion.

Grids are those of `lattice`, and come as flat float32 views. A cell of the model's grid holds the real
parts of `COLUMNS` maps and then their imaginary parts, so that each is one vector load. Points are `(3, p)`
frequencies; those that fall at x < 0 are looked up at the opposite place, where the spectrum is the
conjugate.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..kernels.compiled.simd import LANES, fma, load, load_one, splat, store
from ..runtime.jit import compiled, inlined

COLUMNS = 16
LEARNT = 8  # the first columns, whose gradient is inserted: 8 complex numbers are one vector


@compiled
def _locate(pose: np.ndarray, points: np.ndarray, half: int, cells: np.ndarray, parts: np.ndarray) -> None:
    """Each point's first cell, and in `(4, p)` parts its place within it and the sign of its imaginary
    part."""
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
def slice_columns(
    grid: np.ndarray, half: int, points: np.ndarray, poses: np.ndarray, transfer: np.ndarray, out: np.ndarray
) -> None:
    """Fill `(n, 2p, COLUMNS)` with each pose's slices times its `(p,)` transfer: real, imaginary, real..."""
    count, dx = points.shape[1], 2 * COLUMNS
    cells, parts = np.empty(count, np.int64), np.empty((4, count), np.float32)
    dy, dz = half * dx, (2 * half - 1) * half * dx
    for i in range(len(poses)):
        _locate(poses[i], points, half, cells, parts)
        for p in range(count):
            x, y, z = splat(parts[0, p]), splat(parts[1, p]), splat(parts[2, p])
            real, imag = splat(transfer[i, p]), splat(transfer[i, p] * parts[3, p])
            for lane in range(0, COLUMNS, LANES):
                at, to = cells[p] * dx + lane, (i * count + p) * dx + lane
                store(out, to, _interpolate(grid, at, dx, dy, dz, x, y, z) * real)
                store(out, to + COLUMNS, _interpolate(grid, at + COLUMNS, dx, dy, dz, x, y, z) * imag)


@compiled
def correlate_columns(
    slices: np.ndarray, values: np.ndarray, grams: np.ndarray, overlaps: np.ndarray
) -> None:
    """For `(n, 2p, COLUMNS)` slices S and `(n, 2p)` values y, fill in each SᵀS and Sᵀy."""
    n, rows = values.shape
    zero = splat(np.float32(0))
    for i in range(n):
        for lane in range(0, COLUMNS, LANES):
            for first in range(0, COLUMNS, 8):
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = with_values = zero
                for row in range(i * rows, (i + 1) * rows):
                    at = row * COLUMNS + first
                    v = load(slices, row * COLUMNS + lane)
                    s0, s1 = fma(load_one(slices, at), v, s0), fma(load_one(slices, at + 1), v, s1)
                    s2, s3 = fma(load_one(slices, at + 2), v, s2), fma(load_one(slices, at + 3), v, s3)
                    s4, s5 = fma(load_one(slices, at + 4), v, s4), fma(load_one(slices, at + 5), v, s5)
                    s6, s7 = fma(load_one(slices, at + 6), v, s6), fma(load_one(slices, at + 7), v, s7)
                    with_values = fma(load_one(values, row), v, with_values)
                to = (i * COLUMNS + first) * COLUMNS + lane
                for total in (s0, s1, s2, s3, s4, s5, s6, s7):
                    store(grams, to, total)
                    to += COLUMNS
                store(overlaps, i * COLUMNS + lane, with_values)


@compiled
def insert_columns(
    grid: np.ndarray,
    half: int,
    points: np.ndarray,
    poses: np.ndarray,
    transfer: np.ndarray,
    values: np.ndarray,
) -> None:
    """The adjoint of a slice, for `(n, 2p, LEARNT)` values. A cell holds their real parts, then the rest."""
    count, dx = points.shape[1], 2 * LEARNT
    cells, parts = np.empty(count, np.int64), np.empty((4, count), np.float32)
    dy, dz = half * dx, (2 * half - 1) * half * dx
    signs = np.ones(2 * dx, np.float32)
    signs[dx + LEARNT :] = -1
    for i in range(len(poses)):
        _locate(poses[i], points, half, cells, parts)
        for p in range(count):
            x, y, z = splat(parts[0, p]), splat(parts[1, p]), splat(parts[2, p])
            flip = dx if parts[3, p] < 0 else 0
            for lane in range(0, dx, LANES):
                value = load(values, (i * count + p) * dx + lane) * load(signs, flip + lane)
                value = value * splat(transfer[i, p])
                at, far = cells[p] * dx + lane, value * z
                near = value - far
                _deposit(grid, at, dx, near - near * y, x)
                _deposit(grid, at + dy, dx, near * y, x)
                _deposit(grid, at + dz, dx, far - far * y, x)
                _deposit(grid, at + dz + dy, dx, far * y, x)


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


@compiled
def backproject(
    grid: np.ndarray,
    half: int,
    points: np.ndarray,
    poses: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add `(n, p)` complex values and real weights to a flat float32 grid of (real, imaginary, weight, 0)."""
    count, side = points.shape[1], 2 * half - 1
    cells, parts = np.empty(count, np.int64), np.empty((4, count), np.float32)
    one = np.float32(1)
    for i in range(len(poses)):
        _locate(poses[i], points, half, cells, parts)
        for p in range(count):
            real, imag, weight = values[i, p].real, values[i, p].imag * parts[3, p], weights[i, p]
            for corner in range(8):
                x, y, z = corner & 1, corner >> 1 & 1, corner >> 2
                share = parts[0, p] if x else one - parts[0, p]
                share *= (parts[1, p] if y else one - parts[1, p]) * (parts[2, p] if z else one - parts[2, p])
                at = 4 * (cells[p] + (z * side + y) * half + x)
                grid[np.uintp(at)] += share * real
                grid[np.uintp(at + 1)] += share * imag
                grid[np.uintp(at + 2)] += share * weight
