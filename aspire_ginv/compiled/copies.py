"""The compiled loops that slice a small map at each of its places in a molecule, and their adjoint.

A map in a small box has a smooth spectrum, so its grid is small however fine the detail. A phase ramp moves
its slice to where the pose projects the box. Grids are those of `lattice`, with `CHANNELS` maps, so that a
cell is one short vector.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from ..runtime.jit import compiled
from .simd import intrinsic
from .slicing import _locate

CHANNELS = 4
_FLOATS = 2 * CHANNELS
_CELL = ir.VectorType(ir.FloatType(), _FLOATS)
_PLACE, _VALUES = types.UniTuple(types.float32, 3), types.UniTuple(types.float32, _FLOATS)


def _as_cell(builder: Any, numbers: list[Any]) -> Any:
    out = ir.Constant(_CELL, None)
    for lane, number in enumerate(numbers):
        out = builder.insert_element(out, number, ir.IntType(32)(lane))
    return out


def _corner_cells(context: Any, builder: Any, signature: Any, args: Any) -> tuple[list[Any], list[Any]]:
    """The addresses of the eight cells round a place, x changing fastest; and its x, y and z as vectors."""
    data, offsets = context.make_array(signature.args[0])(context, builder, args[0]).data, [args[1]]
    for step in (args[1].type(_FLOATS), args[2], args[3]):
        offsets += [builder.add(offset, step) for offset in offsets]
    shares = [_as_cell(builder, [builder.extract_value(args[4], axis)] * _FLOATS) for axis in range(3)]
    return [builder.bitcast(builder.gep(data, [offset]), _CELL.as_pointer()) for offset in offsets], shares


@intrinsic
def _read_between(_: Any, grid: Any, at: Any, dy: Any, dz: Any, place: Any) -> Any:
    """The trilinear mean of the cells round an (x, y, z) place beyond `at`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cells, shares = _corner_cells(context, builder, signature, args)
        values, fast = [builder.load(cell, align=4) for cell in cells], ("contract",)
        for share in shares:
            values = [
                builder.fadd(low, builder.fmul(builder.fsub(high, low), share, flags=fast), flags=fast)
                for low, high in zip(values[::2], values[1::2])
            ]
        lanes = [builder.extract_element(values[0], ir.IntType(32)(lane)) for lane in range(_FLOATS)]
        return context.make_tuple(builder, _VALUES, lanes)

    return _VALUES(grid, types.intp, types.intp, types.intp, _PLACE), emit


@intrinsic
def _add_between(_: Any, grid: Any, at: Any, dy: Any, dz: Any, place: Any, sample: Any) -> Any:
    """The adjoint of `_read_between`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        cells, shares = _corner_cells(context, builder, signature, args)
        values = [_as_cell(builder, [builder.extract_value(args[5], lane) for lane in range(_FLOATS)])]
        for share in shares:
            upper = [builder.fmul(value, share) for value in values]
            values = [builder.fsub(value, part) for value, part in zip(values, upper)] + upper
        for cell, value in zip(cells, values):
            builder.store(builder.fadd(builder.load(cell, align=4), value), cell, align=4)

    return types.void(grid, types.intp, types.intp, types.intp, _PLACE, _VALUES), emit


@compiled
def _fill_ramp(
    pose: np.ndarray, centre: np.ndarray, steps: np.ndarray, transfer: np.ndarray, ramp: np.ndarray
) -> None:
    """`(p,)` transfer × exp(−2πi k · (pose @ centre)), at `(2, p)` whole frequencies."""
    most = steps[1, -1]
    waves = np.empty((2, 2 * most + 1), np.complex64)
    for axis in range(2):
        turns = pose[axis, 0] * centre[0] + pose[axis, 1] * centre[1] + pose[axis, 2] * centre[2]
        step, wave = np.exp(-2j * np.pi * turns), 1 + 0j
        for k in range(most + 1):
            waves[axis, most + k], waves[axis, most - k] = wave, wave.conjugate()
            wave *= step
    for p in range(len(ramp)):
        both = waves[0, np.uintp(most + steps[0, p])] * waves[1, np.uintp(most + steps[1, p])]
        ramp[p] = np.complex64(complex(both.real * transfer[p], both.imag * transfer[p]))


@compiled
def slice_copies(
    grid: np.ndarray,
    half: int,
    box: tuple[np.ndarray, np.ndarray, np.ndarray],
    poses: np.ndarray,
    transfer: np.ndarray,
    count: int,
    first: int,
    slices: np.ndarray,
) -> None:
    """Fill `(n, c, p)` complex slices, from row `first`, with `count` maps at each of `(n, g, 3, 3)` poses.

    `box` is the `(3, p)` points in cycles across it, the same as `(2, p)` whole cycles across the image with
    the highest ky last, and its `(3,)` centre over the image's width.
    """
    (points, steps, centre), size = box, slices.shape[2]
    cells, parts, ramp = (
        np.empty(size, np.int32),
        np.empty((4, size), np.float32),
        np.empty(size, np.complex64),
    )
    dy, dz = half * _FLOATS, (2 * half - 1) * half * _FLOATS
    for i in range(len(poses)):
        for j in range(poses.shape[1]):
            _locate(poses[i, j], points, half, cells, parts)
            _fill_ramp(poses[i, j], centre, steps, transfer[i], ramp)
            out = slices[i, first + j * count :]
            for p in range(size):
                v = _read_between(grid, cells[p] * _FLOATS, dy, dz, (parts[0, p], parts[1, p], parts[2, p]))
                out[0, p] = np.complex64(complex(v[0], v[1] * parts[3, p])) * ramp[p]
                if count > 1:
                    out[1, p] = np.complex64(complex(v[2], v[3] * parts[3, p])) * ramp[p]
                if count > 2:
                    out[2, p] = np.complex64(complex(v[4], v[5] * parts[3, p])) * ramp[p]
                if count > 3:
                    out[3, p] = np.complex64(complex(v[6], v[7] * parts[3, p])) * ramp[p]


@compiled
def backproject_at_copies(
    grid: np.ndarray,
    half: int,
    box: tuple[np.ndarray, np.ndarray, np.ndarray],
    poses: np.ndarray,
    transfer: np.ndarray,
    count: int,
    values: np.ndarray,
) -> None:
    """The adjoint of `slice_copies` from row 0."""
    (points, steps, centre), size, nothing = box, values.shape[2], np.complex64(0)
    cells, parts, ramp = (
        np.empty(size, np.int32),
        np.empty((4, size), np.float32),
        np.empty(size, np.complex64),
    )
    dy, dz = half * _FLOATS, (2 * half - 1) * half * _FLOATS
    for i in range(len(poses)):
        for j in range(poses.shape[1]):
            _locate(poses[i, j], points, half, cells, parts)
            _fill_ramp(poses[i, j], centre, steps, transfer[i], ramp)
            given = values[i, j * count :]
            for p in range(size):
                back, sign = ramp[p].conjugate(), parts[3, p]
                a = given[0, p] * back
                b = given[1, p] * back if count > 1 else nothing
                c = given[2, p] * back if count > 2 else nothing
                d = given[3, p] * back if count > 3 else nothing
                sample = (
                    a.real,
                    a.imag * sign,
                    b.real,
                    b.imag * sign,
                    c.real,
                    c.imag * sign,
                    d.real,
                    d.imag * sign,
                )
                _add_between(
                    grid, cells[p] * _FLOATS, dy, dz, (parts[0, p], parts[1, p], parts[2, p]), sample
                )
