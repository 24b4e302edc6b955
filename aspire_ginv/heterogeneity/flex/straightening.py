"""A map at full size, with each particle's bend undone.

Round the molecule, each voxel reads each filtered image at the place to which it has moved in that particle,
so no field has to be inverted. An ordinary reconstruction, from the same pass over the images, gives the
solvent. It also corrects what the same backprojection gets wrong with no bend at all.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.ndimage

from ...maps import fsc
from ...maps.halves import reconstruct_with_sums
from ...maps.mask import soft_edge
from ...runtime.checkpoints import Checkpoints
from ...runtime.threads import spans, thread_map
from ...volumes.posed import Posed
from ...volumes.reconstruction import Coverage
from ...volumes.sections import Sections
from ...volumes.slabs import by_slabs, stretched
from ...volumes.symmetry import symmetrise
from ...volumes.window import FullWindow
from .blocks import MovingBlocks
from .model import FlexModel
from .weighting import Weighting

_EDGE = 0.03  # of the box: narrower than a mask's, as each voxel costs time
_COVERAGE_ROWS = 8000  # so many sample the spread of views and defoci to a few per cent
# Across the box. Below it crowded views are weighed too roughly, and above it the remedy would add noise.
_CORRECTED_CYCLES = 20
_CORRECTION_PX = 80  # a box that holds twice those cycles, where the correction has long ended
_TASK_ROWS = 48  # whose backprojection takes far longer than adding its sums to the rest


def region_of(model: FlexModel, window: FullWindow) -> np.ndarray:
    """`(size, size, size)` in the window's box: 1 round the molecule, and falling to 0 in the solvent."""
    own, size = model.molecule.window, window.frame.size_px
    outline = np.pad(model.molecule.outline, own.lattice.size // 4)
    zoom = model.molecule.field / own.lattice.size / window.frame.pixel
    return soft_edge(stretched(scipy.ndimage.distance_transform_edt(~outline) * zoom, size, zoom), _EDGE, 0)


class Straightener:
    """For the `region`, a soft mask in the window's box."""

    def __init__(self, model: FlexModel, window: FullWindow, region: np.ndarray) -> None:
        self.window, self.region, pixel = window, region, window.frame.pixel

        def moves_px(places_px: np.ndarray) -> np.ndarray:
            return model.molecule.nodes.moves(model.fields / pixel, places_px * pixel)

        self._bent = MovingBlocks(region > 0, window.points, moves_px)
        small = min(len(region), _CORRECTION_PX)
        self._small_region = stretched(region, small)
        self._low = np.flatnonzero(np.hypot(*window.points[:2]) < (small - 1) // 2 + 0.5)
        self._unbent = MovingBlocks(self._small_region > 0, window.points[:, self._low])

    def half_map(
        self, posed: Posed, amplitudes: np.ndarray, group: np.ndarray, checkpoints: Checkpoints, name: str
    ) -> np.ndarray:
        """As `reconstruct_map`, of all these particles, which have `(n, k)` amplitudes."""
        rows, lattice = np.arange(len(amplitudes)), self.window.lattice
        backproject = partial(self._backproject, Weighting(lattice, self._coverage(posed, group)), amplitudes)
        plain, sums = reconstruct_with_sums(self.window, posed, rows, group, checkpoints, name, backproject)
        maps = self._bent.volume(sums["bent"]), plain, self._error(self._unbent.volume(sums["unbent"]), plain)
        change = by_slabs(lambda bent, own, error, region: (bent - own) * region - error, *maps, self.region)
        change = symmetrise(lattice, change, group)
        change += plain
        return change

    def _backproject(
        self, weighting: Weighting, amplitudes: np.ndarray, sections: Sections, rows: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Sums through each bend, and as if there were none."""
        weighting.filter(sections, self.window.points)

        def backproject(span: slice) -> tuple[np.ndarray, np.ndarray]:
            values, poses = sections.values[span], sections.poses[span]
            unbent = self._unbent.backproject(values.take(self._low, axis=1), poses)
            return self._bent.backproject(values, poses, amplitudes[rows[span]]), unbent

        parts = thread_map(backproject, spans(len(rows), _TASK_ROWS))
        bent, unbent = next(parts)
        for more_bent, more_unbent in parts:
            bent += more_bent
            unbent += more_unbent
        return {"bent": bent, "unbent": unbent}

    def _error(self, unbent: np.ndarray, plain: np.ndarray) -> np.ndarray:
        """In the plain map's box: the low frequencies of what the small `unbent` map differs by from it."""
        size, small = len(plain), len(unbent)
        shells, scale = fsc.shell_numbers(small), np.float32(small / size) ** 3
        inside, ramps = shells <= (small - 1) // 2, fsc.recentring(size, small)
        error = unbent - fsc.volume_of(fsc.cropped_spectrum(plain, small) * (inside * scale) * ramps)
        gains = inside * np.float32(0.5) ** ((shells / np.float32(_CORRECTED_CYCLES)) ** 4) / scale
        return fsc.padded_volume(fsc.spectrum_of(error * self._small_region) * gains / ramps, size)

    def _coverage(self, posed: Posed, group: np.ndarray) -> np.ndarray:
        """Of all these particles, and even over the group."""
        n, rng, window = len(posed.poses), np.random.default_rng(0), self.window
        rows, total = np.sort(rng.permutation(n)[:_COVERAGE_ROWS]), Coverage(window.lattice, window.points)
        copies = min(len(group), -(-_COVERAGE_ROWS // len(rows)))
        for sections in posed.chunks(window, rows, "Weighing the views", blank=True):
            for turns in rng.permuted(np.tile(np.arange(len(group)), (len(sections), 1)), axis=1).T[:copies]:
                total.add(sections.posed(sections.poses @ group[turns]))
        return total.spectrum() * np.float32(n / len(rows) / copies)
