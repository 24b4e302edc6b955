"""Images as an average needs them: centred, free of their background, and weighted by their CTF."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...images.ctf import evaluate_ctf
from ...images.frame import Frame, choose_frame, move, read_spectra, ring_means
from ...images.masking import Background, soft_disc
from ...io.inputs.stack import Stack
from ..images.model import DenoisingModel

_EDGE = 0.06  # of the box; a hard edge would ring in Fourier space


class Comparison(NamedTuple):
    """How an embedding compared its images. Lengths are in the frame's pixels."""

    frame: Frame
    reach_px: float
    mirrors: bool
    diameter_px: float | None  # None if it is not recorded

    @classmethod
    def recorded(cls, stack: Stack, settings: dict[str, Any]) -> Comparison:
        """From the settings in run.json."""
        frame, diameter = choose_frame(stack, settings["size"]), settings.get("diameter_px")
        reach_px = settings["max_shift"] / frame.zoom
        return cls(frame, reach_px, settings["group"] == "o2", diameter and diameter / frame.zoom)


class Weighted(NamedTuple):
    """Each image holds its particle times CTF², and noise times the CTF."""

    spectra: np.ndarray  # (n, size, size // 2 + 1), unitary
    transfers: np.ndarray  # (n, size // 2 + 1) mean CTF² in each ring


class Aperture(NamedTuple):
    """A frame, the particle's diameter in its pixels or None for the whole box, and the background."""

    frame: Frame
    diameter_px: float | None
    background: Background

    @classmethod
    def of(cls, model: DenoisingModel, frame: Frame) -> Aperture:
        """The model's own, on a frame of the same field."""
        zoom = model.frame.pixel / frame.pixel
        background = model.background._replace(radius_px=model.background.radius_px * zoom)
        return cls(frame, model.diameter_px and model.diameter_px * zoom, background)

    @property
    def outer_diameter_px(self) -> float:
        """Where the mask has fallen to 0."""
        size = self.frame.size_px
        return min(size, (self.diameter_px or size) + 2 * _EDGE * size)

    def mask(self) -> np.ndarray:
        edge_px = _EDGE * self.frame.size_px
        return soft_disc(self.frame.size_px, self.outer_diameter_px / 2 - edge_px, edge_px)

    def read(self, stack: Stack, offsets_px: np.ndarray) -> Weighted:
        """All of a small stack, whose particles lie at `(n, 2)` offsets after any recorded origins."""
        size = self.frame.size_px
        spectra = move(read_spectra(stack, np.arange(len(stack)), self.frame, self.background), -offsets_px)
        held = np.ones(spectra.shape, np.float32)
        if (ctf := stack.ctf) is not None:
            with np.errstate(all="ignore"):  # rows without a CTF may hold anything
                held[ctf.power > 0] = np.abs(evaluate_ctf(ctf, size, self.frame.pixel))[ctf.power > 0]
            spectra[ctf.power == 1] *= held[ctf.power == 1]
        return Weighted(spectra, ring_means(held**2))
