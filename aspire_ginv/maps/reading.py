"""Whole images as central sections, with all of their optics, and slices of a map to match them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from ..images.ctf import ctf_at, odd_phases
from ..images.frame import Frame, phasors, read_cropped, recorded_centres
from ..images.masking import Background, remove_planes
from ..io.inputs.stack import Stack
from ..volumes.lattice import Lattice
from ..volumes.posed import Posed
from ..volumes.reconstruction import BAND_RINGS, stretches
from ..volumes.sections import Sections, undo_premultiplying


@dataclass(frozen=True)
class SectionReader:
    """Reads sections out to the Nyquist limit of a frame. Lengths are in the frame's pixels.

    Each image is scaled to variance 1, so its noise has a power of about size² at each point, and maps of
    different sizes are on different scales.

    Attributes:
        background: the particle's radius, and the plane that is fitted beyond it.
        stretch: the most by which a magnification lengthens a frequency.
    """

    frame: Frame
    background: Background
    stretch: float = 1.0

    @classmethod
    def of(cls, stack: Stack, frame: Frame, background: Background) -> SectionReader:
        if stack.ctf is None or stack.ctf.magnification is None:
            return cls(frame, background)
        return cls(frame, background, max(1.0, stretches(stack.ctf.magnification)[1]))

    @cached_property
    def points(self) -> np.ndarray:
        """`(3, p)` float32 (kx, ky, 0) of half a spectrum, in cycles across the box, band after band."""
        size = self.frame.size_px
        most = (size - 1) // 2
        ky, kx = np.mgrid[-most : most + 1, : most + 1].reshape(2, -1)
        radii = np.hypot(kx, ky)
        kept = np.flatnonzero((radii <= (size + 1) / 2) & ((kx > 0) | (ky > 0)))
        kept = kept[np.lexsort((np.arctan2(ky, kx)[kept], radii[kept] // BAND_RINGS))]
        return np.array([kx[kept], ky[kept], 0 * kept], np.float32)

    def cut(self, posed: Posed) -> Sections:
        """All of a small stack, centred. The sections' poses are `magnified`."""
        stack, size, rows = posed.stack, self.frame.size_px, np.arange(len(posed.stack))
        kx, ky = self.points[:2].astype(int)
        spectra = scipy.fft.rfft2(self._flat_images(stack)).reshape(len(rows), -1)
        values = spectra.take(ky % size * (size // 2 + 1) + kx, axis=1)
        centres_px = recorded_centres(stack, rows, self.frame)
        phases = self._phases(posed.shifts_px - size // 2 - (0 if centres_px is None else centres_px))
        ctf, frequencies = stack.ctf, self.points[:2] / np.float32(size)
        if ctf is None:
            return Sections(values * phasors(phases), np.ones(values.shape, np.float32), magnified(posed))
        if ctf.odd_zernike is not None:
            phases -= odd_phases(ctf, frequencies, self.frame.pixel)
        values *= phasors(phases)
        with np.errstate(all="ignore"):  # rows without a CTF may hold anything
            transfer = ctf_at(ctf, frequencies, self.frame.pixel)
        transfer[ctf.flipped] = np.abs(transfer[ctf.flipped])
        transfer[ctf.power == 0] = 1
        undo_premultiplying(values, transfer, ctf.power == 2)
        if ctf.scale is not None:
            transfer *= ctf.scale[:, None]
        return Sections(values, transfer, magnified(posed))

    def ramps(self, shifts_px: np.ndarray) -> np.ndarray:
        """`(n, p)` factors that move each section's content by `(n, 2)` (x, y)."""
        return phasors(self._phases(shifts_px))

    def transform(self, volume: np.ndarray) -> np.ndarray:
        """A `(size, size, size)` map's grid, for `project`. It takes 32 size³ bytes."""
        return self.lattice.transform(volume[..., None])

    def project(self, grid: np.ndarray, poses: np.ndarray, points: np.ndarray | None = None) -> np.ndarray:
        """`(n, p)` slices, at all `points` or at some. Times a section's transfer, they model its values."""
        return self.lattice.project(grid, poses, self.points if points is None else points)

    @cached_property
    def lattice(self) -> Lattice:
        """The map's box, with a radius that no point passes in any pose."""
        return Lattice(self.frame.size_px, int((self.frame.size_px + 1) / 2 * self.stretch) + 1)

    def _phases(self, shifts_px: np.ndarray) -> np.ndarray:
        return (shifts_px * (-2 * np.pi / self.frame.size_px)).astype(np.float32) @ self.points[:2]

    def _flat_images(self, stack: Stack) -> np.ndarray:
        images = read_cropped(stack, np.arange(len(stack)), self.frame)
        pixels = images.reshape(len(images), -1)
        peak = np.maximum(pixels.max(axis=1), -pixels.min(axis=1))
        pixels /= np.where(peak > 0, peak, 1)[:, None]  # so that squares neither overflow nor vanish
        pixels -= pixels.mean(axis=1, keepdims=True)
        remove_planes(images, self.background.radius_px, None, self.background.tilt_share)
        variances = np.einsum("ij,ij->i", pixels, pixels) / pixels.shape[1] - pixels.mean(axis=1) ** 2
        pixels *= (np.where(variances > 0, variances, 1) ** -0.5)[:, None]
        return images


def magnified(posed: Posed) -> np.ndarray:
    """`(n, 3, 3)` float32 MᵀA, which takes an image's frequency k to the map's, Aᵀ(Mk, 0), as a pose does."""
    poses, ctf = np.array(posed.poses, np.float32, order="C"), posed.stack.ctf
    if ctf is not None and ctf.magnification is not None:
        poses[:, :2] = ctf.magnification.swapaxes(1, 2) @ poses[:, :2]
    return poses
