"""A map at full size, with each particle's bend undone.

Round the molecule, each voxel reads each filtered image at the place to which it has moved in that particle,
so no field has to be inverted. An ordinary reconstruction gives the solvent, and corrects what the same
backprojection gets wrong with no bend at all.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.fft
import scipy.ndimage

from ...compiled.moved_backprojection import BLOCK, OFFSETS, VOXELS, backproject_moved
from ...maps import fsc
from ...maps.halves import reconstruct_map
from ...runtime.checkpoints import Checkpoints
from ...runtime.threads import spans, thread_count, thread_map
from ...volumes.posed import Posed
from ...volumes.reconstruction import coverage
from ...volumes.sections import Sections
from ...volumes.symmetry import symmetrise
from ...volumes.window import FullWindow
from .basis import enlarged
from .model import FlexModel
from .weighting import Weighting

_MARGIN, _EDGE = 0.02, 0.03  # of the box, round the outline
_COVERAGE_ROWS = 8000  # so many sample the spread of views and defoci to a few per cent
_SAVED_ROWS_PER_PX = 50  # between checkpoints
_IMAGE_BYTES = 2**23  # for each thread, of filtered images at a time, which should stay in the last cache
# Across the box. Below it crowded views are weighed too roughly, and above it the remedy would add noise.
_CORRECTED_CYCLES = 20
_TASK_BLOCKS = 512  # whose sums stay in the cache while the images pass


def region_of(model: FlexModel, window: FullWindow) -> np.ndarray:
    """`(size, size, size)` in the window's box: 1 round the molecule, and falling to 0 in the solvent."""
    own, size = model.molecule.window, window.frame.size_px
    outline = np.pad(model.molecule.outline, own.lattice.size // 4)
    zoom = model.molecule.field / own.lattice.size / window.frame.pixel
    apart_px = enlarged(scipy.ndimage.distance_transform_edt(~outline) * zoom, size, zoom)
    return 0.5 + 0.5 * np.cos(np.float32(np.pi) * np.clip((apart_px / size - _MARGIN) / _EDGE, 0, 1))


class Straightener:
    """For the `region`, a soft mask in the window's box."""

    def __init__(self, model: FlexModel, window: FullWindow, region: np.ndarray) -> None:
        self.window, self.region, size = window, region, window.frame.size_px
        self._side = side = -(-size // BLOCK)
        padded = np.pad(region > 0, (0, side * BLOCK - size)).reshape((side, BLOCK) * 3)
        self._blocks = np.argwhere(padded.any(axis=(1, 3, 5)))
        centres = self._blocks[:, ::-1] * BLOCK + (BLOCK - 1) / 2 - size // 2
        pixel, k = window.frame.pixel, model.fields.shape[2]

        def moves(offset: np.ndarray) -> np.ndarray:
            return model.molecule.nodes.moves(model.fields / pixel, (centres + offset) * pixel)

        # (1 + k, 3, blocks, 4) each block's centre and its slopes, and what each field adds to them.
        self._affine = np.zeros((1 + k, 3, len(centres), 4), np.float32)
        self._affine[0, ..., 0], self._affine[0, ..., 1:] = centres.T, np.eye(3)[:, None]
        self._affine[1:, ..., 0] = moves(np.zeros(3)).T
        for axis, step in enumerate(np.eye(3), 1):
            self._affine[1:, ..., axis] = (moves(step) - moves(-step)).T / 2
        self._tasks = [
            (span, np.ascontiguousarray(self._affine[:, :, span]).reshape(1 + k, -1))
            for span in spans(len(centres), _TASK_BLOCKS)
        ]
        self._fine = fine = 2 * scipy.fft.next_fast_len(size, real=True)
        kx, ky = window.points[:2].astype(int)
        self._cells = ky % fine * (size // 2 + 1) + kx
        # The image's centre goes to the middle, and linear interpolation tapers the spectrum. An inverse real
        # transform counts each point twice, but for those at kx = 0, whose conjugates are absent.
        taper = (np.sinc(kx / fine) * np.sinc(ky / fine)) ** 2
        self._gains = ((-1.0) ** (kx + ky) * np.where(kx, 0.5, 1) / taper).astype(np.float32)

    def half_map(
        self, posed: Posed, amplitudes: np.ndarray, group: np.ndarray, checkpoints: Checkpoints, name: str
    ) -> np.ndarray:
        """As `reconstruct_map`, of all these particles, which have `(n, k)` amplitudes."""
        rows, lattice = np.arange(len(amplitudes)), self.window.lattice
        plain = reconstruct_map(self.window, posed, rows, group, checkpoints.within("plain"), name)
        saved = checkpoints.load("sums") or {}
        sums, done = (
            saved.get("sums", np.zeros((2, len(self._blocks), VOXELS), np.float32)),
            int(saved.get("done", 0)),
        )
        if done < len(rows):
            weighting, start = Weighting(lattice, self._coverage(posed, group)), done
            for sections in posed.chunks(self.window, rows[done:], f"Straightening {name}"):
                self.backproject(sections, amplitudes[start : start + len(sections)], weighting, sums)
                start += len(sections)
                if start - done >= _SAVED_ROWS_PER_PX * lattice.size or start == len(rows):
                    checkpoints.save("sums", {"sums": sums, "done": np.array(done := start)})
        bent, unbent = ((self.volume(each) - plain) * self.region for each in sums)
        gains = np.float32(0.5) ** ((np.arange(lattice.size, dtype=np.float32) / _CORRECTED_CYCLES) ** 4)
        change = bent - fsc.volume_of(fsc.spectrum_of(unbent) * gains[fsc.shell_numbers(lattice.size)])
        return plain + symmetrise(lattice, change, group)

    def backproject(
        self, sections: Sections, amplitudes: np.ndarray, weighting: Weighting, sums: np.ndarray
    ) -> None:
        """Add to `(2, blocks, VOXELS)` sums: through each bend, and as if there were none."""
        zoom = np.float32(self._fine / self.window.frame.size_px)
        length = thread_count() * max(4, _IMAGE_BYTES // (4 * self._fine**2))
        space = np.empty((length, self._fine, self._fine), np.float32)
        factors = np.column_stack([np.ones(len(amplitudes)), amplitudes]).astype(np.float32)

        def add(span: slice, task: tuple[slice, np.ndarray]) -> None:
            (blocks, affine), n = task, span.stop - span.start
            for own, places in zip(sums, (factors[span] @ affine, affine[:1])):
                seen = (sections.poses[span, :2] * zoom) @ places.reshape(len(places), 3, -1)
                seen = seen.reshape(n, 2, -1, 4)
                seen[..., 0] += self._fine // 2
                backproject_moved(space[:n], seen, OFFSETS, own[blocks])

        for span in spans(len(sections), length):
            part = sections.take(span)
            list(thread_map(partial(self._draw, part, weighting, space), spans(len(part), 4)))
            list(thread_map(partial(add, span), self._tasks))

    def volume(self, sums: np.ndarray) -> np.ndarray:
        """`(size, size, size)` from `(blocks, VOXELS)`."""
        side, size = self._side, self.window.frame.size_px
        out = np.zeros((side, BLOCK) * 3, np.float32)
        z, y, x = self._blocks.T
        out[z, :, y, :, x] = sums.reshape(-1, BLOCK, BLOCK, BLOCK)
        return out.reshape((side * BLOCK,) * 3)[:size, :size, :size]

    def _draw(self, sections: Sections, weighting: Weighting, out: np.ndarray, span: slice) -> None:
        """Filtered images, on a grid twice as fine."""
        part, fine, columns = sections.take(span), self._fine, self.window.frame.size_px // 2 + 1
        spectra = np.zeros((len(part), fine * columns), np.complex64)
        gains = part.transfer * self._gains * weighting.gains(part.poses, self.window.points)
        spectra[:, self._cells] = part.values * gains
        along_y = scipy.fft.ifft(spectra.reshape(-1, fine, columns), axis=1, norm="forward", overwrite_x=True)
        out[span] = scipy.fft.irfft(along_y, fine, axis=2, norm="forward")

    def _coverage(self, posed: Posed, group: np.ndarray) -> np.ndarray:
        """Of all these particles, and even over the group."""
        n, rng, lattice = len(posed.poses), np.random.default_rng(0), self.window.lattice
        rows, total = np.sort(rng.permutation(n)[:_COVERAGE_ROWS]), np.zeros((), np.float32)
        copies = min(len(group), -(-_COVERAGE_ROWS // len(rows)))
        for sections in posed.chunks(self.window, rows, "Weighing the views"):
            for turns in rng.permuted(np.tile(np.arange(len(group)), (len(sections), 1)), axis=1).T[:copies]:
                mates, weights = sections.posed(sections.poses @ group[turns]), np.ones(len(sections))
                total = total + coverage(lattice, mates, np.arange(len(mates)), weights, self.window.points)
        return total * np.float32(n / len(rows) / copies)
