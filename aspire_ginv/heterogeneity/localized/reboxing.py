"""Signal subtraction and re-boxing, as in a localized reconstruction, with no loss to the CTF.

A map V inside the small box meets an image only through `b = (PV)ᵀ T y` and `G = (PV)ᵀ T² PV`, for the
transfer T. Multiplying by T brings back what the CTF has delocalised, so b needs only the small box's part of
`T y`, and G that of the kernel of T². Sections with those two products stand for the whole images.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from ...runtime.threads import spans
from ...volumes.lattice import Lattice
from ...volumes.noise import Noise
from ...volumes.posed import Posed
from ...volumes.sections import Sections, by_direction
from ...volumes.window import Window
from ..forward import Columns, infer, residuals
from ..subunits.columns import Box, contrasts_of, usual_prior

_BATCH = 32  # images, whose slices then stay in the cache
_LEAST_WEIGHT = 0.02  # of an image's mean T², since a kernel that is cut off rings below 0


@dataclass
class Reboxer:
    """Attributes:
    window: round the whole molecule, at the fine resolution.
    zoom: its frame's pixels for each of those that poses' shifts are in.
    mean: `(size, size, size)` over the window's lattice.
    centre, size: of the small box, as in `Box`.
    """

    window: Window
    zoom: float
    noise: Noise
    mean: np.ndarray
    centre: np.ndarray
    size: int

    @cached_property
    def box(self) -> Box:
        return Box(self.window.lattice, self.centre, self.size)

    @cached_property
    def lattice(self) -> Lattice:
        radius = self.size // 2 - 1
        return Lattice(self.size, radius, int(radius * self.window.frame.stretch + 0.8))

    @property
    def support(self) -> np.ndarray:
        return self.lattice.ball(self.size / 2 - 3, 2.5)

    @cached_property
    def local_mean(self) -> np.ndarray:
        """The part of the molecule that the small sections keep."""
        return self.box.cut_from(self.box.surrounding, self.mean) * self.support

    @cached_property
    def _grids(self) -> tuple[Columns, np.ndarray, np.ndarray]:
        whole, mean = self.window.lattice, self.mean[..., None]
        local = self.lattice.transform(self.local_mean[..., None])
        return Columns(whole, self.mean, mean[..., :0]), whole.transform(mean), local

    def __getstate__(self) -> dict[str, object]:
        # The cached grids are large, and soon made again.
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def prepare(self) -> None:
        """Before threads share it."""
        assert self._grids

    def extract(self, posed: Posed) -> Sections:
        """Of a small stack."""
        return self.reboxed(replace(posed, shifts_px=posed.shifts_px * self.zoom).extract(self.window))

    def reboxed(self, sections: Sections) -> Sections:
        """From the window's sections, which are whitened in place. Each contrast goes into its transfer."""
        (still, mean, local), whole = self._grids, self.window.lattice
        self.noise.whiten(whole, sections, mean)
        order, shape = by_direction(sections.poses), (len(sections), self.lattice.count)
        products, weights = np.empty(shape, np.complex64), np.empty(shape, np.float32)
        for span in spans(len(order), _BATCH):
            statistics, slices = still.slices(part := sections.take(own := order[span]))
            left = residuals(part, slices, infer(statistics, usual_prior(len(part))).means)
            transfer = part.transfer * contrasts_of(statistics).astype(np.float32)
            products[own] = self._cropped(left * transfer * whole.ramps(-(part.poses @ self.centre)[:, :2]))
            weights[own] = self._cropped(transfer**2).real
        transfer = np.sqrt(np.maximum(weights, _LEAST_WEIGHT * np.abs(weights).mean(axis=1)[:, None] + 1e-30))
        values = products / transfer + transfer * self.lattice.project(local, sections.poses)
        return Sections(values, transfer, sections.poses)

    def in_whole(self, maps: np.ndarray) -> np.ndarray:
        """`(size, size, size, c)` maps of the small box, over the window's lattice."""
        return self.box.surrounding.cut_from(self.box, maps)

    def _cropped(self, values: np.ndarray) -> np.ndarray:
        """`(n, p)` spectra of the whole box to those of its middle, scaled so that sums over them agree."""
        small, radius = self.lattice, self.lattice.radius
        images = self.window.lattice.sum_waves(values, np.fft.ifftshift(small.axis))
        spectra = scipy.fft.rfft2(images)[:, np.arange(-radius, radius + 1), : radius + 1]
        return small.at_points(spectra) * np.float32(2 / self.size**2)
