"""Positions along a mixture's paths: their scale, each condition's landscape, and its mean position."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..differences import Table
from ..intervals import Estimate, Sampling
from ..likelihoods import Likelihoods
from ..thresholds import FORESHORTENED_SHARE
from .landscape import Landscape, fit_landscape, pooled_landscape
from .mixture import Mixture
from .shares import own_shares

_CELLS = {1: 61, 2: 25}  # of a landscape, along each position
_TABLE_ENTRIES = 2e7  # particles × cells that landscapes are fitted to: 80 MB


@dataclass
class Landscapes:
    """Each condition's mixture, on the cells of its landscape, and the particles that were fitted."""

    mixtures: list[Mixture]
    own: list[Landscape]
    sampling: Sampling

    @classmethod
    def fit(cls, likelihoods: Likelihoods, mixture: Mixture, sampling: Sampling) -> Landscapes:
        for axis in range(1, mixture.weights.ndim):
            span = mixture.span(axis)
            ends = FORESHORTENED_SHARE / span if span > 1 else 0
            mixture = mixture.respaced(axis, _CELLS[len(mixture.paths)], ends=ends)
        some = slice(None, None, -(-likelihoods.particles // int(_TABLE_ENTRIES / mixture.weights[0].size)))
        likelihoods, sampling, found = likelihoods.take(some), sampling.take(some), []
        for part in map(likelihoods.take, sampling.rows()):
            if len(sampling.names) == 1:  # EM has settled the points' shares
                found.append(_with_landscape(part, mixture))
            else:
                own, landscape = _with_landscape(part, own_shares(part, mixture))
                found.append((own_shares(part, own), landscape))
        return cls([own for own, _ in found], [landscape for _, landscape in found], sampling)

    @cached_property
    def widened(self) -> list[Landscape]:
        return [own.widened(self.sampling.take(rows)) for own, rows in zip(self.own, self.sampling.rows())]

    def pooled(self) -> Landscape:
        return pooled_landscape(self.widened, self.sampling.sizes())

    def mean_positions(self, pooled: Mixture, axis: int) -> Estimate:
        """`(conditions,)` in SDs of all particles, or on a circle within half a turn of the first's."""
        values = powers_of_position(pooled, axis)[: pooled.weights[0].size]
        moments = self.sampling.stacked([own.means(values) for own in self.own])
        a, b = moments.take(slice(0, None, 2)), moments.take(slice(1, None, 2))
        if not pooled.paths[axis - 1].closed:
            variance = self.sampling.pooled(b)
            return Estimate(a.values, a.influence - variance.influence * a.values / 2)
        turns = np.arctan2(b.values, a.values) / (2 * np.pi)
        influence = (a.values * b.influence - b.values * a.influence) / (a.values**2 + b.values**2 + 1e-30)
        return Estimate((turns - turns[0] + 0.5) % 1 - 0.5, influence / (2 * np.pi))


def powers_of_position(mixture: Mixture, axis: int) -> np.ndarray:
    """`(j, 2)` each node's x and x², or cosine and sine, averaged over its cell."""
    places = _positions(mixture, axis)
    step, x = places[1] - places[0], places[np.indices(mixture.weights.shape)[axis].ravel()]
    if mixture.paths[axis - 1].closed:
        return np.column_stack([np.cos(2 * np.pi * x), np.sin(2 * np.pi * x)]) * np.sinc(step)
    return np.column_stack([x, x**2 + step**2 / 12])


def landscape_table(pooled: Mixture, landscape: Landscape, particles: int) -> Table:
    """The columns of landscape.csv."""
    grids = np.meshgrid(*(_positions(pooled, axis) for axis in range(1, pooled.weights.ndim)), indexing="ij")
    low, high = landscape.band()
    table = {f"position_{k}": grid for k, grid in enumerate(grids, 1)}
    table |= {"share": landscape.shares, "share_low": low, "share_high": high}
    table["free_energy_kt"] = landscape.free_energy_kt(particles)
    return {name: values.ravel() for name, values in table.items()}


def _with_landscape(likelihoods: Likelihoods, mixture: Mixture) -> tuple[Mixture, Landscape]:
    """The points keep their shares of each cell."""
    given_cell = mixture.weights / mixture.weights.sum(axis=0)
    cells = np.tile(np.eye(mixture.weights[0].size, dtype=np.float32), (len(mixture.points), 1))
    table = cells[:0]
    if likelihoods.particles:
        values = cells if len(mixture.points) > 1 else None
        table = replace(mixture, weights=given_cell).means(likelihoods, values)
    landscape = fit_landscape(table, mixture.weights.shape[1:], tuple(path.closed for path in mixture.paths))
    return replace(mixture, weights=given_cell * landscape.shares), landscape


def _positions(mixture: Mixture, axis: int) -> np.ndarray:
    """Of a path's nodes: from 0 to 1 round a closed one, or else with a mean of 0 and an SD of 1."""
    path, weights = mixture.paths[axis - 1], mixture.marginal(axis)
    places = (np.arange(path.cells) + 0.5) / path.cells
    if path.closed:
        return places
    places -= weights @ places
    return places / np.sqrt(weights @ places**2)
