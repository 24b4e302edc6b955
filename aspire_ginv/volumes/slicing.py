"""The hot loop in 3D: trilinear slices of a grid, and their adjoint, the insertion.

Grids are those of `lattice`, and come as flat float32 views. Points are `(3, p)` frequencies; those that fall
at x < 0 are looked up at the opposite place, where the spectrum is the conjugate. In a grid of many maps, a
cell holds their real parts and then their imaginary parts, so that each is a whole number of vector loads.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..kernels.compiled.simd import LANES, fma, intrinsic, load, splat, store
from ..runtime.jit import compiled, inlined

_AHEAD = 6  # points: about as long as a cell takes to come from memory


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
def slice_many(
    grid: np.ndarray,
    half: int,
    points: np.ndarray,
    pose: np.ndarray,
    transfer: np.ndarray,
    slices: np.ndarray,
) -> None:
    """Fill `(2p, c)` with one pose's slices of `c` maps, times the `(p,)` transfer: real, imaginary, and
    so on."""
    count, columns = points.shape[1], slices.shape[1]
    cells, parts = np.empty(count, np.int64), np.empty((4, count), np.float32)
    _locate(pose, points, half, cells, parts)
    dx = 2 * columns
    dy, dz = half * dx, (2 * half - 1) * half * dx
    for p in range(count):
        _prefetch_corners(grid, cells[min(p + _AHEAD, count - 1)] * dx, dx, dy, dz)
        x, y, z = splat(parts[0, p]), splat(parts[1, p]), splat(parts[2, p])
        real, imag = splat(transfer[p]), splat(transfer[p] * parts[3, p])
        for lane in range(0, columns, LANES):
            at, to = cells[p] * dx + lane, p * dx + lane
            store(slices, to, _interpolate(grid, at, dx, dy, dz, x, y, z) * real)
            store(slices, to + columns, _interpolate(grid, at + columns, dx, dy, dz, x, y, z) * imag)


@compiled
def insert_many(
    grid: np.ndarray,
    half: int,
    points: np.ndarray,
    pose: np.ndarray,
    transfer: np.ndarray,
    values: np.ndarray,
) -> None:
    """The adjoint of `slice_many`, for `(2p, c)` values. `c` is a whole number of vectors."""
    count, dx = points.shape[1], 2 * values.shape[1]
    cells, parts = np.empty(count, np.int64), np.empty((4, count), np.float32)
    _locate(pose, points, half, cells, parts)
    dy, dz = half * dx, (2 * half - 1) * half * dx
    for p in range(count):
        _prefetch_corners(grid, cells[min(p + _AHEAD, count - 1)] * dx, dx, dy, dz)
        x, y, z = splat(parts[0, p]), splat(parts[1, p]), splat(parts[2, p])
        for lane in range(0, dx, LANES):
            value = load(values, p * dx + lane) * splat(
                transfer[p] * (parts[3, p] if 2 * lane >= dx else np.float32(1))
            )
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
