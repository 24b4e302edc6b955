"""What sets a condition's images apart, beyond the optics that its table declares."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .sections import Sections
from .window import Window


class Calibration(NamedTuple):
    """Ice and detectors differ in envelope and in noise, and microscopes in their true pixel size.

    Attributes:
        frequencies: `(r,)` rising, in the inverse of the unit of the frame's pixel size.
        envelopes, noise: `(conditions, r)` amplitudes over the usual ones, and constant beyond the last.
        magnifications: `(conditions,)` how large the molecule appears, with 1 for the largest, so that no
            section reaches beyond a lattice's grid.
    """

    frequencies: np.ndarray
    envelopes: np.ndarray
    noise: np.ndarray
    magnifications: np.ndarray

    def applied(self, window: Window, sections: Sections, conditions: np.ndarray) -> Sections:
        """Sections of these `(n,)` conditions, with one noise spectrum and one map for all."""
        radii = np.hypot(*window.points[:2]) / (window.field_px * window.frame.pixel)
        envelopes, noise = (
            np.array([np.interp(radii, self.frequencies, own) for own in gains], np.float32)
            for gains in (self.envelopes, self.noise)
        )
        return Sections(
            sections.values / noise[conditions],
            sections.transfer * (envelopes / noise)[conditions],
            self.magnified(sections.poses, conditions),
        )

    def magnified(self, poses: np.ndarray, conditions: np.ndarray, power: int = 1) -> np.ndarray:
        """As `window.magnified`."""
        poses = poses.copy()
        poses[:, :2] *= self.magnifications[conditions, None, None] ** power
        return poses
