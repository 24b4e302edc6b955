"""Particles as central sections: a few Fourier samples of each image, beside its transfer function."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

BATCH = 128  # images in a task: enough to hide Python's own time, and few enough for the cache


@dataclass
class Sections:
    """Row i is modelled as `transfer[i] * slice(poses[i])`, plus noise.

    Attributes:
        values: `(n, p)` complex64, at a lattice's points.
        transfer: `(n, p)` float32.
        poses: `(n, 3, 3)` float32, with any magnification in them: see `magnified`.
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

    def chunks(self, window: object, rows: np.ndarray, label: str, blank: bool = False) -> list[Sections]:
        """As `Posed.chunks`, so that sections in memory can stand for a stack."""
        return [self.take(rows)]

    def filter(self, gains: np.ndarray) -> None:
        """Scale signal and noise alike, in place, by `(p,)` or `(n, p)` gains."""
        self.values *= gains.astype(np.float32)
        self.transfer *= gains.astype(np.float32)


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
