"""The hot loops of a molecule that bends: project its moved voxels, with their derivatives, and the adjoint.

Voxels move in blocks of 2 × 2 × 2. Each lane of a vector is one column of the linear model: lane 0 is the
projection, and the others are its derivatives. They are splatted with quadratic B-splines into an image of
`[x][y][lane]`, whose Fourier transform is taken in all lanes at once. Nothing is checked.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..runtime.jit import in_place, inlined, subroutine
from .fourier import fft, fft_plan, read, write
from .simd import LANES, PLACE, first_lane, fma, load, load_one, scratch, splat, store

CORNERS = 8  # voxels in a block, with x the fastest


class Room(NamedTuple):
    """One thread's scratch space."""

    image: np.ndarray  # (size² LANES,)
    mixed: np.ndarray  # [kx][y] places: the image, transformed along x alone
    line: np.ndarray
    cells: np.ndarray  # (CORNERS, blocks) where each voxel's 3 × 3 pixels start
    parts: np.ndarray  # (2, CORNERS, blocks) its place within the middle one, from 0 to 1
    radices: np.ndarray
    roots: np.ndarray

    @classmethod
    def of(cls, size: int, radius: int, blocks: int) -> Room:
        """For images of an even `size`, and their frequencies out to `radius`."""
        images = scratch(size**2 * LANES), scratch((radius + 1) * size * PLACE), scratch(2 * size * PLACE)
        voxels = np.empty((CORNERS, blocks), np.int32), np.empty((2, CORNERS, blocks), np.float32)
        return cls(*images, *voxels, *fft_plan(size))


@subroutine
def _find_pixels(places: np.ndarray, axes: np.ndarray, room: Room) -> tuple[Any, Any]:
    """Fills `cells` and `parts`. Returns the range of pairs of y that the voxels reach."""
    size, half, one = np.int32(len(room.roots) // 2), np.float32(0.5), np.float32(1)
    last, low, high = np.float32(size - 2.001), size, np.int32(0)
    xs, ys = places[0], places[1]
    for corner in range(CORNERS):
        a, b, c = np.float32(corner & 1) - half, np.float32(corner >> 1 & 1) - half, np.float32(corner >> 2)
        to_x = axes[0, 0] * a + axes[0, 1] * b + axes[0, 2] * (c - half) + half - one
        to_y = axes[1, 0] * a + axes[1, 1] * b + axes[1, 2] * (c - half) + half - one
        cells, along_x, along_y = room.cells[corner], room.parts[0, corner], room.parts[1, corner]
        for block in range(len(xs)):
            x, y = _within(xs[block] + to_x, last), _within(ys[block] + to_y, last)
            ix, iy = np.int32(x), np.int32(y)
            cells[block] = (ix * size + iy) * np.int32(LANES)
            along_x[block], along_y[block] = x - np.float32(ix), y - np.float32(iy)
            low, high = min(low, iy), max(high, iy)
    return low // 2, high // 2 + 2


@inlined
def _within(place: Any, last: Any) -> Any:
    """From 0 to `last`, even if it is no number."""
    place = place if place > np.float32(0) else np.float32(0)
    return place if place < last else last


@inlined
def _spline(part: Any) -> Any:
    """The weights of three pixels, and their derivatives."""
    half, rest = splat(0.5), part - splat(1.0)
    before, after = half * rest * rest, half * part * part
    return (before, splat(1.0) - before - after, after), (rest, splat(0.0) - rest - part, part)


@inlined
def _seen(moves: np.ndarray, at: int, axes: np.ndarray, row: int, start: Any) -> Any:
    """A block's three vectors of moves, along one axis of the image."""
    start = fma(load(moves, at), load_one(axes, 3 * row), start)
    start = fma(load(moves, at + LANES), load_one(axes, 3 * row + 1), start)
    return fma(load(moves, at + 2 * LANES), load_one(axes, 3 * row + 2), start)


@inlined
def _add_to_row(image: np.ndarray, at: int, level: Any, slope: Any, spline: Any) -> None:
    (w0, w1, w2), (d0, d1, d2) = spline
    store(image, at, load(image, at) + fma(level, w0, slope * d0))
    store(image, at + LANES, load(image, at + LANES) + fma(level, w1, slope * d1))
    store(image, at + 2 * LANES, load(image, at + 2 * LANES) + fma(level, w2, slope * d2))


@subroutine
def _splat(density: np.ndarray, moves: np.ndarray, fixed: np.ndarray, axes: np.ndarray, room: Room) -> None:
    image, cells, parts, blocks = room.image, room.cells, room.parts, len(density)
    row = len(room.roots) // 2 * LANES
    for block in range(blocks):
        move_x = _seen(moves, 3 * LANES * block, axes, 0, load(fixed, LANES))
        move_y = _seen(moves, 3 * LANES * block, axes, 1, load(fixed, 2 * LANES))
        for corner in range(CORNERS):
            mass, at = load_one(density, CORNERS * block + corner), np.intp(cells[corner, block])
            value, dx, dy = mass * load(fixed, 0), mass * move_x, mass * move_y
            (w0, w1, w2), (d0, d1, d2) = _spline(load_one(parts, corner * blocks + block))
            along_y = _spline(load_one(parts, (CORNERS + corner) * blocks + block))
            _add_to_row(image, at, fma(value, w0, dx * d0), dy * w0, along_y)
            _add_to_row(image, at + row, fma(value, w1, dx * d1), dy * w1, along_y)
            _add_to_row(image, at + 2 * row, fma(value, w2, dx * d2), dy * w2, along_y)


@subroutine
def _transform_along_x(room: Room, first: int, last: int) -> None:
    """Two real lines travel as one complex one. The result is doubled, and the image is left empty."""
    image, mixed, line, size, zero = room.image, room.mixed, room.line, len(room.roots) // 2, splat(0.0)
    for pair in range(first, last):
        for x in range(size):
            write(line, x, read(image, x * size // 2 + pair))
            write(image, x * size // 2 + pair, (zero, zero))
        at = fft(line, room.radices, room.roots)
        for kx in range(len(mixed) // (size * PLACE)):
            a, b = read(line, at + kx), read(line, at + (size - kx if kx else 0))
            write(mixed, kx * size + 2 * pair, (a[0] + b[0], a[1] - b[1]))
            write(mixed, kx * size + 2 * pair + 1, (a[1] + b[1], b[0] - a[0]))


@in_place
def splat_particles(
    density: np.ndarray,
    moves: np.ndarray,
    fixed: np.ndarray,
    views: tuple[np.ndarray, np.ndarray],
    points: tuple[np.ndarray, np.ndarray, np.ndarray],
    gains: np.ndarray,
    room: Room,
    out: np.ndarray,
) -> None:
    """Fill `(n, p, 2, width)` with twice the columns' spectra, times the `(n, p)` gains.

    Args:
        density: `(blocks, CORNERS)`.
        moves: `(width / LANES, blocks, 3, LANES)` each column's move of each block, in voxels.
        fixed: `(width / LANES, 3, LANES)` its share of the projection, and its move along the image's axes.
        views: `(n, 2, blocks)` each block's centre in the image, and `(n, 2, 3)` pixels for each voxel.
        points: their order by kx, the place of each one's ky in an FFT, and where each kx starts.
        room: its image must be empty, and is left so.
    """
    (places, axes), (order, kys, starts), (n, count, _, width) = views, points, out.shape
    size, zero = len(room.roots) // 2, splat(0.0)
    for i in range(n):
        first, last = _find_pixels(places[i], axes[i], room)
        for group in range(len(moves)):
            _splat(density, moves[group], fixed[group], axes[i], room)
            _transform_along_x(room, first, last)
            for kx in range(len(starts) - 1):
                for y in range(size):
                    inside = 2 * first <= y < 2 * last
                    write(room.line, y, read(room.mixed, kx * size + y) if inside else (zero, zero))
                at = fft(room.line, room.radices, room.roots)
                for j in range(starts[kx], starts[kx + 1]):
                    (real, imag), point = read(room.line, at + kys[j]), i * count + order[j]
                    store(out, 2 * point * width + group * LANES, real * load_one(gains, point))
                    store(out, (2 * point + 1) * width + group * LANES, imag * load_one(gains, point))


@subroutine
def _draw_along_x(room: Room, first: int, last: int) -> None:
    """Twice the real part of the transform of `mixed`, two lines at a time."""
    image, mixed, line, size, zero = room.image, room.mixed, room.line, len(room.roots) // 2, splat(0.0)
    count = len(mixed) // (size * PLACE)
    for pair in range(first, last):
        for kx in range(count, size - count + 1):
            write(line, kx, (zero, zero))
        a, b = read(mixed, 2 * pair), read(mixed, 2 * pair + 1)
        write(line, 0, (a[0] + a[0], b[0] + b[0]))
        for kx in range(1, count):
            a, b = read(mixed, kx * size + 2 * pair), read(mixed, kx * size + 2 * pair + 1)
            write(line, kx, (a[0] - b[1], a[1] + b[0]))
            write(line, size - kx, (a[0] + b[1], b[0] - a[1]))
        at = fft(line, room.radices, room.roots)
        for x in range(size):
            write(image, x * size // 2 + pair, read(line, at + x))


@inlined
def _read_row(image: np.ndarray, at: int, spline: Any) -> Any:
    """Its value and its slope, between three pixels."""
    (w0, _, w2), (d0, _, d2) = spline
    middle = load(image, at + LANES)
    before, after = load(image, at) - middle, load(image, at + 2 * LANES) - middle
    return fma(before, w0, fma(after, w2, middle)), fma(before, d0, after * d2)


@subroutine
def _gather(
    density: np.ndarray, axes: np.ndarray, room: Room, forces: np.ndarray, values: np.ndarray
) -> None:
    image, cells, parts, blocks = room.image, room.cells, room.parts, len(density)
    row = len(room.roots) // 2 * LANES
    for block in range(blocks):
        force_x = force_y = splat(0.0)
        for corner in range(CORNERS):
            mass, at = load_one(density, CORNERS * block + corner), np.intp(cells[corner, block])
            (w0, w1, w2), (d0, d1, d2) = _spline(load_one(parts, corner * blocks + block))
            along_y = _spline(load_one(parts, (CORNERS + corner) * blocks + block))
            a, b = _read_row(image, at, along_y), _read_row(image, at + row, along_y)
            c = _read_row(image, at + 2 * row, along_y)
            force_x = fma(mass, fma(a[0], d0, fma(b[0], d1, c[0] * d2)), force_x)
            force_y = fma(mass, fma(a[1], w0, fma(b[1], w1, c[1] * w2)), force_y)
            values[block, corner] += first_lane(fma(a[0], w0, fma(b[0], w1, c[0] * w2)))
        for axis in range(3):
            to = (3 * block + axis) * LANES
            along = fma(force_x, load_one(axes, axis), force_y * load_one(axes, 3 + axis))
            store(forces, to, load(forces, to) + along)


@in_place
def gather_particles(
    density: np.ndarray,
    spectra: np.ndarray,
    views: tuple[np.ndarray, np.ndarray],
    points: tuple[np.ndarray, np.ndarray, np.ndarray],
    gains: np.ndarray,
    room: Room,
    forces: np.ndarray,
    values: np.ndarray,
) -> None:
    """The adjoint of `splat_particles`, for `(n, p, 2, width)` spectra.

    Adds the gradient in its `moves` to `forces`. `(width / LANES, blocks, CORNERS)` values gain the image of
    each vector's first lane, at each voxel.
    """
    (places, axes), (order, kys, starts), (n, count, _, width) = views, points, spectra.shape
    size, zero = len(room.roots) // 2, splat(0.0)
    for i in range(n):
        first, last = _find_pixels(places[i], axes[i], room)
        for group in range(len(forces)):
            for kx in range(len(starts) - 1):
                for y in range(size):
                    write(room.line, y, (zero, zero))
                for j in range(starts[kx], starts[kx + 1]):
                    point = i * count + order[j]
                    gain, at = load_one(gains, point), 2 * point * width + group * LANES
                    write(
                        room.line, kys[j], (load(spectra, at) * gain, zero - load(spectra, at + width) * gain)
                    )
                at = fft(room.line, room.radices, room.roots)
                for y in range(2 * first, 2 * last):
                    write(room.mixed, kx * size + y, read(room.line, at + y))
            _draw_along_x(room, first, last)
            _gather(density, axes[i], room, forces[group], values[group])
    for pair in range(size * size // 2):
        write(room.image, pair, (zero, zero))
