"""The distribution of a particle's pattern s, before and after its image is seen.

Subunit j has the coefficients `points[sⱼ]`. The prior is an exponential family, `p(s) ∝ exp(weights · T(s))`.
T counts the subunits in each state but the first, and the pairs of each kind that agree, which makes a Potts
model. Then it marks the pattern's class, so that a class's share can depart from that model. A class is an
orbit, or where those are too many, a count of changed subunits.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...compiled.gibbs import draw_patterns
from ..forward import SufficientStatistics
from .arrangement import Arrangement

DRAWS = 24  # for each particle, which add a few percent to the variance of a share
_BURN = 8  # sweeps from the least-squares pattern, which is near the posterior's bulk already
_MOST_LISTED = 2**16  # patterns, over which a sum is quicker than a sampler
_BATCH_ENTRIES = 2**21  # of the pairs' energies, over a batch of particles


class Patterns(NamedTuple):
    """A distribution for each particle: over all patterns, or over its own draws."""

    states: np.ndarray  # (n or 1, t, g) int8
    probabilities: np.ndarray  # (n, t) float32

    def mean(self, values: np.ndarray) -> np.ndarray:
        """`(n, c)` of `(n or 1, t, c)` values."""
        return (self.probabilities[:, None] @ values)[:, 0]


@dataclass(frozen=True)
class PatternSpace:
    """The patterns of subunits that each have one of `k` states."""

    arrangement: Arrangement
    k: int

    @cached_property
    def listed(self) -> np.ndarray | None:
        """`(t, g)` all patterns, in dictionary order, if they are few enough."""
        g = self.arrangement.count
        return None if self.k**g > _MOST_LISTED else np.indices([self.k] * g, np.int8).reshape(g, -1).T

    @cached_property
    def orbits(self) -> tuple[np.ndarray, np.ndarray] | None:
        """If these are the classes: the `(classes, g)` patterns that stand for them, and each pattern's."""
        return None if self.listed is None else self.arrangement.orbits(self.listed)

    @cached_property
    def changed(self) -> np.ndarray:
        """`(classes,)` how many subunits of each are not in the first state."""
        if self.orbits is None:
            return np.arange(self.arrangement.count + 1)
        return np.count_nonzero(self.orbits[0], axis=1)

    @property
    def names(self) -> list[str]:
        """Of the classes."""
        if self.orbits is None:
            return [f"{count} of {self.arrangement.count}" for count in self.changed]
        return list(map(pattern_name, self.orbits[0]))

    @property
    def potts(self) -> int:
        """How many of the statistics are the Potts model's."""
        return self.k - 1 + len(self.arrangement.pairs)

    @property
    def width(self) -> int:
        return self.potts + len(self.changed)

    @property
    def batch(self) -> int:
        """How many particles to take at a time."""
        return int(np.clip(_BATCH_ENTRIES // (self.k * self.arrangement.count) ** 2, 32, 1024))

    @cached_property
    def listed_statistics(self) -> np.ndarray:
        assert self.listed is not None
        return self.statistics(self.listed)

    def classes(self, states: np.ndarray) -> np.ndarray:
        """Of `(…, g)` patterns, from 0."""
        if self.orbits is None:
            return np.count_nonzero(states, axis=-1)
        return self.orbits[1][states @ self.k ** np.arange(self.arrangement.count)[::-1]]

    def statistics(self, states: np.ndarray) -> np.ndarray:
        """`(…, width)` float32 T of `(…, g)` patterns."""
        out = np.zeros((*states.shape[:-1], self.width), np.float32)
        by_subunit = np.ascontiguousarray(np.moveaxis(states, -1, 0))
        marks = [by_subunit == state for state in range(1, self.k)]
        marks += [by_subunit[kind[:, 0]] == by_subunit[kind[:, 1]] for kind in self.arrangement.pairs]
        for column, marked in enumerate(marks):
            out[..., column] = marked.sum(axis=0, dtype=np.int16)
        np.put_along_axis(out, self.potts + self.classes(states)[..., None], 1, axis=-1)
        return out

    def independent(self, shares: np.ndarray) -> np.ndarray:
        """The weights of subunits that take their states with these `(k,)` shares, each by itself."""
        return np.r_[np.log(shares[1:] / shares[0]), np.zeros(self.width - self.k + 1)]


@dataclass(frozen=True)
class PatternModel:
    """With `(k, d)` points and `(width,)` weights.

    `common` is the variance of a Gaussian error that all of a particle's subunits share. Real particles
    differ a little from their mean map in ways that keep its symmetry, which would pass for cooperativity.
    """

    space: PatternSpace
    points: np.ndarray
    weights: np.ndarray
    common: float = 0.0

    def blurred(self, likelihoods: SufficientStatistics) -> SufficientStatistics:
        """With the common error integrated out."""
        if not self.common:
            return likelihoods
        (grams, overlaps), d = likelihoods, self.points.shape[1]
        alike = np.tile(np.eye(d, dtype=np.float32), (self.space.arrangement.count, 1))
        pulls = grams @ alike
        taken = pulls @ np.linalg.inv(alike.T @ pulls + np.eye(d, dtype=np.float32) / np.float32(self.common))
        moved = (taken @ (overlaps @ alike)[..., None])[..., 0]
        return SufficientStatistics(grams - taken @ pulls.swapaxes(1, 2), overlaps - moved)

    def coefficients(self, states: np.ndarray) -> np.ndarray:
        """`(…, g d)` float32 of `(…, g)` patterns."""
        return self.points.astype(np.float32).take(states, axis=0).reshape(*states.shape[:-1], -1)

    def posterior(self, likelihoods: SufficientStatistics, seeds: np.ndarray, draws: int = DRAWS) -> Patterns:
        """A pattern's `blurred` likelihood is `exp(bᵀz − zᵀG z / 2)`. `(n,)` seeds are the sampler's."""
        (grams, overlaps), (k, d), space = likelihoods, self.points.shape, self.space
        n, g, points = len(grams), space.arrangement.count, self.points.astype(np.float32)
        if space.orbits is not None and space.listed is not None:
            z = self.coefficients(space.listed)
            squares = (z[:, :, None] * z[:, None]).reshape(len(z), -1)
            logs = overlaps @ z.T - grams.reshape(n, -1) @ squares.T / 2
            logs = logs + space.listed_statistics @ self.weights
            return Patterns(space.listed[None], softmax(logs, axis=1).astype(np.float32))
        spread = np.kron(np.eye(g, dtype=np.float32), points)
        pairs = -(spread @ grams @ spread.T).reshape(n, g, k, g, k)
        fields = (overlaps @ spread.T).reshape(n, g, k) + np.einsum("ijaja->ija", pairs) / 2
        ridge = np.eye(g * d, dtype=np.float32) / np.float32(points.var(axis=0).mean())
        rough = np.linalg.solve(grams + ridge, overlaps[..., None]).reshape(n, g, 1, d)
        starts = ((rough - points) ** 2).sum(axis=-1).argmin(axis=-1)
        states = self._draw(fields, pairs, starts, seeds, draws)
        return Patterns(states, np.full((n, draws), 1 / draws, np.float32))

    def draw_from_prior(self, starts: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """`(chains, DRAWS, g)`, by chains that begin at `(chains, g)` patterns, which should be typical."""
        g, k = self.space.arrangement.count, self.space.k
        nothing = np.zeros((1, g, k), np.float32), np.zeros((1, g, k, g, k), np.float32)
        return self._draw(*nothing, starts, seeds, DRAWS)

    def moments(self, likelihoods: SufficientStatistics, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(n, g d)` E[z] and `(n, g d, g d)` E[z zᵀ], given each image."""
        patterns = self.posterior(self.blurred(likelihoods), seeds)
        z = self.coefficients(patterns.states)
        return patterns.mean(z), (z * patterns.probabilities[..., None]).swapaxes(1, 2) @ z

    def _draw(
        self, fields: np.ndarray, pairs: np.ndarray, starts: np.ndarray, seeds: np.ndarray, count: int
    ) -> np.ndarray:
        (n, g), k = starts.shape, self.space.k
        for kind, coupling in zip(self.space.arrangement.pairs, self.weights[k - 1 :]):
            for a, b in (kind.T, kind.T[::-1]):
                pairs[:, a, :, b] += np.float32(coupling) * np.eye(k, dtype=np.float32)
        own = np.arange(g)
        pairs[:, own, :, own] = 0
        ties = np.abs(np.diff(np.diff(pairs, axis=2), axis=4)).sum(axis=(2, 4)) - np.eye(g, dtype=np.float32)
        partners = np.argsort(-ties, axis=2, kind="stable")[..., [0, min(1, g - 2)]]
        fields = fields + np.r_[0, self.weights[: k - 1]].astype(np.float32)
        by_count, draws = (
            self.weights[self.space.potts :].astype(np.float32),
            np.empty((n, count, g), np.int8),
        )
        arrays = fields, pairs, by_count, partners, starts.astype(np.int64), seeds.astype(np.uint64)
        draw_patterns(*map(np.ascontiguousarray, arrays), _BURN, draws)
        return draws


def pattern_name(pattern: np.ndarray) -> str:
    """Such as 2-1-1."""
    return "-".join(str(state + 1) for state in pattern.tolist())
