"""Backprojection in real space, into those voxels of a box that lie round the molecule."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.fft

from ...compiled.moved_backprojection import BLOCK, Canvas, backproject_moved
from ...compiled.simd import LANES

_TILE = 8  # blocks across. They come tile after tile, so that neighbours read the same part of an image.


class MovingBlocks:
    """The blocks that hold the voxels `inside` a cubic box, for images with spectra at `(3, p)` points.

    `moves` takes `(m, 3)` places to the `(m, 3, k)` fields there. Both are in voxels.
    """

    def __init__(
        self, inside: np.ndarray, points: np.ndarray, moves: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> None:
        self._size = size = len(inside)
        self._side = side = -(-size // BLOCK)
        used = np.pad(inside, (0, side * BLOCK - size))
        for axis in range(3):
            used = used.reshape(side**axis, side, BLOCK, -1).max(axis=2)
        blocks = np.argwhere(used.reshape(side, side, side))
        self._blocks = blocks = blocks[np.lexsort((blocks // _TILE).T)]
        centres = np.pad(blocks, ((0, -len(blocks) % LANES), (0, 0)), "edge")[:, ::-1] * BLOCK
        centres = centres + (BLOCK - 1) / 2 - size // 2

        def terms(offset: np.ndarray) -> np.ndarray:
            """`(blocks, 1 + k, 3)` a place, and what each field adds to it."""
            places = centres + offset
            return np.dstack([places, *([moves(places)] if moves else [])]).swapaxes(1, 2)

        affine = np.stack([terms(np.zeros(3)), *((terms(step) - terms(-step)) / 2 for step in np.eye(3))], -1)
        affine = affine.reshape(len(centres) // LANES, LANES, -1, 4)
        self._affine = np.ascontiguousarray(np.moveaxis(affine, 1, -1), np.float32)
        self._points, self._fine = points[:2], 2 * scipy.fft.next_fast_len(size, real=True)
        # Images are drawn twice as fine, with their centre in the middle. Interpolation tapers a spectrum.
        kx, ky = self._points
        taper = (np.sinc(kx / self._fine) * np.sinc(ky / self._fine)) ** 2
        self._gains = ((0.5 - (kx + ky) % 2) / taper).astype(np.float32)

    def backproject(
        self, values: np.ndarray, poses: np.ndarray, amplitudes: np.ndarray | None = None
    ) -> np.ndarray:
        """Sums of Re Σ value × exp(2πi k·r / size), where r is each voxel's place in each image."""
        n = len(values)
        factors = np.column_stack([np.ones(n), *([] if amplitudes is None else [amplitudes])])
        cameras = factors[:, None, :, None] * poses[:, :2, None] * (self._fine / self._size)
        cameras = np.ascontiguousarray(cameras.reshape(n, 2, -1), np.float32)
        canvas = Canvas.of(self._points, self._fine)
        return backproject_moved(values * self._gains, cameras, self._affine, canvas)

    def volume(self, sums: np.ndarray) -> np.ndarray:
        """`(size, size, size)` from those sums."""
        out, (z, y, x), size = np.zeros((self._side, BLOCK) * 3, np.float32), self._blocks.T, self._size
        out[z, :, y, :, x] = sums.reshape(-1, BLOCK, BLOCK, BLOCK)[: len(z)]
        return out.reshape((self._side * BLOCK,) * 3)[:size, :size, :size]
