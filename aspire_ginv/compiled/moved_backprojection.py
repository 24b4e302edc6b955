"""The hot loop of a straightened map: each voxel reads each image at the place to which it has moved.

Voxels come in blocks of `BLOCK`³, within which a smooth move is affine.
"""

from __future__ import annotations

import numpy as np

from ..runtime.jit import compiled
from .simd import LANES, floor, fma, load, load_pairs, maximum, minimum, splat, store, store_integers

BLOCK = 4
VOXELS = BLOCK**3
# (3, VOXELS) x, y and z from a block's centre, with x the fastest.
OFFSETS = np.ascontiguousarray(np.indices((BLOCK,) * 3).reshape(3, -1)[::-1] - (BLOCK - 1) / 2, np.float32)


@compiled
def backproject_moved(images: np.ndarray, affine: np.ndarray, offsets: np.ndarray, sums: np.ndarray) -> None:
    """Add `(n, size, size)` images, by linear interpolation, to `(blocks, VOXELS)` sums.

    `affine` is `(n, 2, blocks, 4)`: the x and y of a block's centre, and their slopes in the `offsets`.
    A voxel that falls outside an image reads its edge.
    """
    size = images.shape[1]
    zero, last, stride = splat(0.0), splat(np.float32(size - 1.001)), splat(np.float32(size))
    cells, parts = np.empty(VOXELS, np.int32), np.empty(2 * VOXELS, np.float32)
    for i in range(len(images)):
        image, to_x, to_y = images[i], affine[i, 0], affine[i, 1]
        for block in range(len(sums)):
            for at in range(0, VOXELS, LANES):
                x, y = splat(to_x[block, 0]), splat(to_y[block, 0])
                for axis in range(3):
                    offset = load(offsets, axis * VOXELS + at)
                    x = fma(offset, splat(to_x[block, axis + 1]), x)
                    y = fma(offset, splat(to_y[block, axis + 1]), y)
                x, y = minimum(maximum(x, zero), last), minimum(maximum(y, zero), last)
                store_integers(cells, at, fma(floor(y), stride, floor(x)))
                store(parts, at, x - floor(x))
                store(parts, VOXELS + at, y - floor(y))
            for at in range(0, VOXELS, LANES):
                (a, b), (c, d) = load_pairs(image, 0, cells, at), load_pairs(image, size, cells, at)
                low, high = fma(b - a, load(parts, at), a), fma(d - c, load(parts, at), c)
                value = fma(high - low, load(parts, VOXELS + at), low)
                store(sums, block * VOXELS + at, load(sums, block * VOXELS + at) + value)
