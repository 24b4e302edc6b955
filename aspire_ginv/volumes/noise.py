"""The noise of sections: one spectrum for all, and more in the bands where ice lies on an image.

Ice is strong, smooth and on few images, so it would draw modes of its own. Weighing those bands less, in
those images alone, keeps what the rest of each image says.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..runtime.threads import spans, thread_map
from .lattice import Lattice
from .sections import Sections
from .window import Window

_GLANCE = 4000  # images
_MOST_ENERGY = 2000.0  # of a particle, in noise variances: any cleaner, and the model's own errors show
_BAND_GROWTH = 1.4  # a band is about half an octave wide, so that a spectrum is nearly flat within it
_USUAL, _SURELY_MORE = 2.0, 3.5  # standard deviations of a band's log power
_BATCH = 1024  # images at a time, which bounds the temporary arrays


class Noise(NamedTuple):
    """`mean`, in the methods, is the mean map's grid, or None where poses are not known."""

    whitening: np.ndarray  # (p,) gains that give the real and imaginary parts of the usual noise variance 1
    usual_power: np.ndarray  # (p,) of what the mean leaves
    band_spreads: np.ndarray  # (bands,) standard deviations of an ordinary image's log power

    @classmethod
    def fit(cls, window: Window, sections: Sections, mean: np.ndarray | None) -> Noise:
        lattice, some = window.lattice, sections.take(slice(None, None, -(-len(sections) // _GLANCE)))
        bands, signal = _bands(lattice), _signal(lattice, some, mean)
        powers = np.abs(some.values - signal) ** 2
        logs = np.log(_band_means(powers / _ring_levels(lattice, np.median(powers, axis=0)), bands) + 1e-20)
        # Only the lower half tells the spread, as ice adds power and never takes it.
        low, middle = np.quantile(logs, [0.16, 0.5], axis=0)
        spreads = np.maximum(middle - low, np.bincount(bands) ** -0.5)
        inliers = (logs <= middle + _SURELY_MORE * spreads)[:, bands]
        usual = _ring_levels(lattice, powers.mean(axis=0, where=inliers))
        # The mask thins the noise, but not where the molecule is.
        thinning = 2 * (window.mask**2).sum() / window.field_px**2
        signal_power = (np.abs(signal) ** 2).mean(axis=0) * thinning
        if (signal_power / usual).sum() > _MOST_ENERGY:
            usual += signal_power.sum() / _MOST_ENERGY
        return cls((thinning / usual) ** 0.5, usual, spreads)

    def whiten(self, lattice: Lattice, sections: Sections, mean: np.ndarray | None) -> np.ndarray:
        """Filter `sections` in place. Returns `(n,)` the whitened power that each lost beyond the usual."""
        bands, excess_power = _bands(lattice), np.zeros(len(sections))

        def work(span: slice) -> None:
            part = sections.take(span)
            powers = np.abs(part.values - _signal(lattice, part, mean)) ** 2
            logs = np.log(_band_means(powers / self.usual_power.astype(np.float32), bands).clip(1))
            certainty = np.clip((logs / self.band_spreads - _USUAL) / (_SURELY_MORE - _USUAL), 0, 1)
            kept = np.exp(-certainty * logs).astype(np.float32)[:, bands]
            excess_power[span] = (powers * (1 - kept)) @ self.whitening**2
            part.filter(np.sqrt(kept) * self.whitening.astype(np.float32))

        list(thread_map(work, spans(len(sections), _BATCH)))
        return excess_power


def _signal(lattice: Lattice, sections: Sections, mean: np.ndarray | None) -> np.ndarray:
    """`(n, p)` what the mean gives in each image."""
    if mean is None:
        return np.zeros_like(sections.values)
    return sections.transfer * lattice.project(mean, sections.poses)


def _ring_levels(lattice: Lattice, powers: np.ndarray) -> np.ndarray:
    return lattice.ring_means(powers)[lattice.rings] + 1e-20


def _bands(lattice: Lattice) -> np.ndarray:
    """`(p,)` each point's band: rings 1 to 3, 4 and 5, 6 to 8, and then ever more."""
    steps = np.log((lattice.rings.clip(2) + 2) / 3.9) / np.log(_BAND_GROWTH)
    return np.unique(steps.astype(int), return_inverse=True)[1]


def _band_means(values: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """`(n, p)` to `(n, bands)`."""
    members = np.eye(bands.max() + 1, dtype=np.float32)[bands]
    return values @ (members / members.sum(axis=0))
