"""The hot loop of a map: trilinear insertion of sections into a grid that may be far larger than the cache.

A grid is twice as fine as the map's spectrum, and holds the half space z ≥ 0 as `(half, side, side, 4)`
float32, with `side = 2 half - 1`. A cell is (real, imaginary, weight, 0), so that one vector adds to it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from ..runtime.jit import compiled
from .simd import intrinsic, prefetch

_AHEAD = 12  # points: about as long as a fetch from memory takes
_CELL = ir.VectorType(ir.FloatType(), 4)


@intrinsic
def _add_to_corners(_: Any, grid: Any, at: Any, dy: Any, dz: Any, sample: Any, place: Any) -> Any:
    """Share a (real, imaginary, weight) sample among the cells round its (x, y, z) place beyond `at`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def vector(numbers: list[Any]) -> Any:
            out = ir.Constant(_CELL, None)
            for lane, number in enumerate(numbers):
                out = builder.insert_element(out, number, ir.IntType(32)(lane))
            return out

        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        corners = [(args[1], vector([builder.extract_value(args[4], i) for i in range(3)]))]
        for axis, step in ((2, args[3]), (1, args[2]), (0, args[1].type(4))):
            share, split = vector([builder.extract_value(args[5], axis)] * 4), []
            for offset, value in corners:
                upper = builder.fmul(value, share)
                split += [(offset, builder.fsub(value, upper)), (builder.add(offset, step), upper)]
            corners = split
        for offset, value in corners:
            cell = builder.bitcast(builder.gep(data, [offset]), _CELL.as_pointer())
            builder.store(builder.fadd(builder.load(cell, align=4), value), cell, align=4)

    three = types.UniTuple(types.float32, 3)
    return types.void(grid, types.intp, types.intp, types.intp, three, three), emit


@compiled
def _find_cells(
    pose: np.ndarray, kx: np.ndarray, ky: np.ndarray, half: int, cells: np.ndarray, parts: np.ndarray
) -> None:
    """Each point's first cell. `(4, p)` parts get its place in that, and its imaginary part's sign."""
    side, middle, two = np.int32(2 * half - 1), np.float32(half - 1), np.float32(2)
    ax, ay, az, bx, by, bz = pose[0, 0], pose[0, 1], pose[0, 2], pose[1, 0], pose[1, 1], pose[1, 2]
    for p in range(len(kx)):
        z = az * kx[p] + bz * ky[p]
        scale = -two if z < 0 else two
        x, y = (ax * kx[p] + bx * ky[p]) * scale + middle, (ay * kx[p] + by * ky[p]) * scale + middle
        z *= scale
        ix, iy, iz = np.int32(x), np.int32(y), np.int32(z)
        cells[p] = 4 * ((iz * side + iy) * side + ix)
        parts[0, p], parts[1, p] = x - np.float32(ix), y - np.float32(iy)
        parts[2, p], parts[3, p] = z - np.float32(iz), scale / two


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
    first, last = band
    count, dy = last - first, 4 * (2 * half - 1)
    dz = dy * (2 * half - 1)
    cells, parts = np.zeros(count + _AHEAD, np.int64), np.empty((4, count), np.float32)
    for i in range(len(poses)):
        _find_cells(poses[i], points[0, first:last], points[1, first:last], half, cells, parts)
        seen, gains = values[rows[i], first:last], transfer[rows[i], first:last]
        for p in range(count):
            later = cells[np.uintp(p + _AHEAD)]
            for line in (later, later + dy, later + dz, later + dz + dy):
                prefetch(grid, line)
            gain = gains[p]
            sample = (gain * seen[p].real, gain * seen[p].imag * parts[3, p], gain * gain)
            _add_to_corners(grid, cells[p], dy, dz, sample, (parts[0, p], parts[1, p], parts[2, p]))
