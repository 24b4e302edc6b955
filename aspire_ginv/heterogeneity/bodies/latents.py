"""The latent variables, positions and states, along which bodies are sought."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

OPEN, CLOSED, STATES = "open", "closed", "states"
_ALONE = 0.95  # of a move's variance that one position must hold, to be read in the move's unit
_BINS = 24  # stretches of a position: each narrow enough to lie within one state
_PREDICTED = 0.6  # of the errors of a guess at the state, which knowing a position removes


class Latent(NamedTuple):
    name: str
    kind: str
    values: np.ndarray  # (n,) positions, or the numbers of states

    def take(self, rows: np.ndarray) -> Latent:
        return self._replace(values=self.values[rows])


def list_latents(positions: list[np.ndarray], closed: list[bool], states: np.ndarray) -> list[Latent]:
    """Each `(n,)` position; and the states, unless they are just stretches of one of those."""
    latents = [
        Latent(f"position_{k}", CLOSED if round_ else OPEN, values)
        for k, (values, round_) in enumerate(zip(positions, closed), 1)
    ]
    blind = _misses(states)
    for values in positions:
        runs = np.array_split(states[np.argsort(values)], min(_BINS, len(states)))
        if sum(map(_misses, runs)) < (1 - _PREDICTED) * blind:
            return latents
    return [*latents, Latent("state", STATES, states)] if blind else latents


def _misses(states: np.ndarray) -> int:
    """How many are not the commonest."""
    return len(states) - int(np.unique(states, return_counts=True)[1].max())


def proportion(position: np.ndarray, move: np.ndarray, weights: np.ndarray) -> float | None:
    """The move to each unit of the position, if it is proportional to that position alone."""
    slope = weights @ (position * move) / (weights @ position**2)
    return float(slope) if slope**2 * (weights @ position**2) >= _ALONE * (weights @ move**2) else None
