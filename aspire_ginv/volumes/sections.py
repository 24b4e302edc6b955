"""Particles as central sections: a few Fourier samples of each image, beside its transfer function."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ..images.ctf import ctf_at
from ..images.frame import Frame
from ..images.masking import MASK_EDGE, Background, particle_mask
from ..io.inputs.stack import Stack
from ..runtime.progress import progress
from ..runtime.threads import spans
from ..runtime.workers import spread
from .extraction import extract_spectra
from .lattice import Lattice

BATCH = 128  # images in a task: enough to hide Python's own time, and few enough for the cache
_LEAST_CTF_SQUARED = 0.01  # nearer a zero than this, dividing by the CTF would only raise rounding errors


@dataclass
class Sections:
    """Row i is modelled as `transfer[i] * slice(poses[i])`, plus noise.

    Attributes:
        values: `(n, p)` complex64, at a lattice's points.
        transfer: `(n, p)` float32.
        poses: `(n, 3, 3)` float32.
    """

    values: np.ndarray
    transfer: np.ndarray
    poses: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: np.ndarray | slice) -> Sections:
        return Sections(self.values[rows], self.transfer[rows], self.poses[rows])

    def posed(self, poses: np.ndarray) -> Sections:
        return replace(self, poses=np.ascontiguousarray(poses, np.float32))

    def filter(self, gains: np.ndarray) -> None:
        """Scale signal and noise alike, in place, by `(p,)` or `(n, p)` gains."""
        self.values *= gains.astype(np.float32)
        self.transfer *= gains.astype(np.float32)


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
        return cls(frame, Lattice(size, (size - 1) // 2), frame.size_px, background, False)

    @classmethod
    def tight(cls, frame: Frame, background: Background, cycles: int) -> Window:
        """A box that just holds the masked particle, out to at most `cycles` across it."""
        field_px = min(2 * background.radius_px + MASK_EDGE * frame.size_px, frame.size_px)
        cycles = max(3, min(cycles, int((field_px - 1) / 2)))
        return cls(frame, Lattice(2 * cycles + 2, cycles), field_px, background, True)

    @property
    def voxel_px(self) -> float:
        return self.field_px / self.lattice.size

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

    def from_frame(self, volume: np.ndarray, density: bool = False) -> np.ndarray:
        """A cubic map of the frame's field, in the lattice's box. With `density`, it projects alike."""
        zoom = self.voxel_px * len(volume) / self.frame.size_px
        matrix = _interpolation(self.lattice.axis * zoom, len(volume), min(1, 1 / zoom))
        return _along_each_axis(matrix * np.float32(zoom if density else 1), volume[..., None])[..., 0]

    def to_frame(self, maps: np.ndarray) -> np.ndarray:
        """`(size, size, size, c)` maps in the lattice's box to the frame's, where they project alike."""
        places = (np.arange(self.frame.size_px) - self.frame.size_px // 2) / self.voxel_px
        return _along_each_axis(
            _interpolation(places, self.lattice.size, 1) / np.float32(self.voxel_px), maps
        )

    def cut(self, stack: Stack, shifts_px: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """`(n, p)` values and transfers of a small stack. `(n, 2)` shifts add to its recorded origins."""
        lattice = self.lattice
        values = lattice.at_points(
            extract_spectra(
                stack, self.frame, self.background, shifts_px, self.mask, self.field_px, lattice.radius
            )
        )
        if stack.ctf is None:
            return values, np.ones(values.shape, np.float32)
        with np.errstate(all="ignore"):  # rows without a CTF may hold anything
            frequencies = lattice.points[:2] / np.float32(lattice.size)
            transfer = np.abs(ctf_at(stack.ctf, frequencies, self.frame.pixel * self.voxel_px))
        transfer[stack.ctf.power == 0] = 1
        undo_premultiplying(values, transfer, stack.ctf.power == 2)
        return values, transfer


def undo_premultiplying(values: np.ndarray, transfer: np.ndarray, twice: np.ndarray) -> None:
    """In place, in the rows that were multiplied by their CTF. That has coloured their noise too."""
    undo = transfer[twice] / (transfer[twice] ** 2 + _LEAST_CTF_SQUARED)
    values[twice] *= undo
    transfer[twice] *= transfer[twice] * undo


def by_direction(poses: np.ndarray) -> np.ndarray:
    """An order in which neighbours cut nearly the same plane, so that their cells are in the cache."""
    x, y, z = (poses[:, 2] * np.where(poses[:, 2, 2:] < 0, -1, 1)).T
    steps = _hilbert_steps()
    places = (np.array([y, x]) / np.sqrt(1 + z) + 1) * (len(steps) / 2)  # an equal-area map
    return np.argsort(steps[tuple(places.astype(int).clip(0, len(steps) - 1))], kind="stable")


@cache
def _hilbert_steps() -> np.ndarray:
    """`(256, 256)` when Hilbert's curve reaches each square. Runs of any length on it are compact."""
    steps = np.zeros((1, 1), np.int32)
    for _ in range(8):
        n = steps.size
        steps = np.block([[steps.T, steps[::-1, ::-1].T + 3 * n], [steps + n, steps + 2 * n]])
    return steps


def read_sections(
    window: Window, stack: Stack, rows: np.ndarray, poses: np.ndarray, shifts_px: np.ndarray | None = None
) -> Sections:
    """These rows of the stack, whose poses and shifts are given, row for row."""
    shape, batches = (len(rows), window.lattice.count), spans(len(rows), BATCH)
    sections = Sections(np.empty(shape, np.complex64), np.empty(shape, np.float32), poses).posed(poses)
    tasks = ((stack.take(rows[span]), None if shifts_px is None else shifts_px[span]) for span in batches)
    for part, span in zip(progress(spread(_cut, window, tasks), "Reading images", len(batches)), batches):
        sections.values[span], sections.transfer[span] = part
    return sections


def _cut(window: Window, task: tuple[Stack, np.ndarray | None]) -> tuple[np.ndarray, np.ndarray]:
    return window.cut(*task)


def _interpolation(places: np.ndarray, size: int, band: float) -> np.ndarray:
    """`(places, size)` Lanczos weights, for places from the centre, out to `band` of the Nyquist limit."""
    distances = band * (places[:, None] - (np.arange(size) - size // 2))
    return (band * np.sinc(distances) * np.sinc(distances / 4) * (np.abs(distances) < 4)).astype(np.float32)


def _along_each_axis(matrix: np.ndarray, maps: np.ndarray) -> np.ndarray:
    for axis in range(3):
        maps = np.moveaxis(np.tensordot(matrix, maps, (1, axis)), 0, axis)
    return np.ascontiguousarray(maps)
