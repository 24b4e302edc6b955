"""One embedding from start to end: data to a metric, and the metric to coordinates, group by group."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..io.inputs.stack import Stack
from ..labels import factorize, first_rows, natural_order
from ..runtime.checkpoints import Checkpoints
from ..runtime.memory import require_memory
from ..runtime.progress import progress, stage
from ..runtime.threads import spans, thread_map
from ..settings import FEWEST_ITEMS, Settings
from .graph.dense import BYTES_PER_PAIR, embed_dense
from .graph.metric import Metric
from .graph.placement import Placement
from .graph.sparse import Recipe, embed_sparse
from .image_space import ImageSpace
from .space import Space
from .spaces import space_for

_EDGE_BYTES = 90  # the lists, the symmetric matrix, the solver's copies and the output
_BASE_BYTES = 6e8  # the libraries, and the sample that the model is learnt from


@dataclass
class Part:
    """A group of rows that is embedded by itself. `placement` is None if it is too small.

    `rows` name distinct images. Each of the `copies` repeats the image of one of them, its `originals`,
    and is given that row's results.
    """

    label: str
    rows: np.ndarray
    placement: Placement | None = None
    copies: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    originals: np.ndarray = field(default_factory=lambda: np.empty(0, int))


@dataclass
class Embedding:
    space: Space
    metric: Metric
    parts: list[Part]
    coordinates: np.ndarray  # (n, M) float32, NaN in rows that were not embedded
    outlier_score: np.ndarray  # (n,) likewise

    def neighbour_table(self) -> dict[str, np.ndarray]:
        """The arrays of neighbors.npz. Places that a small group cannot fill hold index -1 and NaN."""
        found = [(part.rows, part.placement.search.neighbours) for part in self.parts if part.placement]
        shape = (len(self.coordinates), max(neighbours.indices.shape[1] for _, neighbours in found))
        indices, distances = np.full(shape, -1, np.int32), np.full(shape, np.nan, np.float32)
        for rows, neighbours in found:
            k = neighbours.indices.shape[1]
            indices[rows, :k], distances[rows, :k] = rows[neighbours.indices], np.sqrt(neighbours.distances)
        angles, mirrored = np.full(shape, np.nan, np.float32), np.zeros(shape, bool)
        shifts = np.full((*shape, 2), np.nan, np.float32)

        def align(span: slice) -> None:
            rows, places = np.nonzero(indices[span] >= 0)
            edges = rows + span.start, places
            angles[edges], mirrored[edges], shifts[edges] = self.space.align(
                self.metric, edges[0], indices[edges]
            )

        with stage("angles"):
            batches = spans(shape[0], 512)
            list(progress(thread_map(align, batches), "Aligning neighbours", len(batches)))
        table = {
            "indices": indices,
            "distances": distances,
            "angles": angles,
            "mirrored": mirrored,
            "shifts": shifts,
        }
        _fill_copies(self.parts, *table.values())
        return table


class Job:
    """An embedding whose settings, sizes and memory have been checked. `labels` is `(n,)` text, or None."""

    def __init__(
        self, items: Stack | np.ndarray, settings: Settings, name: str, labels: np.ndarray | None = None
    ) -> None:
        self.items, self.settings, n = items, settings, len(items)
        self.space = space_for(items, settings)
        # Up to a turn in the plane, rows that repeat an image are one item.
        self._ids = np.arange(n)
        if isinstance(items, Stack) and isinstance(self.space, ImageSpace):
            self._ids = items.image_ids()
        self.parts = _split(self._ids, labels)
        largest = max(len(part.rows) for part in self.parts)
        what = name if labels is None else f"the largest group of {name}"
        repeats = any(len(part.copies) for part in self.parts)
        self.m = settings.components_for(largest, f"{what}, without its repeats," if repeats else what)
        needed = _BASE_BYTES + n * (
            self.space.item_bytes + _EDGE_BYTES * settings.neighbours_for(largest) + 100 * self.m
        )
        if settings.plain:
            require_memory(
                needed + BYTES_PER_PAIR * largest**2,
                f"--plain on {largest:,} rows of {name}, which holds every pair,",
                "Leave --plain out, or embed a subset.",
            )
        require_memory(
            needed,
            f"Embedding the {n:,} rows of {name}",
            "Give fewer --neighbors or --dims, or embed a subset.",
        )

    def run(self, checkpoints: Checkpoints) -> Embedding:
        n, settings = len(self.items), self.settings
        metric, statistics = self._fit(checkpoints)
        coordinates, scores = np.full((n, self.m), np.nan, np.float32), np.full(n, np.nan, np.float32)
        whole = len(self.parts) == 1
        for number, part in enumerate(self.parts if whole else progress(self.parts, "Embedding groups")):
            if len(part.rows) < max(FEWEST_ITEMS, self.m + 2):
                continue
            own = metric if len(part.rows) == n else metric.take(part.rows)
            k, integral = settings.neighbours_for(len(own)), settings.kernel == "integral"
            if settings.plain:
                part.placement = embed_dense(own, self.m, k, settings.epsilon, integral)
            else:
                own_statistics = None if statistics is None else statistics[part.rows]
                recipe = Recipe(self.m, k, settings.epsilon, integral, settings.search, settings.seed)
                part.placement = embed_sparse(
                    own, recipe, own_statistics, checkpoints.within(f"group{number}")
                )
            coordinates[part.rows] = part.placement.spectrum.eigenvectors
            scores[part.rows] = part.placement.outlier_score
        _fill_copies(self.parts, coordinates, scores)
        return Embedding(self.space, metric, self.parts, coordinates, scores)

    def _fit(self, checkpoints: Checkpoints) -> tuple[Metric, np.ndarray | None]:
        """Each image is read once. Repeated noise would pass for signal."""
        distinct, places = first_rows(self._ids)
        if len(distinct) == len(places):
            return self.space.fit(self.items, checkpoints)
        assert isinstance(self.items, Stack) and isinstance(self.space, ImageSpace)
        metric, statistics = self.space.fit(self.items.take(distinct), checkpoints)
        self.space.repeat(places)
        return metric.take(places), None if statistics is None else statistics[places]


def _part(label: str, rows: np.ndarray, ids: np.ndarray) -> Part:
    distinct, places = first_rows(ids[rows])
    originals = rows[distinct[places]]
    return Part(label, rows[distinct], None, rows[rows != originals], originals[rows != originals])


def _fill_copies(parts: list[Part], *arrays: np.ndarray) -> None:
    for part in parts:
        for array in arrays:
            array[part.copies] = array[part.originals]


def _split(ids: np.ndarray, labels: np.ndarray | None) -> list[Part]:
    if labels is None:
        return [_part("", np.arange(len(ids)), ids)]
    names, codes = factorize(labels)
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    parts = (_part(name, own, ids) for name, own in zip(names, rows))
    return sorted(parts, key=lambda part: natural_order(part.label))
