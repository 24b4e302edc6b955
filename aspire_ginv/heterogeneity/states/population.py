"""The finding: states with their shares, positions with their landscape, and each particle's own."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...settings import MOST_STATES
from ..differences import Table, difference_table, joined_differences
from ..intervals import Estimate, Sampling
from ..likelihoods import Likelihoods
from ..thresholds import MIN_STATE_PARTICLES, STRAIGHT_VALLEY_KT, VALLEY_KT
from .landscape import Landscape, label_basins
from .mixture import Mixture
from .points import split_to
from .positions import Landscapes, landscape_table, powers_of_position
from .shares import fit_conditions, fit_fewest_points, pooled_mixture
from .strata import Strata
from .structure import Structure
from .tables import by_condition, condition_table, share_table, with_counts

_SETTLING_STEPS = 5  # of EM on all particles, which bring the points within reach of Newton steps


@dataclass(frozen=True)
class ByCondition:
    """The conditions, side by side.

    Attributes:
        weights: for each of the population's mixtures, `(conditions, …)` its weights in each.
        shares, landscapes, differences: the columns of conditions.csv, condition_landscapes.csv and
            differences.csv, where there is something to say.
    """

    weights: tuple[np.ndarray, ...]
    shares: Table
    landscapes: Table | None
    differences: Table | None


@dataclass(frozen=True)
class Population:
    """Attributes:
    basis: `(m, m)` takes the mixtures' coefficients to the modes'.
    mixtures: the first has the states and up to two positions, and each other has one more position.
    node_states: `(j,)` the state, from 0, of each node of the first.
    states: the columns of states.csv. Those that count particles come with `counted`.
    landscape: the columns of landscape.csv, or None where there is no position.
    comparison: if there are several conditions. All else is then of all their particles together.
    """

    basis: np.ndarray
    mixtures: tuple[Mixture, ...]
    node_states: np.ndarray
    states: Table
    landscape: Table | None
    comparison: ByCondition | None = None

    @classmethod
    def fit(
        cls,
        likelihoods: Likelihoods,
        basis: np.ndarray,
        structure: Structure,
        count: int | None,
        sampling: Sampling,
        views: np.ndarray | None = None,
    ) -> Population:
        """`count` asks for that many states. `views` are `(n,)` cells, between which the shares differ."""
        likelihoods, mixture, n = likelihoods.of(basis), structure.mixture, likelihoods.particles
        if mixture.weights.size == 1 and not mixture.scatter.any():
            count = None  # noise is not to be classified
        if count is not None and not mixture.paths and count > len(mixture.points):
            mixture = split_to(likelihoods, mixture, count)
        on_paths = [
            Landscapes.fit(likelihoods, each, sampling)
            for each in (mixture, *structure.further)
            if each.paths
        ]
        strata = Strata.of(sampling, views, len(mixture.points))
        if on_paths:
            own = [each.mixtures for each in on_paths]
        else:
            fit_points = fit_conditions if count else fit_fewest_points
            start = mixture.fitted(likelihoods, _SETTLING_STEPS, free=False)
            own = [strata.merged(fit_points(likelihoods, start, strata.sampling))]
        mixtures = tuple(pooled_mixture(each, sampling) for each in own)
        mixture, landscape, states = mixtures[0], None, np.arange(len(mixtures[0].points))
        if mixture.paths:
            landscape = landscape_table(mixture, pooled := on_paths[0].pooled(), n)
            basins = _basins_on_paths(likelihoods, mixture, pooled)
            states = np.add.outer(states * (basins.max() + 1), basins).ravel()
        if count not in (None, states.max() + 1):
            states = _clusters(mixture, count)
        states = _by_falling_share(mixture, states, 0 if count else n)
        shares = strata.shares(likelihoods, own[0], states)
        found = cls(basis, mixtures, states, share_table(sampling, sampling.pooled(shares)), landscape)
        if len(sampling.names) == 1:
            return found
        weights = tuple(np.array([part.weights for part in each]) for each in own)
        tables = _condition_landscapes(on_paths, mixture), _differences(sampling, shares, on_paths, mixtures)
        return replace(found, comparison=ByCondition(weights, condition_table(sampling, shares), *tables))

    @property
    def closed(self) -> list[bool]:
        """For each position, whether it goes round."""
        return [path.closed for mixture in self.mixtures for path in mixture.paths]

    def counted(self, findings: Table, sampling: Sampling) -> Population:
        """With the particles that these findings give to each state, and the share that belongs there."""
        known, count = np.isfinite(findings["state"]), len(self.states["share"])
        states = findings["state"][known].astype(int) - 1
        particles = np.bincount(states, minlength=count)
        belonging = np.bincount(states, findings["state_probability"][known], count)
        purity = np.where(particles > 0, belonging / particles.clip(1), np.nan)
        table = with_counts(
            {"state": np.arange(1, count + 1), **self.states}, particles=particles, purity=purity
        )
        if (comparison := self.comparison) is not None:
            sound = sampling.take(known)
            own = [sampling.names.index(name) for name in comparison.shares["condition"]]
            clusters = sound.cluster_counts()
            micrographs = np.where(clusters > 0, clusters, np.nan)
            shares = with_counts(
                comparison.shares, particles=sound.sizes()[own], micrographs=micrographs[own]
            )
            comparison = replace(comparison, shares=shares)
        return replace(self, states=table, comparison=comparison)

    @property
    def finding_names(self) -> list[str]:
        positions = (f"position_{k}" for k in range(1, len(self.closed) + 1))
        return ["state", "state_probability", *(name + end for name in positions for end in ("", "_error"))]

    def findings(self, likelihoods: Likelihoods, conditions: np.ndarray | None = None) -> np.ndarray:
        """`(n, columns)` the likeliest state, from 1, with its probability; each position's mean and SD.

        With `(n,)` conditions, a particle's prior is its own condition's.
        """
        likelihoods = likelihoods.of(self.basis)
        if conditions is None or self.comparison is None:
            return self._findings(likelihoods, [each.weights for each in self.mixtures])
        found = np.empty((len(conditions), len(self.finding_names)), np.float32)
        for number in np.unique(conditions):
            rows, weights = conditions == number, [each[number] for each in self.comparison.weights]
            found[rows] = self._findings(likelihoods.take(rows), weights)
        return found

    def _findings(self, likelihoods: Likelihoods, weights: list[np.ndarray]) -> np.ndarray:
        first, found = self.mixtures[0], []
        for mixture, own in zip(self.mixtures, weights):
            values = [powers_of_position(mixture, axis) for axis in range(1, mixture.weights.ndim)]
            values = [np.eye(self.node_states.max() + 1)[self.node_states]] * (mixture is first) + values
            means = replace(mixture, weights=own).means(likelihoods, np.column_stack(values))
            found += np.split(means, np.cumsum([len(each.T) for each in values])[:-1], axis=1)
        probabilities, *moments = found
        columns = [probabilities.argmax(axis=1) + 1.0, probabilities.max(axis=1).clip(0, 1)]
        for closed, (a, b) in zip(self.closed, (each.T for each in moments)):
            if closed:
                mean = np.arctan2(b, a) / (2 * np.pi) % 1
                error = np.sqrt(-2 * np.log(np.hypot(a, b).clip(1e-6, 1))) / (2 * np.pi)
            else:
                mean, error = a, np.sqrt((b - a**2).clip(0))
            columns += [mean, error]
        return np.column_stack(columns).astype(np.float32)


def _condition_landscapes(on_paths: list[Landscapes], pooled: Mixture) -> Table | None:
    if not on_paths:
        return None
    sampling, own = on_paths[0].sampling, on_paths[0].widened
    return by_condition(
        sampling, [landscape_table(pooled, each, n) for each, n in zip(own, sampling.sizes())]
    )


def _differences(
    sampling: Sampling, shares: Estimate, on_paths: list[Landscapes], mixtures: tuple[Mixture, ...]
) -> Table | None:
    names = [f"state_{k + 1}" for k in range(len(shares.values) // len(sampling.names))]
    positions = [
        (own.sampling, own.mean_positions(pooled, axis))
        for own, pooled in zip(on_paths, mixtures)
        for axis in range(1, pooled.weights.ndim)
    ]
    return joined_differences(
        sampling,
        difference_table(sampling, names, shares, are_shares=True) if len(names) > 1 else None,
        *(difference_table(some, [f"position_{k}"], means) for k, (some, means) in enumerate(positions, 1)),
    )


def _basins_on_paths(likelihoods: Likelihoods, mixture: Mixture, landscape: Landscape) -> np.ndarray:
    if likelihoods.breaks_symmetry:
        return np.zeros(landscape.shares.shape, int)
    bent = min(mixture.span(axis) for axis in range(1, mixture.weights.ndim)) > 1
    closed = tuple(path.closed for path in mixture.paths)
    return label_basins(landscape, closed, likelihoods.particles, VALLEY_KT if bent else STRAIGHT_VALLEY_KT)


def _clusters(mixture: Mixture, count: int) -> np.ndarray:
    from sklearn.cluster import KMeans

    clusters = KMeans(min(count, mixture.weights.size), n_init=10, random_state=0)
    return clusters.fit_predict(mixture.nodes, sample_weight=mixture.weights.ravel())


def _by_falling_share(mixture: Mixture, states: np.ndarray, particles: int) -> np.ndarray:
    """Renumbered. A state past the limit joins its nearest, as does one with too few of any `particles`."""
    weights, nodes = mixture.weights.ravel(), mixture.nodes
    shares = np.bincount(states, weights)
    kept = np.flatnonzero(
        (shares * particles >= MIN_STATE_PARTICLES) | (shares == shares.max()) if particles else shares > 0
    )
    kept = kept[np.argsort(-shares[kept], kind="stable")][:MOST_STATES]
    centres = np.array([weights[states == state] @ nodes[states == state] / shares[state] for state in kept])
    nearest = np.linalg.norm(nodes[:, None] - centres, axis=2).argmin(axis=1)
    return np.where(np.isin(states, kept), (states[:, None] == kept).argmax(axis=1), nearest)
