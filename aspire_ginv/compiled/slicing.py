"""The hot loop in 3D: trilinear slices of a grid, and their adjoint, the insertion.

Grids are those of `lattice`, and come as flat float32 views. Points are `(3, p)` frequencies; those that fall
at x < 0 are looked up at the opposite place, where the spectrum is the conjugate. In a grid of many maps, a
cell holds their real parts and then their imaginary parts, so that each is a whole number of vector loads.
Grids outgrow the cache, so all of one particle's work is done in one pass, with prefetches.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..runtime.jit import compiled, inlined
from .simd import LANES, fma, load, load_one, load_pairs, prefetch, splat, store

_CORNERS = 8
_AHEAD = 4  # points: about as long as a cell takes to come from memory
# The counts of maps with up to seven modes. Where a count is a constant, its loop takes a third less time.
_USUAL_SLICED, _USUAL_INSERTED = 16, LANES


@inlined
def _prefetch_corners(grid: np.ndarray, at: int, dy: int, dz: int) -> None:
    """Four vectors' worth of each of the four pairs of cells round a point."""
    for line in range(at, at + 4 * LANES, 16):
        prefetch(grid, line)
        prefetch(grid, line + dy)
        prefetch(grid, line + dz)
        prefetch(grid, line + dz + dy)


@compiled
def _locate(pose: np.ndarray, points: np.ndarray, half: int, cells: np.ndarray, parts: np.ndarray) -> None:
    """Each point's first cell. `(4, p)` parts get its place in that, and its imaginary part's sign."""
    side, middle = np.int32(2 * half - 1), np.float32(half - 1)
    for p in range(points.shape[1]):
        kx, ky, kz = points[0, p] + points[0, p], points[1, p] + points[1, p], points[2, p] + points[2, p]
        x = pose[0, 0] * kx + pose[1, 0] * ky + pose[2, 0] * kz
        sign = np.float32(-1) if x < 0 else np.float32(1)
        x *= sign
        y = (pose[0, 1] * kx + pose[1, 1] * ky + pose[2, 1] * kz) * sign + middle
        z = (pose[0, 2] * kx + pose[1, 2] * ky + pose[2, 2] * kz) * sign + middle
        ix, iy, iz = np.int32(x), np.int32(y), np.int32(z)
        cells[p] = (iz * side + iy) * np.int32(half) + ix
        parts[0, p], parts[1, p] = x - np.float32(ix), y - np.float32(iy)
        parts[2, p], parts[3, p] = z - np.float32(iz), sign


@compiled
def _weigh_corners(
    pose: np.ndarray, points: np.ndarray, half: int, transfer: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's first cell, and rows of: its transfer times its eight corners' shares; then its sign."""
    count = points.shape[1]
    room = count + LANES + _AHEAD
    cells, weights = np.zeros(room, np.int32), np.zeros((_CORNERS + 1, room), np.float32)
    _locate(pose, points, half, cells, weights[_CORNERS - 3 :])
    for p in range(count):
        weights[0, p] = transfer[p]
    for p in range(0, count, LANES):
        x, y = load(weights, 5 * room + p), load(weights, 6 * room + p)
        whole = load(weights, p)
        far = whole * load(weights, 7 * room + p)
        near = whole - far
        for share in (near - near * y, near * y, far - far * y, far * y):
            store(weights, p, share - share * x)
            store(weights, p + room, share * x)
            p += 2 * room
    return cells, weights


@inlined
def _corner_shares(weights: np.ndarray, p: int) -> Any:
    step = weights.shape[1]
    return (
        load_one(weights, p),
        load_one(weights, p + step),
        load_one(weights, p + 2 * step),
        load_one(weights, p + 3 * step),
        load_one(weights, p + 4 * step),
        load_one(weights, p + 5 * step),
        load_one(weights, p + 6 * step),
        load_one(weights, p + 7 * step),
    )


@inlined
def _interpolate(grid: np.ndarray, at: int, dx: int, dy: int, dz: int, shares: Any) -> Any:
    near = fma(load(grid, at + dx), shares[1], load(grid, at) * shares[0])
    near = fma(load(grid, at + dy + dx), shares[3], fma(load(grid, at + dy), shares[2], near))
    at += dz
    far = fma(load(grid, at + dx), shares[5], load(grid, at) * shares[4])
    return near + fma(load(grid, at + dy + dx), shares[7], fma(load(grid, at + dy), shares[6], far))


@inlined
def _deposit(grid: np.ndarray, at: int, dx: int, value: Any, first: Any, second: Any) -> None:
    store(grid, at, fma(value, first, load(grid, at)))
    store(grid, at + dx, fma(value, second, load(grid, at + dx)))


@inlined
def _deposit_corners(grid: np.ndarray, at: int, dx: int, dy: int, dz: int, shares: Any, value: Any) -> None:
    _deposit(grid, at, dx, value, shares[0], shares[1])
    _deposit(grid, at + dy, dx, value, shares[2], shares[3])
    _deposit(grid, at + dz, dx, value, shares[4], shares[5])
    _deposit(grid, at + dz + dy, dx, value, shares[6], shares[7])


@inlined
def _slice_points(
    grid: np.ndarray, half: int, cells: np.ndarray, weights: np.ndarray, slices: np.ndarray, columns: int
) -> None:
    dx = 2 * columns
    dy, dz = half * dx, (2 * half - 1) * half * dx
    for p in range(len(slices) // 2):
        shares, sign = _corner_shares(weights, p), load_one(weights, _CORNERS * len(cells) + p)
        at, later = cells[p] * dx, cells[np.uintp(p + _AHEAD)] * dx
        for lane in range(0, columns, LANES):
            _prefetch_corners(grid, later + 4 * lane, dy, dz)
            store(slices, p * dx + lane, _interpolate(grid, at + lane, dx, dy, dz, shares))
            imaginary = _interpolate(grid, at + lane + columns, dx, dy, dz, shares)
            store(slices, p * dx + lane + columns, imaginary * sign)


@inlined
def _insert_points(
    grid: np.ndarray, half: int, cells: np.ndarray, weights: np.ndarray, values: np.ndarray, columns: int
) -> None:
    dx = 2 * columns
    dy, dz = half * dx, (2 * half - 1) * half * dx
    for p in range(len(values) // 2):
        shares, sign = _corner_shares(weights, p), load_one(weights, _CORNERS * len(cells) + p)
        at, later = cells[p] * dx, cells[np.uintp(p + _AHEAD)] * dx
        for lane in range(0, columns, LANES):
            _prefetch_corners(grid, later + 4 * lane, dy, dz)
            _deposit_corners(grid, at + lane, dx, dy, dz, shares, load(values, p * dx + lane))
            _deposit_corners(
                grid, at + lane + columns, dx, dy, dz, shares, load(values, p * dx + lane + columns) * sign
            )


@compiled
def extract_slices(
    grid: np.ndarray,
    half: int,
    points: np.ndarray,
    pose: np.ndarray,
    transfer: np.ndarray,
    slices: np.ndarray,
) -> None:
    """Fill `(2p, c)`, real and imaginary in turn, with one pose's slices of `c` maps times the transfer."""
    cells, weights = _weigh_corners(pose, points, half, transfer)
    if slices.shape[1] == _USUAL_SLICED:
        _slice_points(grid, half, cells, weights, slices, _USUAL_SLICED)
    else:
        _slice_points(grid, half, cells, weights, slices, slices.shape[1])


@compiled
def backproject_many(
    grid: np.ndarray,
    half: int,
    points: np.ndarray,
    pose: np.ndarray,
    transfer: np.ndarray,
    values: np.ndarray,
) -> None:
    """The adjoint of `extract_slices`, for `(2p, c)` values. `c` is a whole number of vectors."""
    cells, weights = _weigh_corners(pose, points, half, transfer)
    if values.shape[1] == _USUAL_INSERTED:
        _insert_points(grid, half, cells, weights, values, _USUAL_INSERTED)
    else:
        _insert_points(grid, half, cells, weights, values, values.shape[1])


@compiled
def extract_slices_of_one(grid: np.ndarray, half: int, points: np.ndarray, poses: np.ndarray) -> np.ndarray:
    """`(n, p)` complex64 slices of one map's flat complex64 grid."""
    count, side = points.shape[1], 2 * half - 1
    cells, parts = np.empty(count, np.int32), np.empty((4, count), np.float32)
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


@inlined
def _along_x(grid: np.ndarray, cells: np.ndarray, first: int, x: Any) -> Any:
    low, high = load_pairs(grid, cells, first)
    return fma(high - low, x, low)


@compiled
def divide_by_slices(
    grid: np.ndarray,
    points: np.ndarray,
    band: tuple[int, int],
    poses: np.ndarray,
    rows: np.ndarray,
    factors: np.ndarray,
    values: np.ndarray,
) -> None:
    """Multiply these rows of `(n, p)` complex values by factors / slices of a real `(side, side, half)` grid.

    Only the points from `band[0]` up to `band[1]` are changed.
    """
    (first, last), (_, side, half) = band, grid.shape
    room, flat = -(-(last - first) // LANES) * LANES, grid.ravel()
    own, cells = np.zeros((3, room), np.float32), np.empty(room, np.int32)
    parts, gains = np.empty((4, room), np.float32), np.empty(room, np.float32)
    for axis in range(3):
        for p in range(last - first):
            own[axis, p] = points[axis, first + p]
    beside, above, opposite = flat[half:], flat[side * half :], flat[side * half + half :]
    for i in rows:
        row, by = values[i, first:last].view(np.float32), factors[i, first:last]
        for at in range(0, len(by), 16):
            prefetch(by, at)
            prefetch(row, 2 * at)
            prefetch(row, 2 * at + 16)
        _locate(poses[i], own, half, cells, parts)
        for p in range(0, room, LANES):
            x, y = load(parts, p), load(parts, room + p)
            near, far = _along_x(flat, cells, p, x), _along_x(above, cells, p, x)
            near = fma(_along_x(beside, cells, p, x) - near, y, near)
            far = fma(_along_x(opposite, cells, p, x) - far, y, far)
            store(gains, p, splat(1.0) / fma(far - near, load(parts, 2 * room + p), near))
        for p in range(len(by)):
            gain = gains[p] * by[p]
            row[2 * p] *= gain
            row[2 * p + 1] *= gain


@compiled
def extract_shifted_slices(
    grid: np.ndarray,
    half: int,
    points: np.ndarray,
    cameras: np.ndarray,
    transfer: np.ndarray,
    per_voxel: float,
    out: np.ndarray,
) -> None:
    """One map in `(n, g, 3, 4)` poses with shifts. A vector holds two cells: four loads give the corners."""
    count, radius = points.shape[1], half // 2
    dy, dz = 2 * half, 2 * half * (2 * half - 1)
    cells, parts = np.empty(count, np.int64), np.empty((4, count), np.float32)
    pairs, waves = np.empty(4 * count + LANES, np.float32), np.empty((2, 2 * radius + 1), np.complex64)
    places = (points[:2] + radius).astype(np.uintp)
    for i in range(len(cameras)):
        for g in range(cameras.shape[1]):
            _locate(cameras[i, g], points, half, cells, parts)
            for p in range(count):
                at, y = 2 * cells[p], splat(parts[1, p])
                near, far = load(grid, at), load(grid, at + dz)
                near, far = (
                    fma(load(grid, at + dy) - near, y, near),
                    fma(load(grid, at + dz + dy) - far, y, far),
                )
                store(pairs, 4 * p, fma(far - near, splat(parts[2, p]), near))
            for axis in range(2):
                step = np.exp(-1j * per_voxel * cameras[i, g, axis, 3])
                wave = step**-radius
                for k in range(2 * radius + 1):
                    waves[axis, k] = wave
                    wave *= step
            for p in range(count):
                real, imag, x = pairs[4 * p], pairs[4 * p + 1], parts[0, p]
                real = (real + x * (pairs[4 * p + 2] - real)) * transfer[i, p]
                imag = (imag + x * (pairs[4 * p + 3] - imag)) * transfer[i, p] * parts[3, p]
                ramp = waves[0, places[0, p]] * waves[1, places[1, p]]
                out[i, g, 2 * p] = real * ramp.real - imag * ramp.imag
                out[i, g, 2 * p + 1] = real * ramp.imag + imag * ramp.real
