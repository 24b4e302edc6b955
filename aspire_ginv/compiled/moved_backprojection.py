"""The hot loops of a straightened map: each voxel reads each image at the place to which it has moved.

Voxels come in blocks of `BLOCK`³, within which a smooth move is affine. An image is drawn from its spectrum
as `[x][y]` words, each of which packs a pixel with the next in x. One load then gives four pixels.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..runtime.jit import in_place, inlined, subroutine
from .fourier import fft, fft_plan, read, write
from .simd import (
    LANES,
    PLACE,
    floor,
    fma,
    load,
    load_one,
    load_pairs,
    maximum,
    minimum,
    pack_halves,
    scratch,
    splat,
    store,
    store_integers,
    transpose,
    unpack_halves,
)

BLOCK = 4
VOXELS = BLOCK**3
# (3, VOXELS) x, y and z from a block's centre, with x the fastest.
OFFSETS = np.ascontiguousarray(np.indices((BLOCK,) * 3).reshape(3, -1)[::-1] - (BLOCK - 1) / 2, np.float32)
_TOGETHER = 4  # images, which stay in the last cache while the blocks pass
_TILE = 32  # groups of blocks, whose sums and moves stay in the cache while those images pass


class Canvas(NamedTuple):
    """One thread's scratch space, for images of `size` pixels."""

    cells: np.ndarray  # (p,) where each frequency lies in the spectrum
    spectrum: np.ndarray  # [kx // LANES][ky + radius][real, imaginary][kx % LANES]
    mixed: np.ndarray  # [y // LANES][kx][real, imaginary][y % LANES]
    line: np.ndarray
    images: np.ndarray  # (images, size, a little more)
    radices: np.ndarray
    roots: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, size: int) -> Canvas:
        """For `(2, p)` whole (kx, ky), with kx from 0, that are less than `size / 2`."""
        kx, ky = points.astype(int)
        radius, groups, height = np.abs(ky).max(), kx.max() // LANES + 1, -(-size // PLACE) * PLACE
        cells = (kx // LANES * (2 * radius + 1) + ky + radius) * PLACE + kx % LANES
        spectrum = scratch(groups * (2 * radius + 1) * PLACE).reshape(groups, -1)
        mixed = scratch(height * groups * PLACE).reshape(height // LANES, -1)
        # Rows that are a power of two apart would share their sets of the cache.
        images = scratch(_TOGETHER * size * (height + LANES), np.empty).reshape(_TOGETHER, size, -1)
        line = scratch((size + height) * PLACE)
        return cls(cells.astype(np.uint32), spectrum, mixed, line, images, *fft_plan(size))


@subroutine
def _invert_along_y(values: np.ndarray, canvas: Canvas) -> None:
    """The conjugates of the values, so that a forward FFT goes back."""
    cells, spectrum, mixed, line, _, radices, roots = canvas
    size, radius, flat, zero = len(roots) // 2, spectrum.shape[1] // PLACE // 2, spectrum.flat, splat(0.0)
    for p in range(len(cells)):
        flat[cells[p]], flat[cells[p] + np.uint32(LANES)] = values[p].real, -values[p].imag
    for group in range(len(spectrum)):
        for y in range(radius + 1, size - radius):
            write(line, y, (zero, zero))
        for ky in range(-radius, radius + 1):
            write(line, ky + size if ky < 0 else ky, read(spectrum[group], ky + radius))
        at = fft(line, radices, roots)
        for rows in range(len(mixed)):
            for part in (0, LANES):
                start = (at + rows * LANES) * PLACE + part
                transpose(line, start, PLACE, mixed[rows], group * LANES * PLACE + part, PLACE)
    for y in range(size, len(mixed) * LANES):  # what lay past the line's end would spoil its partner
        for at in range(y % LANES, mixed.shape[1], LANES):
            mixed[y // LANES, at] = 0


@subroutine
def _invert_along_x(canvas: Canvas, image: np.ndarray) -> None:
    """Twice the real part. Two vectors of rows travel as one complex line."""
    mixed, line, (size, stride), zero = canvas.mixed, canvas.line, image.shape, splat(0.0)
    count = min(mixed.shape[1] // PLACE, size // 2)
    for rows in range(0, len(mixed), 2):
        for kx in range(count, size - count + 1):
            write(line, kx, (zero, zero))
        a, b = read(mixed[rows], 0), read(mixed[rows + 1], 0)
        write(line, 0, (a[0] + a[0], b[0] + b[0]))
        for kx in range(1, count):
            a, b = read(mixed[rows], kx), read(mixed[rows + 1], kx)
            write(line, kx, (a[0] - b[1], a[1] + b[0]))
            write(line, size - kx, (a[0] + b[1], b[0] - a[1]))
        at = fft(line, canvas.radices, canvas.roots)
        for x in range(size - 1):
            a, b = read(line, at + x), read(line, at + x + 1)
            store(image, x * stride + rows * LANES, pack_halves(a[0], b[0]))
            store(image, x * stride + (rows + 1) * LANES, pack_halves(a[1], b[1]))


@inlined
def _place_blocks(moves: np.ndarray, camera: np.ndarray, seen: np.ndarray) -> None:
    """Fill `[x, y][centre, three slopes][block]`, for one image and `LANES` blocks."""
    for part in range(4):
        x = y = splat(0.0)
        for term in range(camera.shape[1]):
            move = load(moves, (4 * term + part) * LANES)
            x = fma(move, load_one(camera, term), x)
            y = fma(move, load_one(camera, camera.shape[1] + term), y)
        store(seen, part * LANES, x)
        store(seen, (4 + part) * LANES, y)


@inlined
def _place_voxels(seen: np.ndarray, at: int, offsets: Any, middle: Any, last: Any) -> Any:
    place = fma(offsets[0], load_one(seen, at + LANES), load_one(seen, at) + middle)
    place = fma(offsets[1], load_one(seen, at + 2 * LANES), place)
    place = fma(offsets[2], load_one(seen, at + 3 * LANES), place)
    return minimum(maximum(place, splat(0.0)), last)


@subroutine
def _read_voxels(
    image: np.ndarray, offsets: np.ndarray, room: tuple[np.ndarray, ...], sums: np.ndarray
) -> None:
    """For `LANES` blocks. All places are found first, so that many loads are under way at once."""
    (seen, parts, cells), size = room, len(image)
    middle, last, stride = splat(size // 2), splat(np.float32(size - 1.001)), splat(image.shape[1])
    for first in range(0, VOXELS, LANES):
        own = load(offsets, first), load(offsets, VOXELS + first), load(offsets, 2 * VOXELS + first)
        for block in range(LANES):
            x = _place_voxels(seen, block, own, middle, last)
            y, at = _place_voxels(seen, 4 * LANES + block, own, middle, last), block * VOXELS + first
            store_integers(cells, at, fma(floor(x), stride, floor(y)))
            store(parts, at, x - floor(x))
            store(parts, LANES * VOXELS + at, y - floor(y))
    for at in range(0, LANES * VOXELS, LANES):
        low, high = load_pairs(image, cells, at)
        (a, b), (c, d), x = unpack_halves(low), unpack_halves(high), load(parts, at)
        low, high = fma(b - a, x, a), fma(d - c, x, c)
        store(sums, at, fma(high - low, load(parts, LANES * VOXELS + at), low + load(sums, at)))


@in_place
def _backproject(
    values: np.ndarray,
    cameras: np.ndarray,
    moves: np.ndarray,
    offsets: np.ndarray,
    canvas: Canvas,
    room: tuple[np.ndarray, ...],
    sums: np.ndarray,
) -> None:
    for first in range(0, len(values), _TOGETHER):
        count = min(_TOGETHER, len(values) - first)
        for i in range(count):
            _invert_along_y(values[first + i], canvas)
            _invert_along_x(canvas, canvas.images[i])
        for start in range(0, len(moves), _TILE):
            for i in range(count):
                for group in range(start, min(start + _TILE, len(moves))):
                    _place_blocks(moves[group], cameras[first + i], room[0])
                    _read_voxels(canvas.images[i], offsets, room, sums[group])


def backproject_moved(
    values: np.ndarray, cameras: np.ndarray, moves: np.ndarray, canvas: Canvas
) -> np.ndarray:
    """`(groups, LANES, VOXELS)` sums of the images 2 Re Σ value × exp(2πi k·r / size), interpolated.

    Each voxel's r is `size // 2` plus cameras × moves × (1, its offset). Outside an image it reads the edge.

    Args:
        values: `(n, p)` complex64, at the canvas's points.
        cameras: `(n, 2, terms)` float32.
        moves: `(groups, terms, 4, LANES)` float32, for `LANES` blocks in each group.
    """
    sums = scratch(len(moves) * LANES * VOXELS).reshape(-1, LANES, VOXELS)
    room = scratch(8 * LANES), scratch(2 * LANES * VOXELS), scratch(LANES * VOXELS).view(np.int32)
    _backproject(values, cameras, moves, OFFSETS, canvas, room, sums)
    return sums
