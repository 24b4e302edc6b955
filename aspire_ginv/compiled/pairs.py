"""The hot loop: every pair of a tile of images, or of a list of edges.

Coefficients arrive as `(n, 2p)` float32 (`steerable.as_real`). `starts` gives the first coefficient of
each frequency, padded to an even number of frequencies. `sides` is 2 if mirror images count, else 1.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..runtime.jit import in_place, inlined, subroutine
from .fourier import add_products
from .peak import angle_table, bispectrum_product, headroom, highest, new_grid
from .simd import (
    LANES,
    PLACE,
    at_least,
    count_bits,
    fma,
    load,
    load_one,
    lowest_bit,
    maximum,
    scratch,
    splat,
    sqrt,
    store,
    transpose,
)

ROWS = 3  # 12 sums and 4 operands fill the 16 registers of AVX2
_LOW_FREQUENCIES = 8  # these hold most of the signal, so their peak gives a tight bound at little cost
_CROWDED = LANES // 2  # from this many survivors on, queueing them costs more than it saves


@inlined
def _pack_lanes(b: np.ndarray, first: int, packed: np.ndarray) -> None:
    """Put images `first...` into the lanes of `packed`, the last one repeated to fill them."""
    squares = b.shape[1] // LANES * LANES if first + LANES <= len(b) else 0
    for k in range(0, squares, LANES):
        transpose(b, first * b.shape[1] + k, b.shape[1], packed, k * LANES, LANES)
    for lane in range(LANES):
        image = min(first + lane, len(b) - 1)
        for k in range(squares, b.shape[1]):
            packed[np.uintp(k * LANES + lane)] = b[np.uintp(image), np.uintp(k)]


@inlined
def _emit(sums: Any, bounds: Any, spectra: np.ndarray, at: int, length: int, sides: int) -> Any:
    """Store c[ℓ] and add |c[ℓ]| to the bound. The mirror image reuses the same four products."""
    real, imag = sums[0] + sums[1], sums[2] - sums[3]
    store(spectra, at, real)
    store(spectra, at + LANES, imag)
    direct = bounds[0] + sqrt(fma(real, real, imag * imag))
    if sides == 1:
        return direct, direct
    real, imag = sums[0] - sums[1], splat(0.0) - (sums[2] + sums[3])
    store(spectra, at + length, real)
    store(spectra, at + length + LANES, imag)
    return direct, bounds[1] + sqrt(fma(real, real, imag * imag))


@subroutine
def _block(
    a: np.ndarray, row: int, packed: np.ndarray, starts: np.ndarray, sides: int, spectra: np.ndarray
) -> Any:
    """Fill `spectra[row][side]` for three rows. Returns each one's `Σ|c[ℓ]|`, which bounds its peak."""
    length = (len(starts) - 1) * PLACE
    last, width, zero = len(a) - 1, a.shape[1], splat(0.0)
    at0, at1, at2 = row * width, min(row + 1, last) * width, min(row + 2, last) * width
    bounds0 = bounds1 = bounds2 = (zero, zero)
    for ell in range(len(starts) - 1):
        sums0 = sums1 = sums2 = (zero, zero, zero, zero)
        for k in range(starts[ell], starts[ell + 1]):
            real, imag = load(packed, k * PLACE), load(packed, k * PLACE + LANES)
            sums0 = add_products(sums0, a, at0 + 2 * k, real, imag)
            sums1 = add_products(sums1, a, at1 + 2 * k, real, imag)
            sums2 = add_products(sums2, a, at2 + 2 * k, real, imag)
        bounds0 = _emit(sums0, bounds0, spectra, ell * PLACE, length, sides)
        bounds1 = _emit(sums1, bounds1, spectra, ell * PLACE + 2 * length, length, sides)
        bounds2 = _emit(sums2, bounds2, spectra, ell * PLACE + 4 * length, length, sides)
    return bounds0 + bounds1 + bounds2


@subroutine
def _drain(
    queue: np.ndarray,
    owners: np.ndarray,
    floors: np.ndarray,
    count: int,
    table: np.ndarray,
    grid: np.ndarray,
    out: np.ndarray,
) -> None:
    """Find the peaks of the queued pairs. `owners` holds their places in `out`."""
    for slot in range(count, LANES):
        floors[slot] = np.inf
    store(floors, 0, highest(queue, np.intp(0), table, grid, load(floors, 0))[0])
    for slot in range(count):
        if floors[slot] > out[owners[slot]]:
            out[owners[slot]] = floors[slot]


def peak_tile(
    a: np.ndarray,
    b: np.ndarray,
    starts: np.ndarray,
    sides: int,
    row_terms: np.ndarray,
    column_terms: np.ndarray,
) -> np.ndarray:
    """`(len(a), padded len(b))` least squared distances; infinity for pairs past both their limits.

    `row_terms` is `(2, len(a))`, squared norms and limits; `column_terms` likewise, padded to whole vectors.
    """
    count, padded = len(starts) - 1, column_terms.shape[1]
    length, table, short_table = count * PLACE, angle_table(count), angle_table(min(count, _LOW_FREQUENCIES))
    out, owners = np.empty((len(a), padded), np.float32), np.empty(LANES, np.intp)
    room = *map(scratch, (b.shape[1] * LANES, 2 * ROWS * length, length, LANES, LANES)), new_grid(table)
    fill_peak_tile(
        a, b, starts, sides, table, short_table, row_terms, column_terms, room, owners, out.ravel()
    )
    return out


@in_place
def fill_peak_tile(
    a: np.ndarray,
    b: np.ndarray,
    starts: np.ndarray,
    sides: int,
    table: np.ndarray,
    short_table: np.ndarray,
    row_terms: np.ndarray,
    column_terms: np.ndarray,
    room: tuple[np.ndarray, ...],
    owners: np.ndarray,
    out: np.ndarray,
) -> None:
    packed, spectra, queue, floors, lane_floors, grid = room
    length, padded, queued = len(queue), column_terms.shape[1], np.intp(0)
    for column in range(0, len(b), LANES):
        _pack_lanes(b, column, packed)
        norms, limits = load(column_terms, column), load(column_terms, padded + column)
        present = (1 << min(LANES, len(b) - column)) - 1
        for top in range(0, len(a), ROWS):
            bounds = _block(a, top, packed, starts, sides, spectra)
            for row in range(top, min(top + ROWS, len(a))):
                # The correlation that a pair must reach, less a margin for rounding.
                limit = maximum(limits, load_one(row_terms, len(a) + row))
                floor = fma(norms + load_one(row_terms, row), splat(0.49999), limit * splat(-0.5))
                store(out, row * padded + column, splat(-np.inf))
                for side in range(sides):
                    base = (2 * (row - top) + side) * length
                    bound = bounds[2 * (row - top) + side]
                    alive = at_least(bound, floor) & present
                    if alive:
                        alive &= at_least(bound - headroom(spectra, base, short_table, grid), floor)
                    if count_bits(alive) >= _CROWDED:
                        height = highest(spectra, base, table, grid, floor)[0]
                        store(out, row * padded + column, maximum(height, load(out, row * padded + column)))
                        floor = maximum(floor, height)
                        continue
                    store(lane_floors, 0, floor)
                    while alive:
                        lane = lowest_bit(alive)
                        alive &= alive - 1
                        for at in range(0, length, LANES):
                            queue[np.uintp(at + queued)] = spectra[np.uintp(base + at + lane)]
                        owners[queued] = row * padded + column + lane
                        floors[queued] = lane_floors[lane]
                        queued += 1
                        if queued == LANES:
                            _drain(queue, owners, floors, queued, table, grid, out)
                            queued = np.intp(0)
    _drain(queue, owners, floors, queued, table, grid, out)
    for row in range(len(a)):
        for column in range(0, padded, LANES):
            total = load(column_terms, column) + load_one(row_terms, row)
            squared = maximum(fma(load(out, row * padded + column), splat(-2.0), total), splat(0.0))
            store(out, row * padded + column, squared)


def bispectrum_tile(a: np.ndarray, b: np.ndarray, starts: np.ndarray, sides: int, top: int) -> np.ndarray:
    """`(len(a), padded len(b))` inner products of bispectra, the larger of each pair's sides."""
    length, padded = (len(starts) - 1) * PLACE, -(-len(b) // LANES) * LANES
    out = np.empty((len(a), padded), np.float32)
    packed, spectra = scratch(b.shape[1] * LANES), scratch(2 * ROWS * length)
    _fill_bispectrum_tile(a, b, starts, sides, top, packed, spectra, out)
    return out


@in_place
def _fill_bispectrum_tile(
    a: np.ndarray,
    b: np.ndarray,
    starts: np.ndarray,
    sides: int,
    top: int,
    packed: np.ndarray,
    spectra: np.ndarray,
    out: np.ndarray,
) -> None:
    length, padded = len(spectra) // (2 * ROWS), out.shape[1]
    for column in range(0, len(b), LANES):
        _pack_lanes(b, column, packed)
        for first in range(0, len(a), ROWS):
            _block(a, first, packed, starts, sides, spectra)
            for row in range(first, min(first + ROWS, len(a))):
                best = splat(-np.inf)
                for side in range(sides):
                    best = maximum(
                        best, bispectrum_product(spectra, (2 * (row - first) + side) * length, top)
                    )
                store(out, row * padded + column, best)


def edge_spectra(
    a: np.ndarray, b: np.ndarray, rows: np.ndarray, columns: np.ndarray, starts: np.ndarray, sides: int
) -> np.ndarray:
    """`(vectors, sides, frequencies, 2, LANES)` spectra of `a[rows]` with `b[columns]`."""
    out = np.zeros((-(-len(rows) // LANES), sides, len(starts) - 1, 2, LANES), np.float32)
    products = np.empty((a.shape[1] // 2, 4), np.float32)
    _fill_edge_spectra(a, b, rows, columns, starts, sides, products, out.ravel())
    return out


@in_place
def _fill_edge_spectra(
    a: np.ndarray,
    b: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    sides: int,
    products: np.ndarray,
    out: np.ndarray,
) -> None:
    """The parts of each product are formed a vector at a time, and only summed one by one."""
    length = (len(starts) - 1) * PLACE
    for edge in range(len(rows)):
        i, j = np.uintp(rows[edge]), np.uintp(columns[edge])
        for k in range(len(products)):
            a_real, a_imag, real, imag = a[i, 2 * k], a[i, 2 * k + 1], b[j, 2 * k], b[j, 2 * k + 1]
            products[k, 0], products[k, 1] = a_real * real, a_imag * imag
            products[k, 2], products[k, 3] = a_real * imag, a_imag * real
        for ell in range(len(starts) - 1):
            rr = ii = ri = ir = np.float32(0)
            for at in range(np.uintp(starts[ell]), np.uintp(starts[ell + 1])):
                rr, ii = rr + products[at, 0], ii + products[at, 1]
                ri, ir = ri + products[at, 2], ir + products[at, 3]
            to = edge // LANES * sides * length + ell * PLACE + edge % LANES
            out[to], out[to + LANES] = rr + ii, ri - ir
            if sides == 2:
                out[to + length], out[to + length + LANES] = rr - ii, -ri - ir


def edge_peaks(spectra: np.ndarray) -> np.ndarray:
    """`(2, vectors, sides, LANES)` greatest correlations and their angles, from `edge_spectra`."""
    out, table = np.empty((2, *spectra.shape[:2], LANES), np.float32), angle_table(spectra.shape[2])
    _fill_edge_peaks(spectra.ravel(), table, new_grid(table), out.ravel())
    return out


@in_place
def _fill_edge_peaks(spectra: np.ndarray, table: np.ndarray, grid: np.ndarray, out: np.ndarray) -> None:
    count = len(out) // PLACE
    for item in range(count):
        height, angle = highest(spectra, item * table.shape[1] * PLACE, table, grid, splat(-np.inf))
        store(out, item * LANES, height)
        store(out, (count + item) * LANES, angle)


def edge_bispectra(spectra: np.ndarray, top: int) -> np.ndarray:
    """`(vectors, sides, LANES)` inner products of bispectra, from `edge_spectra`."""
    out = np.empty((*spectra.shape[:2], LANES), np.float32)
    _fill_edge_bispectra(spectra.ravel(), spectra.shape[2] * PLACE, top, out.ravel())
    return out


@in_place
def _fill_edge_bispectra(spectra: np.ndarray, length: int, top: int, out: np.ndarray) -> None:
    for item in range(len(out) // LANES):
        store(out, item * LANES, bispectrum_product(spectra, item * length, top))


def rehearse_peaks() -> None:
    """Compile both users of `highest`. It is here so that a process that does no more imports little."""
    ones = np.ones((2, LANES), np.float32)
    peak_tile(ones, ones, np.arange(3), 1, ones, ones)
    edge_peaks(np.zeros((1, 1, 2, 2, LANES), np.float32))
