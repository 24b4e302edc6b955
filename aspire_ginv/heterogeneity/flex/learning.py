"""Probabilistic PCA of displacement fields, from low resolution upwards.

Each half first learns fields of its own, which the other half tests. Those that hold are then refined on
both. The straight maps of the two halves are never mixed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...maps.halves import half_maps
from ...runtime.checkpoints import Checkpoints
from ...runtime.progress import progress
from ...runtime.threads import thread_map
from ...volumes.noise import Noise
from ...volumes.reconstruction import coverage
from ...volumes.sections import BATCH, Sections
from ...volumes.window import Window
from ..forward import Coefficients
from .basis import Nodes
from .model import FlexModel, Molecule, tasks_by_class
from .projection import FIELDS, MOST_FIELDS, RIGID, Band, Projector, Template, unbent
from .significance import count_fields, held_out_scores
from .steps import FieldEstimate, FieldMetric, normal_matrix
from .templates import find_outline, templates_at, updated
from .weighting import Weighting

_LEAST_BATCH = 400  # particles: fewer give a gradient that is mostly noise
_LEAST_TASKS = 8  # in a batch, for a laptop's cores. A count that followed the threads would change the sums.
_START_STRENGTH = 0.3  # of each random field, over the noise variance
_START_SDS = 0.15, 0.02, 0.004  # of contrast, of a rotation in radians, and of a shift over the box's width
_RATE = 0.6  # of a full step. The normal matrix is only a mean over views.


class _Stage(NamedTuple):
    """A band's number, and the steps in it, which visit each particle at least once."""

    band: int
    steps: int
    averaged: bool = False  # the steps shrink, so that all particles have a like say in the end


_APART = _Stage(0, 16), _Stage(0, 12), _Stage(1, 10), _Stage(2, 8, True)
_TOGETHER = _Stage(3, 10), _Stage(3, 10, True)


@dataclass
class FlexSample:
    """The particles that are learnt from. A row's class is twice its state plus its half."""

    sections: Sections
    classes: np.ndarray
    owners: np.ndarray
    groups: list[np.ndarray]  # each state's point group
    modes: int  # that are significant. With none, no field is sought.


class _Progress(NamedTuple):
    estimates: list[FieldEstimate]  # of each half, or one of both
    coefficients: np.ndarray  # (n, WIDTH) of the sample
    maps: np.ndarray  # (states, 2, size, size, size)
    disagreement: float = 0.0


def learn_fields(window: Window, sample: FlexSample, checkpoints: Checkpoints) -> FlexModel:
    """Whitens the sample in place."""
    maps = np.array([_half_maps(window, sample, state) for state in range(len(sample.groups))])
    mean = np.average(maps.reshape(-1, *maps.shape[2:]), 0, np.bincount(sample.classes)).astype(np.float32)
    grid = window.lattice.transform(mean[..., None])
    noise = Noise.fit(window, sample.sections, grid)
    noise.whiten(window.lattice, sample.sections, grid)
    learner = _FieldLearner(window, sample, mean)
    state = learner.start(maps)
    steps = [partial(learner.run, stage) for stage in _APART] + [learner.merge]
    steps += [partial(learner.run, stage) for stage in _TOGETHER]
    for number, step in enumerate(progress(steps, "Fitting the fields")):
        if state.estimates[0].loadings.size:
            state = checkpoints.remember_record(f"fields-{number}", _Progress, partial(step, state, number))
    fields, sizes = learner.principal_fields(state.estimates[0])
    variances = state.estimates[0].variances
    return FlexModel(learner.molecule, noise, mean, state.maps, fields, variances, sizes, state.disagreement)


def _half_maps(window: Window, sample: FlexSample, state: int) -> tuple[np.ndarray, np.ndarray]:
    rows = np.flatnonzero(sample.classes // 2 == state)
    return half_maps(window, sample.sections, rows, sample.classes[rows] % 2, sample.groups[state])


class _FieldLearner:
    def __init__(self, window: Window, sample: FlexSample, mean: np.ndarray) -> None:
        self.sample, self.mean, (outline, masses) = sample, mean, find_outline(window, mean)
        voxels = (np.argwhere(outline)[:, ::-1] - len(mean) // 2) * window.voxel_px * window.frame.pixel
        nodes = Nodes.spread(voxels, np.random.default_rng(0))
        self.molecule, masses = Molecule(window, outline, nodes), masses[outline].astype(float)
        self.root, self.mean_square = nodes.prior_root(voxels, masses), nodes.mean_square(voxels, masses)
        self._coverages = [self._coverage(kind) for kind in range(2 * len(sample.groups))]

    def start(self, maps: np.ndarray) -> _Progress:
        band, rng = self.molecule.bands[0], np.random.default_rng(0)
        metric, estimates = self._metric(band, maps), []
        contrast, turn, shift = _START_SDS
        variances = np.array([contrast, *[turn] * 3, *[shift * self.molecule.field] * 2]) ** 2
        for loadings in rng.standard_normal((2, len(self.root), MOST_FIELDS if self.sample.modes else 0)):
            strengths = np.diag(metric.products(loadings, loadings))
            estimates.append(FieldEstimate(loadings * np.sqrt(_START_STRENGTH / strengths), variances))
        return _Progress(estimates, unbent(len(self.sample.classes)), maps)

    def run(self, stage: _Stage, state: _Progress, seed: int) -> _Progress:
        band, classes, rng = self.molecule.bands[stage.band], self.sample.classes, np.random.default_rng(seed)
        templates, metric = templates_at(state.maps, band), self._metric(band, state.maps)
        weightings = [Weighting(band.lattice, _cropped(each, band)) for each in self._coverages]
        residuals, visits = (
            np.zeros((len(templates), *band.voxels.shape), np.float32),
            np.zeros(len(templates)),
        )
        coefficients, amplitudes = state.coefficients, state.coefficients[:, FIELDS]

        def work(projector: Projector, task: tuple[int, np.ndarray]) -> tuple:
            (kind, rows), sections = task, band.cut(self.sample.sections, task[1])
            return projector.expectation(templates[kind], sections, coefficients[rows], weightings[kind])

        for half, estimate in enumerate(state.estimates):
            own = np.flatnonzero(classes % len(state.estimates) == half)
            for step, batch in enumerate(_minibatches(own, stage.steps, rng)):
                length = min(BATCH, -(-len(batch) // _LEAST_TASKS))
                projector = Projector(band, estimate.fields(self.root), estimate.variances)
                tasks, posteriors, gradient = tasks_by_class(batch, classes, length), [], np.zeros(())
                for (kind, rows), (posterior, gradients) in zip(
                    tasks, thread_map(partial(work, projector), tasks)
                ):
                    coefficients[rows], gradient = posterior.means, gradient + gradients.fields
                    residuals[kind] += gradients.density
                    visits[kind] += len(rows)
                    posteriors.append(posterior)
                rate = min(_RATE, 1.5 / (step + 2)) if stage.averaged else _RATE
                posterior = Coefficients(*map(np.concatenate, zip(*posteriors)))
                change = estimate.step(metric, posterior, gradient, len(own), rate)
                amplitudes[own, : len(change)] = amplitudes[own, : len(change)] @ change
        residuals /= visits.clip(1)[:, None, None]
        residuals = residuals.reshape(-1, 2, *band.voxels.shape)
        return state._replace(maps=updated(state.maps, band, residuals, self.sample.groups))

    def merge(self, state: _Progress, _: int) -> _Progress:
        """Keep the fields that hold, as the leading principal components of both halves' fields."""
        band, halves = self.molecule.bands[_APART[-1].band], self.sample.classes % 2
        templates, metric = templates_at(state.maps, band), self._metric(band, state.maps)
        rows: list[np.ndarray] = []
        scores: list[np.ndarray] = []
        for half, (own, other) in enumerate((state.estimates, state.estimates[::-1])):
            tasks = tasks_by_class(np.flatnonzero(halves == half), self.sample.classes)
            projector = Projector(band, other.fields(self.root), other.variances)
            start = _converted(state.coefficients, own, other, metric)
            scores += thread_map(partial(self._test, projector, templates, start), tasks)
            rows += [task[1] for task in tasks]
        count = count_fields(
            np.concatenate(scores, axis=1), self.sample.owners[np.concatenate(rows)], self.sample.modes
        )
        both = np.hstack([each.loadings for each in state.estimates]) / np.sqrt(2)
        leading = both @ np.linalg.eigh(metric.products(both, both))[1][:, ::-1][:, :count]
        merged = FieldEstimate(leading, np.mean([each.variances for each in state.estimates], axis=0))
        converted = [_converted(state.coefficients, each, merged, metric) for each in state.estimates]
        first, second = (self._laid_on(each.loadings, leading, metric) for each in state.estimates)
        apart = float(np.sqrt(np.vdot(first - second, self.mean_square @ (first - second))))
        return _Progress([merged], np.where(halves[:, None], *converted[::-1]), state.maps, apart)

    def principal_fields(self, estimate: FieldEstimate) -> tuple[np.ndarray, np.ndarray]:
        """`(nodes, 3, k)` by falling size, each with its largest move positive; and their RMS moves."""
        fields = self.root @ estimate.loadings
        squares, vectors = np.linalg.eigh(fields.T @ self.mean_square @ fields)
        fields = fields @ vectors[:, ::-1]
        fields *= np.sign(fields[np.abs(fields).argmax(axis=0), np.arange(fields.shape[1])])
        return fields.reshape(len(fields) // 3, 3, len(squares)), np.sqrt(squares[::-1].clip(0))

    def _test(
        self, projector: Projector, templates: list[Template], start: np.ndarray, task: tuple[int, np.ndarray]
    ) -> np.ndarray:
        kind, rows = task
        sections = projector.band.cut(self.sample.sections, rows)
        return held_out_scores(
            projector.statistics(templates[kind], sections, start[rows]), projector.precisions
        )

    def _laid_on(self, loadings: np.ndarray, target: np.ndarray, metric: FieldMetric) -> np.ndarray:
        """`(3 nodes, k)` the fields of these loadings, rotated among themselves to meet the target's."""
        left, _, right = np.linalg.svd(metric.products(loadings, target), full_matrices=False)
        return self.root @ loadings @ left @ right

    def _coverage(self, kind: int) -> np.ndarray:
        """Of one particle of this class, on average."""
        rows = np.flatnonzero(self.sample.classes == kind)
        return coverage(
            self.molecule.window.lattice, self.sample.sections, rows, np.full(len(rows), 1 / len(rows))
        )

    def _metric(self, band: Band, maps: np.ndarray) -> FieldMetric:
        """With the largest state's map."""
        counts = np.bincount(self.sample.classes)
        seen = np.average([_cropped(each, band) for each in self._coverages], 0, counts).astype(np.float32)
        state = counts.argmax() // 2
        return FieldMetric(self.root, normal_matrix(band, templates_at(maps[[state]], band)[0], seen))


def _minibatches(rows: np.ndarray, steps: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Of equal size, in whole passes over the rows."""
    passes = -(-steps * min(_LEAST_BATCH, len(rows)) // len(rows))
    return [
        part for _ in range(passes) for part in np.array_split(rng.permutation(rows), -(-steps // passes))
    ]


def _converted(
    coefficients: np.ndarray, source: FieldEstimate, target: FieldEstimate, metric: FieldMetric
) -> np.ndarray:
    """The same particles, with their shapes in the target's fields. Weak ones are shrunk."""
    count, out = target.loadings.shape[1], coefficients.copy()
    normal = metric.products(target.loadings, target.loadings) + 0.1 * np.eye(count)
    change = np.linalg.solve(normal, metric.products(target.loadings, source.loadings))
    out[:, FIELDS] = 0
    out[:, RIGID : RIGID + count] = coefficients[:, RIGID : RIGID + change.shape[1]] @ change.T
    return out


def _cropped(spectrum: np.ndarray, band: Band) -> np.ndarray:
    """Values at the frequencies of the whole lattice's `rfftn`, within the band's."""
    kx, ky, kz = (k.astype(int) for k in band.lattice.frequencies)
    most, inside = len(spectrum) // 2, kx**2 + ky**2 + kz**2 <= (band.lattice.radius + 1) ** 2
    return spectrum[tuple(k.clip(-most, most) for k in (kz, ky, kx))] * inside
