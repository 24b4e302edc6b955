"""95% intervals from influence values, with a cluster-robust variance over micrographs.

Particles of one micrograph share its ice, so their states are not independent.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import stdtr, stdtrit

from .thresholds import MIN_MICROGRAPHS

NORMAL_QUANTILE = 1.959964


class Estimate(NamedTuple):
    """`(q,)` values, whose errors are, to first order, the column sums of `(n + r, q)` influence values.

    A particle's influence is its score times the inverse information. Any rows beyond the n particles' are
    the SDs of other errors, which are independent of them and of each other.
    """

    values: np.ndarray
    influence: np.ndarray

    def combined(self, matrix: np.ndarray) -> Estimate:
        """The linear combinations in the rows of a `(p, q)` matrix."""
        return Estimate(matrix @ self.values, self.influence @ matrix.T)

    def take(self, columns: np.ndarray | slice) -> Estimate:
        return Estimate(self.values[columns], self.influence[:, columns])

    def log(self) -> Estimate:
        values = self.values.clip(1e-12)
        return Estimate(np.log(values), self.influence / values)

    def log_odds(self) -> Estimate:
        shares = self.values.clip(1e-12, 1 - 1e-12)
        return Estimate(np.log(shares / (1 - shares)), self.influence / (shares * (1 - shares)))


class Sampling(NamedTuple):
    """How `n` particles were collected.

    Attributes:
        names: of the conditions. Without any there is one, with no name.
        conditions: `(n,)` each particle's place among them.
        clusters: `(n,)` its micrograph, from 0, or -1 where particles are taken as independent.
    """

    names: list[str]
    conditions: np.ndarray
    clusters: np.ndarray

    @classmethod
    def independent(cls, n: int) -> Sampling:
        return cls([""], np.zeros(n, int), np.full(n, -1))

    @classmethod
    def of(cls, names: list[str], conditions: np.ndarray, micrographs: np.ndarray | None) -> Sampling:
        """A condition's micrographs are its clusters, if it has enough of them."""
        if micrographs is None:
            return cls(names, conditions, np.full(len(conditions), -1))
        enough = cls(names, conditions, micrographs).cluster_counts() >= MIN_MICROGRAPHS
        return cls(names, conditions, np.where(enough[conditions], micrographs, -1))

    def take(self, rows: np.ndarray | slice) -> Sampling:
        return Sampling(self.names, self.conditions[rows], self.clusters[rows])

    def rows(self) -> list[np.ndarray]:
        """Those of each condition."""
        return [np.flatnonzero(self.conditions == k) for k in range(len(self.names))]

    def sizes(self) -> np.ndarray:
        """`(conditions,)` particles."""
        return np.bincount(self.conditions, minlength=len(self.names))

    def cluster_counts(self) -> np.ndarray:
        """`(conditions,)` micrographs, or 0."""
        return np.array([np.count_nonzero(np.unique(self.clusters[rows]) >= 0) for rows in self.rows()])

    def pooled(self, estimate: Estimate) -> Estimate:
        """From values that run condition by condition, their means over all particles."""
        each = np.eye(len(estimate.values) // len(self.names))
        return estimate.combined(np.kron(self.sizes() / len(self.conditions), each))

    def stacked(self, estimates: list[Estimate]) -> Estimate:
        """One estimate from each condition's own, whose influence values are of its own rows."""
        n, q, own_rows = len(self.conditions), len(estimates[0].values), self.rows()
        others = [len(each.influence) - len(rows) for each, rows in zip(estimates, own_rows)]
        influence, starts = np.zeros((n + sum(others), q * len(estimates))), n + np.cumsum([0, *others])
        for k, (each, rows) in enumerate(zip(estimates, own_rows)):
            influence[np.r_[rows, starts[k] : starts[k + 1]], k * q : (k + 1) * q] = each.influence
        return Estimate(np.concatenate([each.values for each in estimates]), influence)

    def errors(self, influence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(q,)` standard errors, and their degrees of freedom by Satterthwaite's rule.

        The sums over clusters have the small-sample correction of Bell and McCaffrey. Micrographs can only
        add variance, so a sum that falls short of the particles' own is taken as chance.
        """
        n, sizes = len(self.conditions), self.sizes().clip(1)
        in_conditions = _members(self.conditions, len(sizes))
        own, other = influence[:n], (influence[n:] ** 2).sum(axis=0)
        squares = own**2
        variances = squares.sum(axis=0)
        if (self.clusters < 0).all():
            return np.sqrt(variances + other), np.full(len(variances), 1e9)
        clusters = np.unique(
            np.where(self.clusters < 0, -1 - np.arange(n), self.clusters), return_inverse=True
        )[1]
        members = _members(clusters, clusters.max() + 1)
        counts = (members @ in_conditions.T).toarray()
        sums = members @ own - counts @ (in_conditions @ own / sizes[:, None])
        leverages = (counts / sizes).max(axis=1).clip(0, 0.5)
        variances = np.maximum(variances, (1 / (1 - leverages)) @ sums**2)
        # What a cluster would add if its particles were all alike: the fewest degrees that there can be.
        parts = members @ squares * counts.sum(axis=1)[:, None] + 1e-100
        freedoms = (parts.sum(axis=0) ** 2 / (parts**2).sum(axis=0) - 1).clip(2)
        return np.sqrt(variances + other), freedoms * (1 + other / (variances + 1e-100)).clip(1, 1e3) ** 2

    def reach(self, influence: np.ndarray) -> np.ndarray:
        """`(q,)` half the width of the 95% intervals."""
        errors, freedoms = self.errors(influence)
        return stdtrit(freedoms, 0.975) * errors

    def inflation(self, influence: np.ndarray) -> np.ndarray:
        """`(q,)` how many times as wide the intervals are as those of independent particles."""
        usual = NORMAL_QUANTILE * np.linalg.norm(influence, axis=0)
        return (self.reach(influence) / (usual + 1e-100)).clip(1)

    def interval(self, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
        reach = self.reach(estimate.influence)
        return estimate.values - reach, estimate.values + reach

    def share_interval(self, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """Symmetric in the arcsine of the root, where a share's variance is even, and 0 can be reached."""
        shares = estimate.values.clip(1e-12, 1 - 1e-12)
        reach = self.reach(estimate.influence) / (2 * np.sqrt(shares * (1 - shares)))
        low, high = np.sin(np.clip(np.arcsin(shares**0.5) + [-reach, reach], 0, np.pi / 2)) ** 2
        return np.minimum(low, estimate.values), np.maximum(high, estimate.values)

    def p_values(self, estimate: Estimate) -> np.ndarray:
        """`(q,)` two-sided, against 0."""
        errors, freedoms = self.errors(estimate.influence)
        return 2 * stdtr(freedoms, -np.abs(estimate.values) / (errors + 1e-100))


def _members(codes: np.ndarray, count: int) -> csr_array:
    """`(count, n)` 1 where a row has that code."""
    return csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), (count, len(codes)))
