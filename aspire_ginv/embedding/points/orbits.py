"""The minimum and integral kernels of any `Group`, by trying each of its elements."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import partial, reduce

import numpy as np

from ...errors import EmbeddingWarning, InputError
from ...runtime.threads import spans
from ..graph.metric import Metric
from .arrays import finite_items
from .group import Group
from .quadrature import soft_minimum

_BLOCK_VALUES = 2**18  # 2 MB of an orbit at a time, which is used while still in the cache
_Batches = Iterator[tuple[np.ndarray, np.ndarray]]  # (m,) weights and (m, ...) squared distances


def group_metric(data: np.ndarray, group: Group) -> Metric:
    """The least squared distance over `group` between `(n, ...)` items, which are not centred."""
    data = finite_items(data)
    _check_action(group, data[:3])
    return OrbitMetric(data, group)


class OrbitMetric(Metric):
    """Orbits are made a few elements at a time, so memory does not grow with the group."""

    def __init__(self, data: np.ndarray, group: Group) -> None:
        self.data, self.group = data, group

    def __len__(self) -> int:
        return len(self.data)

    def take(self, indices: np.ndarray | slice) -> OrbitMetric:
        return OrbitMetric(self.data[indices], self.group)

    def squared_norms(self) -> np.ndarray:
        return _squares(self.data.reshape(len(self), self.data[:1].size))

    def tile(self, other: OrbitMetric, limits: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
        return self._tile(other, _minimum)

    def soft_tile(self, other: OrbitMetric, epsilon: float) -> np.ndarray:
        return self._tile(other, partial(soft_minimum, epsilon=epsilon))

    def edges(self, other: OrbitMetric, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._edges(other, rows, columns, _minimum)

    def soft_edges(
        self, other: OrbitMetric, rows: np.ndarray, columns: np.ndarray, epsilon: float
    ) -> np.ndarray:
        return self._edges(other, rows, columns, partial(soft_minimum, epsilon=epsilon))

    def _tile(self, other: OrbitMetric, combine: Callable[[_Batches], np.ndarray]) -> np.ndarray:
        if len(self) > len(other):  # act on the side with fewer items
            return np.ascontiguousarray(other._tile(self, combine).T)
        if not len(self):
            return np.empty((0, len(other)))

        def batches() -> _Batches:
            share = 1 if self.group._has_inverses else 0.5
            for weights, squared in self._all_pairs(self.data, other.data):
                yield share * weights, squared
            if not self.group._has_inverses:
                for weights, squared in self._all_pairs(other.data, self.data):
                    yield share * weights, squared.swapaxes(1, 2)

        return np.maximum(combine(batches()), 0)

    def _all_pairs(self, moved: np.ndarray, still: np.ndarray) -> _Batches:
        flat = still.reshape(len(still), -1)
        # Two more columns add both norms within the matrix product.
        right = np.vstack([-2 * flat.T, np.ones(len(flat)), _squares(flat)])
        for span in spans(len(self.group), max(1, _BLOCK_VALUES // (len(moved) * max(flat.shape)))):
            orbit = _orbit(self.group, span, moved).reshape(-1, flat.shape[1])
            left = np.column_stack([orbit, _squares(orbit), np.ones(len(orbit))])
            yield self.group.weights[span], (left @ right).reshape(-1, len(moved), len(still))

    def _edges(
        self,
        other: OrbitMetric,
        rows: np.ndarray,
        columns: np.ndarray,
        combine: Callable[[_Batches], np.ndarray],
    ) -> np.ndarray:
        squared = np.empty(len(rows))
        for span in spans(len(rows), max(1, _BLOCK_VALUES // max(1, self.data[:1].size))):
            squared[span] = combine(self._paired(self.data[rows[span]], other.data[columns[span]]))
        return np.maximum(squared, 0, out=squared)

    def _paired(self, a: np.ndarray, b: np.ndarray) -> _Batches:
        directions = [(a, b)] if self.group._has_inverses else [(a, b), (b, a)]
        for moved, still in directions:
            for span in spans(len(self.group), max(1, _BLOCK_VALUES // a.size)):
                differences = _orbit(self.group, span, moved) - still.reshape(len(still), -1)
                yield self.group.weights[span] / len(directions), _squares(differences)


def _orbit(group: Group, span: slice, data: np.ndarray) -> np.ndarray:
    """`(elements, n, values)` images of `(n, ...)` items under a span of the group's elements."""
    if group.action is None:
        orbit = data.reshape(-1, data.shape[-1]) @ group.elements[span].swapaxes(1, 2)
    else:
        orbit = np.array([group.action(element, data) for element in group.elements[span]], dtype=np.float64)
    return orbit.reshape(len(orbit), len(data), -1)


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", vectors, vectors)


def _minimum(batches: _Batches) -> np.ndarray:
    return reduce(np.minimum, (squared.min(axis=0) for _, squared in batches))


def _check_action(group: Group, sample: np.ndarray) -> None:
    """Try some elements on a few items, to catch the usual slips before the long work."""
    if group.action is None:
        if sample.shape[-1] != group.elements.shape[1]:
            raise InputError(
                f"The group's matrices act on a last axis of length {group.elements.shape[1]}, "
                f"but an item has the shape {sample.shape[1:]}."
            )
        return
    gaps = _squares((sample - sample[:1]).reshape(len(sample), -1)).sum()
    distorts = False
    for index in np.unique(np.linspace(0, len(group) - 1, 16).astype(int)):
        given = sample.copy()
        moved = np.asarray(group.action(group.elements[index], given))
        which = f"The action of element {index}"
        if moved.shape != sample.shape or moved.dtype.kind not in "biuf" or not np.isfinite(moved).all():
            raise InputError(
                f"{which} turned items of shape {sample.shape} into {moved.dtype} of shape {moved.shape}. "
                "It must return finite real numbers in the shape that it was given."
            )
        if not np.array_equal(given, sample):
            raise InputError(f"{which} wrote to its input. It must return a new array.")
        alone = group.action(group.elements[index], sample[:1].copy())
        if not np.allclose(alone, moved[:1], atol=1e-5 * np.abs(sample).max()):
            raise InputError(f"{which} mixes items. Axis 0 counts the items: act on the later axes only.")
        moved_gaps = _squares((moved - moved[:1].astype(float)).reshape(len(sample), -1)).sum()
        distorts |= abs(moved_gaps - gaps) > 0.1 * gaps
    if distorts:
        message = (
            "The group's action changes squared distances by over 10%, so the kernels are not invariant."
        )
        warnings.warn(message, EmbeddingWarning, stacklevel=3)
