"""Shares that differ between views, as a stratified estimate.

Some views tell two states apart better than others. With one set of weights for all, those would outvote
the rest, as a clearer condition would.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..intervals import Estimate, Sampling
from ..likelihoods import Likelihoods
from .mixture import Mixture
from .shares import estimate_shares, own_shares

_FEWEST = 50  # particles for each state, beside which a stratum's pseudo-counts move no share by 1%


class Strata(NamedTuple):
    """Each condition's particles, split by view. Without views, the strata are the conditions."""

    sampling: Sampling  # with the strata for its conditions
    conditions: np.ndarray  # (strata,) that of each

    @classmethod
    def of(cls, sampling: Sampling, views: np.ndarray | None, states: int) -> Strata:
        """A condition's views of few particles make one stratum."""
        count = len(sampling.names)
        if views is None:
            return cls(sampling, np.arange(count))
        codes = (views + 1) * count + sampling.conditions
        codes = np.where(np.bincount(codes)[codes] < _FEWEST * max(states, 2), sampling.conditions, codes)
        used = np.unique(np.r_[codes, np.setdiff1d(np.arange(count), sampling.conditions)])
        return cls(Sampling([""] * len(used), np.searchsorted(used, codes), sampling.clusters), used % count)

    @property
    def _fractions(self) -> np.ndarray:
        """`(conditions, strata)` of each condition's particles."""
        sizes = np.eye(self.conditions.max() + 1)[self.conditions].T * self.sampling.sizes().clip(1)
        return sizes / sizes.sum(axis=1, keepdims=True)

    def merged(self, mixtures: list[Mixture]) -> list[Mixture]:
        """One for each condition, from one for each stratum."""
        weights = np.tensordot(self._fractions, [each.weights for each in mixtures], 1)
        return [replace(mixtures[0], weights=own) for own in weights]

    def shares(self, likelihoods: Likelihoods, mixtures: list[Mixture], states: np.ndarray) -> Estimate:
        """As `estimate_shares`, from the conditions' mixtures."""
        sampling, fractions, k = self.sampling, self._fractions, states.max() + 1
        if len(self.conditions) == len(mixtures):
            return estimate_shares(likelihoods, mixtures, states, sampling)
        own = [
            own_shares(likelihoods.take(rows), mixtures[condition], states)
            for rows, condition in zip(sampling.rows(), self.conditions)
        ]
        each = estimate_shares(likelihoods, own, states, sampling)
        found = each.combined(np.kron(fractions, np.eye(k)))
        # How many particles a stratum has is chance too.
        apart = each.values.reshape(1, -1, k) - found.values.reshape(-1, 1, k)
        chance = (apart * (fractions / sampling.sizes().clip(1))[:, :, None]).swapaxes(0, 1)
        found.influence[: likelihoods.particles] += chance.reshape(len(own), -1)[sampling.conditions]
        return found
