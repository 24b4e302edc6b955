"""Refine classes, angles and shifts together, on a sample that fits in memory.

The sample is cut into folds, and each fold meets only the averages of the others. Otherwise an image
would find its own noise in its class, and never leave it.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...runtime.progress import rounds
from ...runtime.threads import spans, thread_map
from ..kernels.steerable import as_real
from .polar import PolarGrid
from .posing import Belief, Poses, References, Rings, ShiftGrid

_FOLDS = 8  # no image meets its own noise, yet seven eighths of them make its references
_ROUNDS = 20  # a bound on the time, for classes that never settle
_BATCH = 64  # images; their likelihoods of every class and angle are held at once
_OVERLAP = 1.25  # inside a soft mask, neighbouring rings share some of their noise
_SETTLED = 0.02  # share of images that change class in a round; in noise, some always do
_WEEDING_ROUNDS = (1, 4)  # early, so that the classes that are split have time to settle
_SMALLEST_SHARE = 0.1  # of the mean size, below which a class is given up and a large one is split
_NOISE_FLOOR = 0.01  # of the mean over frequencies, so that clean images are not aligned on rounding errors


class Tally(NamedTuple):
    """Sums over some images, each spread over the classes and angles that it may have."""

    coefficients: np.ndarray  # (frequencies, classes, rings)
    transfers: np.ndarray  # (classes, rings)
    noisiness: np.ndarray  # like `coefficients`: their noise, in variances of one image's
    residuals: np.ndarray  # (frequencies, 1, rings) squared

    @classmethod
    def of(cls, belief: Belief, transfers: np.ndarray) -> Tally:
        weights = belief.weights.swapaxes(1, 2)
        residuals = np.abs(belief.coefficients - transfers * belief.expected) ** 2
        return cls(
            weights @ belief.coefficients,
            weights[0].real @ transfers,
            np.abs(weights) ** 2 @ transfers,
            residuals.sum(axis=1, keepdims=True),
        )

    @classmethod
    def total(cls, tallies: Iterable[Tally]) -> Tally:
        return reduce(lambda a, b: cls(*map(np.add, a, b)), tallies)


class Refinement:
    """`poses` are changed in place. No class of the `count` is left empty."""

    def __init__(self, grid: PolarGrid, rings: Rings, poses: Poses, count: int, reach_px: float) -> None:
        self._grid, self._rings, self._poses, self._count = grid, rings, poses, count
        self._shifts = ShiftGrid(grid, reach_px)
        order = np.random.default_rng(0).permutation(len(poses.classes))
        self._folds = np.array_split(order, min(_FOLDS, len(order)))
        self._tallies: list[Tally] = []

    def run(self) -> References:
        """Returns the averages of the whole sample."""
        poses = self._poses
        self._split_for_small_classes(1)
        self._tallies = [self._tally(rows, None) for rows in self._folds]
        for number in rounds(_ROUNDS, "Refining the classes"):
            before = poses.classes.copy()
            for fold, rows in enumerate(self._folds):
                self._tallies[fold] = self._tally(rows, self._references(without=fold))
            least = _SMALLEST_SHARE * len(before) / self._count if number in _WEEDING_ROUNDS else 1
            if self._split_for_small_classes(max(least, 1)):
                self._tallies = [self._tally(rows, None) for rows in self._folds]
            elif number >= max(_WEEDING_ROUNDS) and np.mean(before != poses.classes) < _SETTLED:
                break
        return self._references(without=None)

    def _tally(self, rows: np.ndarray, references: References | None) -> Tally:
        """Match these images anew, or without references take their poses as they are."""

        def tally(span: slice) -> Tally:
            rings, poses = self._rings.take(rows[span]), self._poses.take(rows[span])
            if references is None:
                return Tally.of(Belief.certain(self._grid, rings, poses, self._count), rings.transfers)
            belief = references.match(rings, poses.shifts_px)
            self._poses.put(rows[span], belief.poses)
            return Tally.of(belief, rings.transfers)

        return Tally.total(thread_map(tally, spans(len(rows), _BATCH)))

    def _references(self, without: int | None) -> References:
        """Wiener estimates. The signal's variance in each coefficient is common to the classes."""
        grid = self._grid
        total = Tally.total(tally for fold, tally in enumerate(self._tallies) if fold != without)
        noise = grid.smooth(total.residuals / total.transfers.sum(axis=0).clip(1e-9))
        noise = np.maximum(noise, _NOISE_FLOOR * noise.mean() + 1e-12)
        excess = (np.abs(total.coefficients) ** 2 - total.noisiness * noise).sum(axis=1, keepdims=True)
        signal = grid.smooth(excess / (total.transfers**2).sum(axis=0).clip(1e-18)).clip(0)
        averages = total.coefficients * (signal / (total.transfers * signal + noise))
        spread_px = max(self._shifts.step_px, 1.5 * float(np.sqrt(np.mean(self._poses.shifts_px**2))))
        # A ring's highest frequencies are quiet only because the mask cuts them, and deserve no more trust.
        noise = _OVERLAP * np.maximum(noise, grid.ring_levels(noise))
        return References(grid, self._shifts, averages, noise, spread_px)

    def _split_for_small_classes(self, least: float) -> bool:
        """Give each class of fewer than `least` images half of the largest. Returns whether there was one."""
        classes = self._poses.classes
        small = np.flatnonzero(np.bincount(classes, minlength=self._count) < least)
        for number in small:
            rows = np.flatnonzero(classes == np.bincount(classes).argmax())
            classes[rows[np.argsort(self._main_variation(rows))[: len(rows) // 2]]] = number
        return len(small) > 0

    def _main_variation(self, rows: np.ndarray) -> np.ndarray:
        """Each image's place along the first principal component of these."""

        def posed(part: np.ndarray) -> np.ndarray:
            belief = Belief.certain(self._grid, self._rings.take(part), self._poses.take(part), self._count)
            turned = belief.coefficients * belief.weights.sum(axis=2, keepdims=True)
            return turned.swapaxes(0, 1)[:, self._grid.kept[:, 0]]

        values = as_real(np.concatenate([posed(rows[span]) for span in spans(len(rows), _BATCH)]))
        values -= values.mean(axis=0)
        places = np.random.default_rng(0).standard_normal(len(rows), np.float32)
        for _ in range(8):
            places = values @ (places @ values)
            places /= np.linalg.norm(places) + np.float32(1e-30)
        return places
