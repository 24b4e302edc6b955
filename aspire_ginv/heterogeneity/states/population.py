"""The finding: states with their shares, positions with their landscape, and each particle's own."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..likelihoods import Likelihoods
from ..thresholds import FORESHORTENED_SHARE, MIN_STATE_PARTICLES, STRAIGHT_VALLEY_KT, VALLEY_KT
from .landscape import Landscape, fit_landscape, label_basins
from .mixture import Mixture
from .points import split_to
from .shares import share_table
from .structure import Structure

Table = dict[str, np.ndarray]

_CELLS = {1: 61, 2: 25}  # of a landscape, along each position
_TABLE_ENTRIES = 2e7  # particles × cells that a landscape is fitted to: 80 MB
_SETTLING_STEPS = 10  # of EM on all particles, from points that are nearly right


@dataclass(frozen=True)
class Population:
    """Attributes:
    basis: `(m, m)` takes the mixtures' coefficients to the modes'.
    mixtures: the first has the states and up to two positions, and each other has one more position.
    node_states: `(j,)` the state, from 0, of each node of the first.
    states: the columns of states.csv. Those that count particles come with `counted`.
    landscape: the columns of landscape.csv, or None where there is no position.
    """

    basis: np.ndarray
    mixtures: tuple[Mixture, ...]
    node_states: np.ndarray
    states: Table
    landscape: Table | None

    @classmethod
    def fit(
        cls, likelihoods: Likelihoods, basis: np.ndarray, structure: Structure, count: int | None
    ) -> Population:
        """`count` asks for that many states."""
        likelihoods = likelihoods.of(basis)
        mixture, landscape = structure.mixture, None
        if mixture.weights.size == 1 and not mixture.scatter.any():
            count = None  # noise is not to be classified
        if count is not None and not mixture.paths and count > len(mixture.points):
            mixture = split_to(likelihoods, mixture, count)
        if mixture.paths:
            mixture, found = _with_landscape(likelihoods, mixture)
            landscape = _landscape_table(mixture, found, likelihoods.particles)
            on_paths = _basins_on_paths(likelihoods, mixture, found)
            states = np.add.outer(np.arange(len(mixture.points)) * (on_paths.max() + 1), on_paths).ravel()
        else:
            mixture, states = (
                mixture.fitted(likelihoods, _SETTLING_STEPS, free=False),
                np.arange(len(mixture.points)),
            )
        if count not in (None, states.max() + 1):
            states = _clusters(mixture, count)
        states = _by_falling_share(mixture, states, 0 if count else likelihoods.particles)
        further = (_with_landscape(likelihoods, other)[0] for other in structure.further)
        return cls(basis, (mixture, *further), states, share_table(likelihoods, mixture, states), landscape)

    @property
    def closed(self) -> list[bool]:
        """For each position, whether it goes round."""
        return [path.closed for mixture in self.mixtures for path in mixture.paths]

    def counted(self, findings: Table) -> Population:
        """With the particles that these findings give to each state, and the share that belongs there."""
        known, count = np.isfinite(findings["state"]), len(self.states["share"])
        states = findings["state"][known].astype(int) - 1
        particles = np.bincount(states, minlength=count)
        belonging = np.bincount(states, findings["state_probability"][known], count)
        purity = np.where(particles > 0, belonging / particles.clip(1), np.nan)
        table = {"state": np.arange(1, count + 1), **self.states, "particles": particles, "purity": purity}
        return replace(self, states=table)

    @property
    def finding_names(self) -> list[str]:
        positions = (f"position_{k}" for k in range(1, len(self.closed) + 1))
        return ["state", "state_probability", *(name + end for name in positions for end in ("", "_error"))]

    def findings(self, likelihoods: Likelihoods) -> np.ndarray:
        """`(n, columns)` the likeliest state, from 1, with its probability; each position's mean and SD."""
        likelihoods, first, found = likelihoods.of(self.basis), self.mixtures[0], []
        for mixture in self.mixtures:
            values = [_powers_of_position(mixture, axis) for axis in range(1, mixture.weights.ndim)]
            values = [np.eye(self.node_states.max() + 1)[self.node_states]] * (mixture is first) + values
            means = mixture.means(likelihoods, np.column_stack(values))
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


def _with_landscape(likelihoods: Likelihoods, mixture: Mixture) -> tuple[Mixture, Landscape]:
    """On the landscape's cells, and with its shares."""
    for axis in range(1, mixture.weights.ndim):
        span = mixture.span(axis)
        mixture = mixture.respaced(
            axis, _CELLS[len(mixture.paths)], ends=FORESHORTENED_SHARE / span if span > 1 else 0
        )
    shape = mixture.weights.shape[1:]
    given_cell = mixture.weights / mixture.weights.sum(axis=0)
    cells = np.tile(np.eye(mixture.weights[0].size, dtype=np.float32), (len(mixture.points), 1))
    some = likelihoods.thinned(int(_TABLE_ENTRIES / len(cells.T)))
    table = replace(mixture, weights=given_cell).means(some, cells if len(mixture.points) > 1 else None)
    landscape = fit_landscape(table, shape, tuple(path.closed for path in mixture.paths))
    return replace(mixture, weights=given_cell * landscape.shares), landscape


def _basins_on_paths(likelihoods: Likelihoods, mixture: Mixture, landscape: Landscape) -> np.ndarray:
    if likelihoods.breaks_symmetry:
        return np.zeros(landscape.shares.shape, int)
    bent = min(mixture.span(axis) for axis in range(1, mixture.weights.ndim)) > 1
    closed = tuple(path.closed for path in mixture.paths)
    return label_basins(landscape, closed, likelihoods.particles, VALLEY_KT if bent else STRAIGHT_VALLEY_KT)


def _positions(mixture: Mixture, axis: int) -> np.ndarray:
    """Of a path's nodes: from 0 to 1 round a closed one, or else with a mean of 0 and an SD of 1."""
    path, weights = mixture.paths[axis - 1], mixture.marginal(axis)
    places = (np.arange(path.cells) + 0.5) / path.cells
    if path.closed:
        return places
    places -= weights @ places
    return places / np.sqrt(weights @ places**2)


def _powers_of_position(mixture: Mixture, axis: int) -> np.ndarray:
    """`(j, 2)` each node's x and x², or cosine and sine, averaged over its cell."""
    places = _positions(mixture, axis)
    step, x = places[1] - places[0], places[np.indices(mixture.weights.shape)[axis].ravel()]
    if mixture.paths[axis - 1].closed:
        return np.column_stack([np.cos(2 * np.pi * x), np.sin(2 * np.pi * x)]) * np.sinc(step)
    return np.column_stack([x, x**2 + step**2 / 12])


def _landscape_table(mixture: Mixture, landscape: Landscape, particles: int) -> Table:
    grids = np.meshgrid(
        *(_positions(mixture, axis) for axis in range(1, mixture.weights.ndim)), indexing="ij"
    )
    low, high = landscape.band()
    table = {f"position_{k}": grid for k, grid in enumerate(grids, 1)}
    table |= {"share": landscape.shares, "share_low": low, "share_high": high}
    table["free_energy_kt"] = landscape.free_energy_kt(particles)
    return {name: values.ravel() for name, values in table.items()}


def _clusters(mixture: Mixture, count: int) -> np.ndarray:
    from sklearn.cluster import KMeans

    clusters = KMeans(min(count, mixture.weights.size), n_init=10, random_state=0)
    return clusters.fit_predict(mixture.nodes, sample_weight=mixture.weights.ravel())


def _by_falling_share(mixture: Mixture, states: np.ndarray, particles: int) -> np.ndarray:
    """Renumbered. Unless `particles` is 0, a state with too few joins the nearest that has enough."""
    weights, nodes = mixture.weights.ravel(), mixture.nodes
    shares = np.bincount(states, weights)
    kept = np.flatnonzero(
        (shares * particles >= MIN_STATE_PARTICLES) | (shares == shares.max()) if particles else shares > 0
    )
    kept = kept[np.argsort(-shares[kept], kind="stable")]
    centres = np.array([weights[states == state] @ nodes[states == state] / shares[state] for state in kept])
    nearest = np.linalg.norm(nodes[:, None] - centres, axis=2).argmin(axis=1)
    return np.where(np.isin(states, kept), (states[:, None] == kept).argmax(axis=1), nearest)
