"""The one reader of sections: what is kept of each image, and the optics that it was taken with."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..compiled.full_spectra import Samples, sample_spectra
from ..compiled.preprocessing import flatten_images
from ..images.ctf import ctf_at, odd_phases
from ..images.frame import Frame, phasors, read_cropped, recorded_centres
from ..images.masking import MASK_EDGE, Background, particle_mask
from ..io.inputs.stack import Ctf, Stack
from .extraction import extract_spectra
from .lattice import Lattice
from .reconstruction import band_rings
from .sections import Sections
from .slabs import along_each_axis, each_slab

_LEAST_CTF_SQUARED = 0.01  # nearer a zero than this, dividing by the CTF would only raise rounding errors


@dataclass(frozen=True)
class Window:
    """What is kept of each image. Lengths are in the frame's pixels.

    Attributes:
        field_px: the width of the lattice's box.
        background: the particle's radius, and the plane that is fitted beyond it.
        masked: what lies beyond that radius is faded out.
    """

    frame: Frame
    lattice: Lattice
    field_px: float
    background: Background
    masked: bool

    @classmethod
    def whole(cls, frame: Frame, background: Background, size: int | None = None) -> Window:
        """The whole box, unmasked, in `size` voxels."""
        size = min(size or frame.size_px, frame.size_px)
        return cls(frame, _lattice(size, (size - 1) // 2, frame), frame.size_px, background, False)

    @classmethod
    def tight(cls, frame: Frame, background: Background, cycles: int) -> Window:
        """A box that just holds the masked particle, out to at most `cycles` across it."""
        field_px = min(2 * background.radius_px + MASK_EDGE * frame.size_px, frame.size_px)
        cycles = max(3, min(cycles, int((field_px - 1) / 2)))
        return cls(frame, _lattice(2 * cycles + 2, cycles, frame), field_px, background, True)

    def on(self, frame: Frame) -> Window:
        """For another stack's frame, of the same field."""
        return replace(self, frame=frame, lattice=_lattice(self.lattice.size, self.lattice.radius, frame))

    @property
    def voxel_px(self) -> float:
        return self.field_px / self.lattice.size

    @property
    def resolution(self) -> float:
        """In the unit of the frame's pixel size."""
        return self.field_px * self.frame.pixel / self.lattice.radius

    @property
    def points(self) -> np.ndarray:
        """`(3, p)` where the sections are sampled."""
        return self.lattice.points

    @cached_property
    def mask(self) -> np.ndarray:
        """`(size, size)` over the frame."""
        size = self.frame.size_px
        return (
            particle_mask(size, self.background.radius_px)
            if self.masked
            else np.ones((size, size), np.float32)
        )

    @property
    def support(self) -> np.ndarray:
        """The particle's mask over the lattice's box, in 3D."""
        edge_px = MASK_EDGE * self.frame.size_px
        return self.lattice.ball(
            (self.background.radius_px - edge_px / 2) / self.voxel_px, edge_px / self.voxel_px
        )

    def ring_sums(self, values: np.ndarray) -> np.ndarray:
        """`(n, p)` real values at the points to `(n, radius + 1)`. The last ring takes any points beyond."""
        rings = np.rint(np.hypot(*self.points[:2])).clip(max=self.lattice.radius)
        return values @ (rings[:, None] == np.arange(self.lattice.radius + 1)).astype(np.float32)

    def brightness(self, volume: np.ndarray) -> float:
        """1 if the molecule is bright in this map, and -1 if it is dark."""
        support = self.support
        skew = sum(each_slab(lambda z: (volume[z] ** 2 * volume[z] * support[z]).sum(), len(volume)))
        return 1.0 if skew >= 0 else -1.0

    def from_frame(self, volume: np.ndarray, density: bool = False) -> np.ndarray:
        """A cubic map of the frame's field, in the lattice's box. With `density`, it projects alike."""
        zoom = self.voxel_px * len(volume) / self.frame.size_px
        matrix = _interpolation(self.lattice.axis * zoom, len(volume), min(1, 1 / zoom))
        return along_each_axis(matrix * np.float32(zoom if density else 1), volume)

    def to_frame(self, maps: np.ndarray) -> np.ndarray:
        """`(size, size, size, c)` maps in the lattice's box to the frame's, where they project alike."""
        places = (np.arange(self.frame.size_px) - self.frame.size_px // 2) / self.voxel_px
        matrix = _interpolation(places, self.lattice.size, 1) / np.float32(self.voxel_px)
        out = np.empty((*[len(matrix)] * 3, maps.shape[3]), np.float32)
        for channel in range(maps.shape[3]):
            out[..., channel] = along_each_axis(matrix, maps[..., channel])
        return out

    def extract(self, stack: Stack, poses: np.ndarray, shifts_px: np.ndarray | None = None) -> Sections:
        """All of a small stack, in its `(n, 3, 3)` poses. `(n, 2)` shifts add to its recorded origins."""
        values, (transfer, twice, undo) = self._spectra(stack, shifts_px), self._transfer(stack)
        values[twice] *= undo
        return Sections(values, transfer, magnified(poses, stack))

    def blank_sections(self, stack: Stack, poses: np.ndarray) -> Sections:
        """As `extract`, with values of 0, so that no image is read."""
        transfer = self._transfer(stack)[0]
        return Sections(np.broadcast_to(np.complex64(0), transfer.shape), transfer, magnified(poses, stack))

    def _transfer(self, stack: Stack) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`(n, p)`; and the rows that were premultiplied by the CTF, with the gains that undo that."""
        if (ctf := stack.ctf) is None:
            transfer = np.ones((len(stack), self.points.shape[1]), np.float32)
            return transfer, np.zeros(0, int), transfer[:0]
        with np.errstate(all="ignore"):  # rows without a CTF may hold anything
            frequencies = self.points[:2] / np.float32(self.lattice.size)
            transfer = ctf_at(ctf, frequencies, self.frame.pixel * self.voxel_px)
        if (flipped := self._flipped(ctf)).any():
            np.abs(transfer, out=transfer, where=flipped.all() or flipped[:, None])
        transfer[ctf.power == 0] = 1
        twice = np.flatnonzero(ctf.power == 2)  # which has coloured the noise too
        undo = transfer[twice] / (transfer[twice] ** 2 + _LEAST_CTF_SQUARED)
        transfer[twice] *= transfer[twice] * undo
        if ctf.scale is not None:
            transfer *= ctf.scale[:, None]
        return transfer, twice, undo

    def _spectra(self, stack: Stack, shifts_px: np.ndarray | None) -> np.ndarray:
        """`(n, p)` of images that are flattened, scaled to variance 1, centred and freed of any beam tilt."""
        arguments = self.frame, self.background, shifts_px, self.mask, self.field_px, self.lattice.radius
        return self.lattice.at_points(extract_spectra(stack, *arguments))

    def _flipped(self, ctf: Ctf) -> np.ndarray:
        """`(n,)` whose `_spectra` are phase-flipped. A mask would cut off what the CTF has delocalised."""
        return np.ones(len(ctf.power), bool)


class FullWindow(Window):
    """All of each image, out to the Nyquist limit, by a plain FFT. That is the quicker way in a large box."""

    @classmethod
    def of(cls, frame: Frame, background: Background) -> FullWindow:
        size = frame.size_px
        lattice = Lattice(size, (size - 1) // 2, int((size + 1) / 2 * frame.stretch) + 1)
        return cls(frame, lattice, size, background, False)

    @cached_property
    def points(self) -> np.ndarray:
        """`(3, p)` float32 (kx, ky, 0) of half a spectrum, band after band, so that threads share a grid."""
        size = self.frame.size_px
        most = (size - 1) // 2
        ky, kx = np.mgrid[-most : most + 1, : most + 1].reshape(2, -1)
        radii = np.hypot(kx, ky)
        kept = np.flatnonzero((radii <= (size + 1) / 2) & ((kx > 0) | (ky > 0)))
        bands = radii[kept] // band_rings(radii[kept].max())
        kept = kept[np.lexsort((np.arctan2(ky, kx)[kept], bands))]
        return np.array([kx[kept], ky[kept], 0 * kept], np.float32)

    @cached_property
    def _samples(self) -> Samples:
        return Samples.at(self.points[:2], self.frame.size_px)

    def _spectra(self, stack: Stack, shifts_px: np.ndarray | None) -> np.ndarray:
        size, rows, (radius_px, tilt_share) = self.frame.size_px, np.arange(len(stack)), self.background
        images = read_cropped(stack, rows, self.frame)
        flatten_images(images, np.zeros((len(rows), 2), np.float32), float(radius_px), float(tilt_share))
        moves_px = np.full((len(rows), 2), -(size // 2), float) + (0 if shifts_px is None else shifts_px)
        if (centres_px := recorded_centres(stack, rows, self.frame)) is not None:
            moves_px -= centres_px
        along_x, along_y = phasors(moves_px.T[:, :, None] * (-2 * np.pi * np.fft.fftfreq(size)))
        values = sample_spectra(images, (along_x, along_y), self._samples)
        if stack.ctf is not None and stack.ctf.odd_zernike is not None:
            values *= phasors(-odd_phases(stack.ctf, self.points[:2] / np.float32(size), self.frame.pixel))
        return values

    def _flipped(self, ctf: Ctf) -> np.ndarray:
        return ctf.flipped


def magnified(poses: np.ndarray, stack: Stack, power: int = 1) -> np.ndarray:
    """`(n, 3, 3)` float32 MᵀA, which takes an image's frequency k to the map's, Aᵀ(Mk, 0), as a pose does.

    A `power` of -1 gives the rotations A back.
    """
    poses = np.array(poses, np.float32, order="C")
    if stack.ctf is not None and stack.ctf.magnification is not None:
        poses[:, :2] = np.linalg.matrix_power(stack.ctf.magnification.swapaxes(1, 2), power) @ poses[:, :2]
    return poses


def _lattice(size: int, radius: int, frame: Frame) -> Lattice:
    return Lattice(size, radius, int(radius * frame.stretch + 0.8))  # a grid has a fifth of a cycle to spare


def _interpolation(places: np.ndarray, size: int, band: float) -> np.ndarray:
    """`(places, size)` Lanczos weights, for places from the centre, out to `band` of the Nyquist limit."""
    distances = band * (places[:, None] - (np.arange(size) - size // 2))
    return (band * np.sinc(distances) * np.sinc(distances / 4) * (np.abs(distances) < 4)).astype(np.float32)
