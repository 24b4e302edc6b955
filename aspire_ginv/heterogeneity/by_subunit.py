"""Under a symmetry: whether the subunits have states of their own, which then make the molecule's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..poses.consensus import Consensus
from ..runtime.checkpoints import Checkpoints
from ..runtime.progress import progress, stage
from ..runtime.threads import spans
from ..runtime.workers import spread
from ..volumes.posed import Posed
from ..volumes.sections import BATCH
from ..volumes.window import Window
from .analysis import Analysis
from .forward import SufficientStatistics
from .modes.sample import FOLDS
from .states.population import Population
from .states.structure import Structure
from .subunits.finding import (
    Assigned,
    StateTables,
    Subunits,
    assign_patterns,
    describe_subunits,
    fit_subunits,
)
from .subunits.locating import peaks_at_edge, variance_scores
from .subunits.model import SubunitModel
from .subunits.sample import SubunitSample
from .subunits.seeking import seek_subunits
from .thresholds import MIN_SUBUNIT_PARTICLES

_WIDER = 1.35  # times the mask's radius, which takes in a bound domain or a Fab's first half
_FITTED_BYTES = 4e8  # of likelihoods: some 170,000 particles with O
_CHUNK_BYTES, _CHUNK = 2**25, 32 * BATCH  # of likelihoods, and images, between checkpoints


def learn_subunits(consensus: Consensus, checkpoints: Checkpoints) -> SubunitModel | None:
    """None if they have no states of their own."""
    rows = _in_random_order(consensus)
    if len(consensus.group) == 1 or consensus.ctf_failed or len(rows) < MIN_SUBUNIT_PARTICLES:
        return None
    with stage("subunits"):
        seek = partial(_seek, consensus, rows)
        return checkpoints.remember_record("subunits", SubunitModel | None, seek)  # type: ignore[arg-type]


def with_subunits(analysis: Analysis, model: SubunitModel, checkpoints: Checkpoints) -> Analysis:
    """With their patterns as its states. Rows that show one particle count once."""
    consensus, sampling, owners = analysis.consensus, analysis.sampling, analysis.consensus.owners
    learnt, ranks = _in_random_order(consensus), np.zeros(owners.max() + 1, int)
    ranks[owners[learnt]] = np.arange(len(learnt))
    sound, folds = np.flatnonzero(np.isfinite(analysis.findings["state"])), ranks[owners] % FOLDS
    rows = sound[np.unique(ranks[owners[sound]], return_index=True)[1]]
    with stage("subunits"):
        most = int(_FITTED_BYTES / _likelihood_bytes(model))
        fitted, others = np.sort(rows[:most]), np.sort(rows[most:])
        weigh = partial(_weighed, model, consensus.posed, folds)
        likelihoods, some = (
            _gathered(weigh(fitted, checkpoints.within("fitted")), len(fitted)),
            sampling.take(fitted),
        )
        fit = fit_subunits(likelihoods, model.patterns, some)
        parts = [assign_patterns(fit.models, likelihoods, some.conditions, fitted)]
        del likelihoods
        for span, part in weigh(others, checkpoints.within("others")):
            parts.append(assign_patterns(fit.models, part, sampling.conditions[others[span]], others[span]))
        assigned, window = Assigned(*map(np.concatenate, zip(*parts))), model.window
        voxel = (
            np.nan if consensus.posed.stack.pixel_angstrom is None else window.voxel_px * window.frame.pixel
        )
        subunits, tables = describe_subunits(model, fit, some, assigned, voxel)
    return _replaced(analysis, subunits, tables, np.r_[fitted, others], assigned)


def _in_random_order(consensus: Consensus) -> np.ndarray:
    """One row for each particle. Its place among them gives its fold."""
    used = np.flatnonzero(consensus.used)
    rows = used[np.unique(consensus.owners[used], return_index=True)[1]]
    return np.random.default_rng(consensus.input.settings.seed).permutation(rows)


def _seek(consensus: Consensus, rows: np.ndarray) -> SubunitModel | None:
    """A part that few subunits have is faint in the mean, so the mask that was found may leave it out."""
    rng, window = np.random.default_rng(consensus.input.settings.seed), consensus.window
    sample = SubunitSample.read(window, consensus.posed, rows, consensus.group, rng)
    scores, radius_px = variance_scores(sample, rng), window.background.radius_px
    wider = window.background._replace(radius_px=min(_WIDER * radius_px, 0.45 * window.frame.size_px))
    if consensus.focus is None and wider.radius_px > radius_px and peaks_at_edge(scores, sample.window):
        window = Window.tight(window.frame, wider, window.lattice.radius)
        sample = SubunitSample.read(window, consensus.posed, rows, consensus.group, rng)
        scores = variance_scores(sample, rng)
    focus = 1 if consensus.focus is None else sample.window.from_frame(consensus.focus).clip(0, 1)
    return seek_subunits(sample, scores, sample.window.support * focus, rng)


def _likelihood_bytes(model: SubunitModel) -> int:
    width = model.patterns.space.arrangement.count * model.patterns.points.shape[1]
    return int(4 * width * (width + 1))


def _weighed(
    model: SubunitModel, posed: Posed, folds: np.ndarray, rows: np.ndarray, checkpoints: Checkpoints
) -> Iterator[tuple[slice, SufficientStatistics]]:
    """The likelihoods of these rows, a span of them at a time."""

    def compute(own: np.ndarray) -> SufficientStatistics:
        tasks = ((posed.take(own[span]), folds[own[span]]) for span in spans(len(own), 2 * BATCH))
        return SufficientStatistics(
            *map(np.concatenate, zip(*spread(SubunitModel.likelihoods, model, tasks)))
        )

    length = min(_CHUNK, _CHUNK_BYTES // _likelihood_bytes(model))
    for span in progress(spans(len(rows), length), "Classifying the subunits") if len(rows) else []:
        yield (
            span,
            checkpoints.remember_record(str(span.start), SufficientStatistics, partial(compute, rows[span])),
        )


def _gathered(parts: Iterator[tuple[slice, SufficientStatistics]], n: int) -> SufficientStatistics:
    """Without holding them twice."""
    for span, part in parts:
        if not span.start:
            out = SufficientStatistics(*(np.empty((n, *each.shape[1:]), np.float32) for each in part))
        out.grams[span], out.overlaps[span] = part
    return out


def _replaced(
    analysis: Analysis, subunits: Subunits, tables: StateTables, rows: np.ndarray, assigned: Assigned
) -> Analysis:
    """With the states and orientations of the patterns, which were `assigned` to these rows.

    A particle's other rows get the same pattern, as their own poses show it.
    """
    consensus, sampling, arrangement = analysis.consensus, analysis.sampling, subunits.arrangement
    places, poses = np.zeros(consensus.owners.max() + 1, int), consensus.posed.poses
    places[consensus.owners[rows]] = np.arange(len(rows))
    own, junk = places[consensus.owners], np.isnan(analysis.findings["state"])
    orders = arrangement.permutations[arrangement.nearest(poses[rows[own]].swapaxes(1, 2) @ poses)]
    patterns = np.take_along_axis(assigned.patterns[own], orders, axis=1) * ~junk[:, None]
    canonical, mates = arrangement.canonical(patterns)
    # Poses that were found are written in the pattern's own orientation.
    shown = patterns if consensus.search is None else canonical
    columns = subunits.findings(assigned._replace(patterns=shown, of_class=assigned.of_class[own]))
    findings = {name: np.where(junk, np.nan, values).astype(np.float32) for name, values in columns.items()}

    crossfit = analysis.crossfit
    still = Structure.still(len(crossfit.basis))
    population = Population.fit(
        crossfit.likelihoods, crossfit.basis, still, None, sampling.take(crossfit.rows)
    )
    if (comparison := population.comparison) is not None and tables.conditions is not None:
        comparison = replace(comparison, shares=tables.conditions, differences=tables.differences)
    once = {name: values[rows] for name, values in findings.items()}
    population = replace(population, states=tables.states, comparison=comparison).counted(
        once, sampling.take(rows)
    )
    names = np.array(subunits.space.names)[subunits.classes]
    population = replace(population, states=population.states | {"pattern": names})
    placed = analysis.placed._replace(
        findings=np.column_stack([findings["state"], findings["state_probability"]]), mates=mates
    )
    fit = replace(analysis.fit, population=population, subunits=subunits)
    return replace(analysis, fit=fit, placed=placed, findings=findings)
