"""The fitted fields with their straight maps, and any particle's amplitudes in them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...runtime.checkpoints import Checkpoints
from ...runtime.progress import progress
from ...runtime.threads import spans
from ...runtime.workers import spread
from ...volumes.noise import Noise
from ...volumes.posed import Posed
from ...volumes.sections import BATCH
from ...volumes.window import Window
from .basis import Nodes
from .projection import WIDTH, Band, Projector, Template, unbent
from .templates import templates_at

# Of the window's cycles. A linearisation holds for a move of a quarter of the shortest wave, or so.
_BAND_SHARES = 0.4, 0.62, 0.81, 1.0
LEAST_CYCLES = 6
_PLACING_BANDS = 0, 1, 2, 3  # a Gauss–Newton step in each
_CHUNK = 32 * BATCH  # images between checkpoints


class _Cached:
    def __getstate__(self) -> dict[str, object]:
        # What is cached is large, and soon made again.
        return {name: value for name, value in vars(self).items() if name in self.__annotations__}


@dataclass
class Molecule(_Cached):
    """The voxels that may move, as an `outline` in the window's box, and the nodes among them."""

    window: Window
    outline: np.ndarray
    nodes: Nodes

    @property
    def field(self) -> float:
        """The box's width in Å."""
        return self.window.field_px * self.window.frame.pixel

    @cached_property
    def bands(self) -> list[Band]:
        lattice = self.window.lattice
        cycles = (min(lattice.radius, max(LEAST_CYCLES, round(s * lattice.radius))) for s in _BAND_SHARES)
        return [Band(lattice, each, self.field, self.outline, self.nodes) for each in cycles]


@dataclass
class FlexModel(_Cached):
    """Attributes:
    mean: the consensus, against which the `noise` was measured.
    maps: `(states, 2, size, size, size)` the straight half maps, unfiltered.
    fields: `(nodes, 3, k)` the move in Å for one SD.
    variances: `(RIGID,)` of contrast and pose.
    sizes: `(k,)` each field's RMS move of the molecule's mass, in Å.
    disagreement: the RMS difference of the fields that the two halves found by themselves, likewise.
    """

    molecule: Molecule
    noise: Noise
    mean: np.ndarray
    maps: np.ndarray
    fields: np.ndarray
    variances: np.ndarray
    sizes: np.ndarray
    disagreement: float

    @cached_property
    def _steps(self) -> list[tuple[Projector, list[Template]]]:
        bands = [self.molecule.bands[number] for number in _PLACING_BANDS]
        return [
            (Projector(band, self.fields, self.variances), templates_at(self.maps, band)) for band in bands
        ]

    @cached_property
    def _mean_grid(self) -> np.ndarray:
        return self.molecule.window.lattice.transform(self.mean[..., None])

    def place(self, posed: Posed, classes: np.ndarray, checkpoints: Checkpoints) -> np.ndarray:
        """`(n, WIDTH)` each particle's posterior mean. A class is twice its state plus its half."""

        def compute(chunk: slice) -> np.ndarray:
            tasks = tasks_by_class(np.arange(chunk.start, chunk.stop), classes)
            out = np.empty((chunk.stop - chunk.start, WIDTH), np.float32)
            parts = spread(_fit_batch, self, ((kind, posed.take(rows)) for kind, rows in tasks))
            for part, (_, rows) in zip(parts, tasks):
                out[rows - chunk.start] = part
            return out

        chunks = progress(spans(len(classes), _CHUNK), "Fitting each particle's bend")
        return np.concatenate(
            [checkpoints.remember_array(f"bends-{chunk.start}", partial(compute, chunk)) for chunk in chunks]
        )


def tasks_by_class(rows: np.ndarray, classes: np.ndarray, most: int = BATCH) -> list[tuple[int, np.ndarray]]:
    """Batches of these rows that each have one class, and so one template."""
    rows = np.sort(rows)
    return [
        (int(kind), part)
        for kind in np.unique(classes[rows])
        for own in [rows[classes[rows] == kind]]
        for part in np.array_split(own, -(-len(own) // most))
    ]


def _fit_batch(model: FlexModel, task: tuple[int, Posed]) -> np.ndarray:
    (kind, posed), window = task, model.molecule.window
    sections = posed.extract(window)
    model.noise.whiten(window.lattice, sections, model._mean_grid)
    coefficients = unbent(len(sections))
    for projector, templates in model._steps:
        own = projector.band.cut(sections, slice(None))
        coefficients = projector.posterior(projector.statistics(templates[kind], own, coefficients)).means
    return coefficients
