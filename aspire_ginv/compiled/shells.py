"""Loops over a spectrum that treat each cell by its shell: its rounded distance from the origin.

`planes` are `(z, side, side, 4)` cells of `backprojection`, with the origin of x and y at `side // 2`. Of
those, `count` along each are used, from `first`. No cell beyond `side // 2 + 2` holds anything.
"""

from __future__ import annotations

import numpy as np

from ..runtime.jit import compiled, inlined


@inlined
def _row_shells(across: int, first: int, middle: int, most: int, shells: np.ndarray) -> tuple[int, int]:
    """For a row at a squared distance `across` from the x axis. Returns the range that lies within `most`."""
    reach = int(np.sqrt(max(0, (most + 1) ** 2 - across)))
    low, high = max(0, middle - reach - first), min(len(shells), middle + reach + 1 - first)
    for x in range(low, high):
        squares = np.float32(np.int32(across + (x + first - middle) ** 2))
        shells[np.uintp(x)] = np.int32(np.sqrt(squares) + np.float32(0.5))
    return low, high


@compiled
def weights_by_shell(planes: np.ndarray, first_z: int, first: int, count: int, last: int) -> np.ndarray:
    """`(2, last + 1)` the sum of the weights in each shell out to `last`, and its count of cells."""
    middle, shells, totals = planes.shape[1] // 2, np.empty(count, np.uint32), np.zeros((last + 1, 2))
    for z in range(len(planes)):
        for y in range(first, first + count):
            low, high = _row_shells((z + first_z) ** 2 + (y - middle) ** 2, first, middle, last, shells)
            row = planes[z, y, first:]
            for x in range(np.uintp(low), np.uintp(high)):
                if shells[x] <= last:
                    totals[shells[x], 0] += row[x, 2]
                    totals[shells[x], 1] += 1
    return totals.T


@compiled
def divide_by_weights(
    planes: np.ndarray, first_z: int, first: int, count: int, floor: np.ndarray
) -> np.ndarray:
    """`(z, count, count)` complex64 sums over weights plus their shell's `floor`, whose last holds beyond."""
    middle, shells, last = planes.shape[1] // 2, np.empty(count, np.uint32), np.uint32(len(floor) - 1)
    out = np.zeros((len(planes), count, count), np.complex64)
    for z in range(len(planes)):
        for y in range(count):
            across = (z + first_z) ** 2 + (y + first - middle) ** 2
            low, high = _row_shells(across, first, middle, middle + 2, shells)
            row, values = planes[z, y + first, first:], out[z, y]
            for x in range(np.uintp(low), np.uintp(high)):
                gain = np.float32(1) / (row[x, 2] + floor[min(shells[x], last)])
                values[x] = complex(row[x, 0] * gain, row[x, 1] * gain)
    return out


@compiled
def products_by_shell(first: np.ndarray, second: np.ndarray, shells: np.ndarray, count: int) -> np.ndarray:
    """`(4, count)` sums of Re(a b̄), |a|², |b|² and 1, for flat spectra and their shells' numbers."""
    totals = np.zeros((count, 4))
    for at in range(len(shells)):
        shell = np.uintp(shells[at])
        if shell < count:
            a, b = first[at], second[at]
            totals[shell, 0] += a.real * b.real + a.imag * b.imag
            totals[shell, 1] += a.real * a.real + a.imag * a.imag
            totals[shell, 2] += b.real * b.real + b.imag * b.imag
            totals[shell, 3] += 1
    return totals.T
