"""The hot loop of a map: trilinear insertion of sections into a grid that may be far larger than the cache.

A grid is twice as fine as the map's spectrum, and holds the half space z ≥ 0 as `(half, side, side, 4)`
float32, with `side = 2 half - 1`. A cell is (real, imaginary, weight, 0), so that one vector adds to two.
Sections are cut into *runs* of neighbouring points, which are inserted one tile of the grid after another.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from ..runtime.jit import compiled, inlined, subroutine
from .simd import LANES, floor, fma, if_greater, intrinsic, load, load_one, prefetch, splat, store

_RUN = 16  # points
_BATCH = 32 * _RUN  # points whose places are found before any is inserted
_TILE = 32  # cells across. A band's part of one, with all that its runs reach, stays in the second cache.
_CACHED_CELLS = 2**20  # a grid of so few is one tile
_AHEAD = 32  # points: about as long as a fetch from memory takes
_ROW = _BATCH + _RUN  # of the numbers that each point has, so that the rows share no set of the cache
_X, _Y, _Z, _SIGN, _SHARES = range(5)  # those rows. The shares take four.
_PAIR = ir.VectorType(ir.FloatType(), 8)


@intrinsic
def _add_to_corners(_: Any, grid: Any, at: Any, steps: Any, sample: Any, x: Any, shares: Any) -> Any:
    """Add a (real, imaginary, weight) sample to four pairs of cells, and share it by `x` within each."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def vector(numbers: list[Any], lanes: list[int]) -> Any:
            out = ir.Constant(_PAIR, None)
            for lane, number in enumerate(numbers):
                out = builder.insert_element(out, number, ir.IntType(32)(lane))
            return builder.shuffle_vector(out, out, ir.VectorType(ir.IntType(32), 8)(lanes))

        fast, data = ("contract",), context.make_array(grid)(context, builder, args[0]).data
        slope = builder.fmul(vector([args[4]], [0] * 8), _PAIR([-1.0] * 4 + [1.0] * 4), flags=fast)
        value = builder.fmul(
            vector([builder.extract_value(args[3], i) for i in range(3)], [0, 1, 2, 3] * 2),
            builder.fadd(slope, _PAIR([1.0] * 4 + [0.0] * 4), flags=fast),
        )
        for corner in range(4):
            offset = builder.add(args[1], builder.extract_value(args[2], corner))
            cells = builder.bitcast(builder.gep(data, [offset]), _PAIR.as_pointer())
            part = builder.fmul(value, vector([builder.extract_value(args[5], corner)], [0] * 8), flags=fast)
            builder.store(builder.fadd(builder.load(cells, align=4), part, flags=fast), cells, align=4)

    return types.void(grid, types.intp, steps, sample, x, shares), emit


@compiled
def _runs_by_tile(poses: np.ndarray, kx: np.ndarray, ky: np.ndarray, half: int) -> np.ndarray:
    """`(n runs, 2)` each one's pose and first point, by a counting sort. Its middle point places a run."""
    side, middle, two = (2 * half - 1) // _TILE + 1, np.float32(half - 1), np.float32(2)
    scale = np.float32(1 / _TILE if 4 * half**3 > _CACHED_CELLS else 0)
    runs = -(-len(kx) // _RUN)
    middles, tiles = np.empty((2, runs), np.float32), np.empty((len(poses), runs), np.uint32)
    for run in range(runs):
        at = min(run * _RUN + _RUN // 2, len(kx) - 1)
        middles[0, run], middles[1, run] = kx[at], ky[at]
    starts = np.zeros(side**3 + 1, np.uintp)
    for i in range(len(poses)):
        (ax, ay, az), (bx, by, bz) = poses[i, 0], poses[i, 1]
        for run in range(runs):
            u, v = middles[0, run], middles[1, run]
            z = az * u + bz * v
            sign = -two if z < 0 else two
            x, y = (ax * u + bx * v) * sign + middle, (ay * u + by * v) * sign + middle
            row = np.int32(z * sign * scale) * side + np.int32(y * scale)
            tiles[i, run] = row * side + np.int32(x * scale)
        for run in range(runs):
            starts[tiles[i, run] + np.uint32(1)] += 1
    for tile in range(1, len(starts)):
        starts[tile] += starts[tile - 1]
    order = np.empty((tiles.size, 2), np.int32)
    for i in range(len(poses)):
        for run in range(runs):
            at = starts[tiles[i, run]]
            order[at, 0], order[at, 1] = i, run * _RUN
            starts[tiles[i, run]] += 1
    return order


@inlined
def _place_run(poses: np.ndarray, i: int, places: np.ndarray, first: int, middle: Any, room: Any) -> None:
    """Each point's x, y and z in the grid, the sign of its imaginary part, and the shares along y and z."""
    (parts, to), zero, one = room, splat(0.0), splat(1.0)
    for lane in range(0, _RUN, LANES):
        u, v, at = load(places, first + lane), load(places, places.shape[1] + first + lane), to + lane
        z = fma(load_one(poses, 9 * i + 2), u, load_one(poses, 9 * i + 5) * v)
        sign = if_greater(zero, z, zero - one, one)
        twice = sign + sign
        x = fma(fma(load_one(poses, 9 * i), u, load_one(poses, 9 * i + 3) * v), twice, middle)
        y = fma(fma(load_one(poses, 9 * i + 1), u, load_one(poses, 9 * i + 4) * v), twice, middle)
        z = z * twice
        store(parts, _X * _ROW + at, x)
        store(parts, _Y * _ROW + at, y)
        store(parts, _Z * _ROW + at, z)
        store(parts, _SIGN * _ROW + at, sign)
        y, far = y - floor(y), z - floor(z)
        near = one - far
        store(parts, _SHARES * _ROW + at, near - near * y)
        store(parts, (_SHARES + 1) * _ROW + at, near * y)
        store(parts, (_SHARES + 2) * _ROW + at, far - far * y)
        store(parts, (_SHARES + 3) * _ROW + at, far * y)


@subroutine
def _find_cells(parts: np.ndarray, side: int, cells: np.ndarray) -> None:
    """Each point's first cell. Its x becomes its place in that."""
    for p in range(_BATCH):
        x, y, z = np.int32(parts[_X, p]), np.int32(parts[_Y, p]), np.int32(parts[_Z, p])
        cells[p] = 4 * ((z * side + y) * side + x)
        parts[_X, p] -= np.float32(x)


@compiled
def backproject_band(
    grid: np.ndarray,
    half: int,
    points: np.ndarray,
    band: tuple[int, int],
    poses: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    transfer: np.ndarray,
) -> None:
    """Add transfer × value and transfer² to a flat grid, for the points from `band[0]` up to `band[1]`.

    Row `rows[i]` of the `(n, p)` values and transfers is inserted in `poses[i]`. Nothing is checked.
    """
    (first, last), side = band, 2 * half - 1
    steps = 0, 4 * side, 4 * side * side, 4 * side * (side + 1)
    places = np.zeros((2, last - first + _RUN), np.float32)
    for p in range(last - first):
        places[0, p], places[1, p] = points[0, first + p], points[1, first + p]
    order = _runs_by_tile(poses, points[0, first:last], points[1, first:last], half)
    cells, parts = np.zeros(_BATCH + _AHEAD, np.int64), np.zeros((_SHARES + 4, _ROW), np.float32)
    weights = parts[_SHARES:]
    for start in range(0, len(order), _BATCH // _RUN):
        batch = order[start : start + _BATCH // _RUN]
        for k in range(len(batch)):
            at = rows[batch[k, 0]] * values.shape[1] + first + batch[k, 1]
            for offset in (0, _RUN // 2, _RUN - 1):
                prefetch(values, at + offset)
            prefetch(transfer, at)
            prefetch(transfer, at + _RUN - 1)
            _place_run(poses, batch[k, 0], places, batch[k, 1], splat(half - 1), (parts, k * _RUN))
        _find_cells(parts, side, cells)
        for k in range(len(batch)):
            row, begin = np.uintp(rows[batch[k, 0]]), first + batch[k, 1]
            for j in range(min(_RUN, last - begin)):
                own, point = np.uintp(k * _RUN + j), np.uintp(begin + j)
                for step in steps:
                    prefetch(grid, cells[own + np.uintp(_AHEAD)] + step)
                gain, value = transfer[row, point], values[row, point]
                sample = gain * value.real, gain * value.imag * parts[_SIGN, own], gain * gain
                shares = weights[0, own], weights[1, own], weights[2, own], weights[3, own]
                _add_to_corners(grid, cells[own], steps, sample, parts[_X, own], shares)
