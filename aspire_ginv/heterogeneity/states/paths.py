"""A continuous motion: a cubic spline through the space of the modes' coefficients."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_NODE_STEP = 0.6  # noise SDs: nodes this close blur into an even line
_CONTROL_STEP = 3.0  # noise SDs: a bend within less could hardly be seen
_TAIL = 0.004  # of the particles, which may lie beyond each end before the margin is added
_EDGE = 0.02  # of the particles, which the noise seems to put beyond a sharp end
_MARGIN = 0.1  # of the length, so that a landscape shows where the population stops


class Path(NamedTuple):
    """`cells` nodes lie at the middles of equal steps of the spline's parameter, which runs from 0 to 1."""

    controls: np.ndarray  # (c, m)
    closed: bool
    cells: int

    @classmethod
    def through(cls, nodes: np.ndarray, controls: int, closed: bool) -> Path:
        basis = spline_basis(len(nodes), controls, closed)
        return cls(np.linalg.lstsq(basis, nodes, rcond=None)[0], closed, len(nodes))

    @property
    def basis(self) -> np.ndarray:
        return spline_basis(self.cells, len(self.controls), self.closed)

    @property
    def nodes(self) -> np.ndarray:
        return self.basis @ self.controls

    def respaced(
        self,
        weights: np.ndarray,
        most_nodes: int,
        most_controls: int,
        count: int | None = None,
        ends: float = 0,
    ) -> tuple[Path, np.ndarray]:
        """The same curve in equal steps of length, over the stretch that `(cells,)` weights fill.

        Also the `(new, old)` shares of each old node's weight that go to each new one. Over the share
        `ends` of the length at each end, the steps shorten to a half.
        """
        corners = (
            _spline_at(np.linspace(0, 1, self.cells + 1), len(self.controls), self.closed) @ self.controls
        )
        edges = np.r_[0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1) + 1e-9)]
        if ends and not self.closed:
            low, high = np.interp([_EDGE, 1 - _EDGE], np.r_[0, np.cumsum(weights)] / weights.sum(), edges)
            middles = (edges[1:] + edges[:-1]) / 2
            inside = np.minimum(middles - low, high - middles) / (ends * (high - low))
            edges = np.r_[0, np.cumsum(np.diff(edges) * 2 / (1 + inside.clip(0, 1)))]
        low, high = edges[[0, -1]]
        if not self.closed:
            low, high = np.interp([_TAIL, 1 - _TAIL], np.r_[0, np.cumsum(weights)] / weights.sum(), edges)
            low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        count = count or int(np.clip((high - low) / _NODE_STEP, min(24, most_nodes), most_nodes))
        new = np.linspace(low, high, count + 1)
        moved = np.diff(np.clip((new[:, None] - edges[:-1]) / np.diff(edges), 0, 1), axis=0)
        controls = int(min(4 + (high - low) / _CONTROL_STEP, most_controls, count // 2))
        nodes = self._at_lengths((new[1:] + new[:-1]) / 2, edges, corners)
        return Path.through(nodes, controls, self.closed), moved

    def _at_lengths(self, lengths: np.ndarray, edges: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """Beyond its ends, the curve goes straight on."""
        places = np.interp(lengths, edges, np.linspace(0, 1, len(edges)))
        nodes = _spline_at(places, len(self.controls), self.closed) @ self.controls
        for end, inner in ((0, 1), (-1, -2)):
            beyond = ((lengths - edges[end]) / (edges[end] - edges[inner])).clip(0)
            nodes += beyond[:, None] * (corners[end] - corners[inner])
        return nodes


def spline_basis(count: int, controls: int, closed: bool) -> np.ndarray:
    """`(count, controls)` uniform cubic B-splines, at the middles of `count` equal steps."""
    return _spline_at((np.arange(count) + 0.5) / count, controls, closed)


def differences(count: int, order: int, closed: bool) -> np.ndarray:
    """The matrix that takes differences of this order along `count` values."""
    eye = np.eye(count)
    return np.diff(np.concatenate([eye, eye[:order]]) if closed else eye, order, axis=0)


def _spline_at(places: np.ndarray, controls: int, closed: bool) -> np.ndarray:
    if closed:
        x = np.abs(
            (places[:, None] * controls - np.arange(controls) + controls / 2) % controls - controls / 2
        )
    else:
        x = np.abs(places[:, None] * (controls - 3) + 1 - np.arange(controls))
    return ((2 - x).clip(0) ** 3 - 4 * (1 - x).clip(0) ** 3) / 6
