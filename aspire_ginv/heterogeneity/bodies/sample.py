"""The particles on which the bodies are found: small, whitened sections, and their mean map."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...maps.frames import mean_map
from ...volumes.noise import Noise
from ...volumes.posed import Posed
from ...volumes.sections import Sections
from ...volumes.window import Window


class BodySample(NamedTuple):
    window: Window
    sections: Sections  # in white noise of variance 1
    halves: np.ndarray  # (n,) 0 or 1
    group: np.ndarray  # (g, 3, 3)
    mean: np.ndarray  # (size, size, size)
    noise: Noise

    @classmethod
    def read(
        cls, window: Window, posed: Posed, rows: np.ndarray, halves: np.ndarray, group: np.ndarray
    ) -> BodySample:
        """`halves` is of the whole stack."""
        lattice, sections = window.lattice, posed.read(window, rows)
        mean = mean_map(window, sections, np.arange(len(rows)), group)
        grid = lattice.transform(mean[..., None])
        noise = Noise.fit(window, sections, grid)
        noise.whiten(lattice, sections, grid)
        return cls(window, sections, halves[rows], group, mean, noise)

    @property
    def sign(self) -> float:
        """1 if the molecule is bright, and -1 if it is dark."""
        return self.window.brightness(self.mean)
