"""Segment the molecule into rigid bodies, one at a time, while that explains more."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...runtime.progress import rounds
from .misfit import leftover
from .outline import Voxels
from .registration import centred_moves, chain_moves, disagreement, improve_moves, pull_back
from .series import Series

MOST_BODIES = 6  # each more costs a map, and leaves the others less mass to be aligned by
_MOST_TRIES = 8  # for each series: a body for each try, and a few for compositional changes
_ROUNDS = 12  # a border moves about a voxel in each, and a body is no wider
_SEED_LEVEL = 0.4  # of the strongest change: high enough to separate two bodies that touch
_SMALLEST = 0.02  # of the mass: anything smaller is a blob at this resolution, and has no orientation
_LEAST_GAIN = 0.1  # of a series' change. Less is what the border of a body already found leaves.
LEAST_EXPLAINED = 0.4  # of the change in a part: an edge that merely fades can be fitted up to about this
ONE_SIDED = 0.6  # of `Segmenter.imbalance`, which is near 0 for a move and 1 for a lump that leaves


@dataclass
class Partition:
    """Parts of the molecule, of which the first is the rest."""

    regions: np.ndarray  # (b, n) from 0 to 1, of each part's first copy
    moves: list[np.ndarray]  # for each series, (b, k, 4, 4)
    copies: list[np.ndarray]  # as in `Skeleton`


class Segmenter:
    """Attributes:
    movable: `(series, n)`, 0 where the change is compositional, which no move is asked to explain.
    """

    def __init__(self, voxels: Voxels, series: list[Series], group: np.ndarray) -> None:
        self.voxels, self.series, self.group = voxels, series, group
        self.movable = np.ones((len(series), len(voxels.points)), np.float32)

    def given(self, regions: np.ndarray) -> Partition:
        """The moves of `(b, n)` regions that stay as they are."""
        moves = [np.array([self._first_moves(one, region) for region in regions]) for one in self.series]
        copies = [self.group[:1], *(self.voxels.copies_of(region, self.group) for region in regions[1:])]
        return self.settle(Partition(regions, moves, copies), _ROUNDS // 2 * bool(self.series), redraw=False)

    def find(self) -> Partition:
        split = self.given(np.ones((1, len(self.voxels.points))))
        if not self.series:
            return split
        changes = self.left(split).sum(axis=-1)
        for s, one in enumerate(self.series):
            for _ in rounds(_MOST_TRIES, "Seeking bodies"):
                left = self.left(split)[s]
                variance = self.voxels.smooth(left, widely=True)
                if variance.max() <= one.noise or len(split.regions) == MOST_BODIES:
                    break
                seed = self.voxels.peak(variance, _SEED_LEVEL, self.group)
                around = self.voxels.smooth(seed, widely=True) > 0.15
                if left[around].sum() * len(self.group) < _LEAST_GAIN * changes[s]:
                    break
                if self.imbalance(split, s, around) > ONE_SIDED:
                    self.movable[s, around] = 0
                elif (better := self._try_part(split, seed, s, changes[s])) is not None:
                    split = better
                else:
                    break
        return split

    def _try_part(self, split: Partition, seed: np.ndarray, s: int, change: float) -> Partition | None:
        own = [self._first_moves(one, seed) for one in self.series]
        moves = [np.concatenate([old, new[None]]) for old, new in zip(split.moves, own)]
        regions = np.vstack([split.regions * ~seed, seed])
        candidate = self.settle(Partition(regions, moves, [*split.copies, self.group[:1]]), _ROUNDS)
        if (candidate.regions @ self.voxels.masses).min() < _SMALLEST * self.voxels.masses.sum():
            return None
        candidate.copies[-1] = self.voxels.copies_of(candidate.regions[-1], self.group)
        if len(candidate.copies[-1]) > 1:
            candidate = self.settle(candidate, _ROUNDS // 2)
        before, after, region = self.left(split)[s], self.left(candidate)[s], candidate.regions[-1]
        gain, fits = (
            (before - after).sum() / change,
            after @ region <= (1 - LEAST_EXPLAINED) * (before @ region),
        )
        return candidate if gain >= (_LEAST_GAIN if fits else LEAST_EXPLAINED) else None

    def costs(self, split: Partition) -> np.ndarray:
        """`(series, b, n)` the `disagreement` everywhere, under each part's moves."""
        points = self.voxels.points
        found = [
            [disagreement(one, own, points) for own in all_] for one, all_ in zip(self.series, split.moves)
        ]
        return np.array(found) * self.movable[:, None]

    def left(self, split: Partition) -> np.ndarray:
        """`(series, n)` the change that the moves do not explain. Further copies count as explained."""
        found = [
            leftover(self.voxels, one, split.regions, moves) for one, moves in zip(self.series, split.moves)
        ]
        return np.array(found) * self.movable * split.regions.sum(axis=0)

    def settle(self, split: Partition, count: int, redraw: bool = True) -> Partition:
        """In turn, give each voxel to the part whose moves suit it, and fit each part's moves again."""
        voxels, split = self.voxels, replace(split, moves=[own.copy() for own in split.moves])
        noise = np.array([one.noise for one in self.series])[:, None, None] + 1e-30
        for _ in range(count):
            costs = self.costs(split) / noise + 1
            if redraw:
                split.regions = self._redrawn(split, costs.sum(axis=0))
                if (split.regions @ voxels.masses).min() < _SMALLEST / 2 * voxels.masses.sum():
                    break
            for s, one in enumerate(self.series):
                # Voxels that fit badly may be another part's, so they count less.
                misfit = voxels.smooth((costs[s] * split.regions).sum(axis=0)) + 1e-9
                for b, region in enumerate(split.regions):
                    own = region >= region.max() / 2
                    weights = region[own] * self.movable[s, own] / (misfit[own] + np.median(misfit[own]))
                    moves = improve_moves(one, split.moves[s][b], voxels.points[own], weights + 1e-9)
                    split.moves[s][b] = centred_moves(moves, one.shares)
        return split

    def imbalance(self, split: Partition, s: int, region: np.ndarray) -> float:
        """`|Σ c|c|| / Σ c²` for the change c in a region. A move takes here what it gives there.

        A moving part's own edge is one-sided too, so the least over the frames of the parts counts.
        """
        one, voxels = self.series[s], self.voxels
        frames = [pull_back(one.plain, moves, voxels.points)[:, 0] for moves in split.moves[s][1:]]
        return min(self._imbalance(s, maps, region) for maps in (one.plain[:, voxels.inside], *frames))

    def _imbalance(self, s: int, maps: np.ndarray, region: np.ndarray) -> float:
        one = self.series[s]
        changes = (maps - one.shares @ maps) * np.sqrt(region * self.movable[s])
        net = np.abs((changes * np.abs(changes)).sum(axis=1))
        return float(one.shares @ net / (one.shares @ (changes**2).sum(axis=1) + 1e-30))

    def _redrawn(self, split: Partition, costs: np.ndarray) -> np.ndarray:
        """A further copy of a part competes for voxels with the first's advantage over the rest, turned."""
        turned, all_costs, regions = self.voxels.turned, [costs], [split.regions]
        for cost, region, copies in zip(costs, split.regions, split.copies):
            if len(copies) > 1:
                all_costs.append((costs[0] + turned(cost - costs[0], copies[1:])).clip(len(self.series)))
                regions.append(turned(region, copies[1:]))
        shared = self.voxels.share_out(np.vstack(all_costs), np.vstack(regions))[: len(costs)]
        if len(regions) > 1:  # a copy that this change leaves still is no part of the rest either
            taken = sum(turned(own, copies).sum(axis=0) for own, copies in zip(shared[1:], split.copies[1:]))
            shared[0] = np.clip(1 - taken, 1e-9, None)
        return shared

    def _first_moves(self, series: Series, region: np.ndarray) -> np.ndarray:
        points = self.voxels.points[region >= region.max() / 2]
        return chain_moves(series, points, np.ones(len(points)))
