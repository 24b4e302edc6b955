"""Fields and rigid moves, applied to a model's atoms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...volumes.rotations import rotation_matrices

_QUANTILES = 24  # of the amplitudes, over which a rigid move's variance is taken


class ScrewMove(NamedTuple):
    """What an amplitude of 1 does. The `point` on the axis is in Å from the map's centre."""

    axis: np.ndarray
    point: np.ndarray
    turn_deg: float
    shift: float

    def displacement(self, places: np.ndarray, amount: float) -> np.ndarray:
        turn = rotation_matrices(np.radians(amount * self.turn_deg) * self.axis[None])[0] - np.eye(3)
        return (places - self.point) @ turn.T + amount * self.shift * self.axis

    def copy(self, rotation: np.ndarray) -> ScrewMove:
        return self._replace(axis=rotation @ self.axis, point=rotation @ self.point)


class AtomMotion(NamedTuple):
    """Attributes:
    name: of its morph's file. The copies of a subunit share one.
    displacement: from an amplitude to the `(n, 3)` moves of the atoms, in Å.
    amplitudes: of each particle, or NaN.
    span: the amplitudes between which a morph runs.
    """

    name: str
    displacement: Callable[[float], np.ndarray]
    amplitudes: np.ndarray
    span: tuple[float, float]
    closed: bool = False

    def typical(self, rows: np.ndarray) -> float:
        """The amplitude of these particles together. One of a few values takes one of them."""
        if not len(own := self.amplitudes[rows][np.isfinite(self.amplitudes[rows])]):
            return 0.0
        if not self.closed:
            return float(own.mean() if (own % 1).any() else np.rint(own.mean()))
        period = (self.span[1] - self.span[0]) / (2 * np.pi)
        return float(np.angle(np.exp(1j * own / period).sum()) * period)

    def variance(self) -> np.ndarray:
        """`(n,)` of each atom's place, over the particles."""
        own = np.sort(self.amplitudes[np.isfinite(self.amplitudes)])
        amounts = [part.mean() for part in np.array_split(own, min(_QUANTILES, len(own)))]
        return np.var([self.displacement(amount) for amount in amounts], axis=0).sum(axis=1)


def rigid_displacement(
    positions: np.ndarray, parts: Sequence[tuple[np.ndarray, ScrewMove]]
) -> Callable[[float], np.ndarray]:
    """Each part is `(n,)` true for its atoms, with its move."""

    def displacement(amount: float) -> np.ndarray:
        moves = np.zeros_like(positions)
        for atoms, move in parts:
            moves[atoms] = move.displacement(positions[atoms], amount)
        return moves

    return displacement


def moved_with(positions: np.ndarray, motions: Sequence[AtomMotion], rows: np.ndarray) -> np.ndarray:
    """`(n, 3)` where the atoms lie in these particles."""
    return sum((motion.displacement(motion.typical(rows)) for motion in motions), positions)
