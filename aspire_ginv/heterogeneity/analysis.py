"""From particles with their consensus poses to the fit, and each particle's place in it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..io.inputs.micrographs import filament_codes, micrograph_codes
from ..io.inputs.subtraction import is_subtracted
from ..labels import first_rows
from ..poses.consensus import Consensus
from ..runtime.checkpoints import Checkpoints
from ..runtime.progress import stage
from ..volumes.posed import Posed
from ..volumes.symmetry import spread_over_group
from .differences import Table
from .fit import MotionFit, Placed
from .intervals import Sampling
from .modes.model import MotionModel
from .states.crossfit import CrossFit
from .states.graph import StateGraph
from .states.learning import learn_states
from .states.population import Population
from .thresholds import OUTLIER_SDS

SAMPLE_BYTES = 4e8  # some 80,000 particles, beyond which the modes gain little
_SYMMETRIC_ROWS = 20_000  # a smaller sample is expanded to about this many by symmetry
_GRAPH_PARTICLES, _GRAPH_POSES = 6000, 40_000  # twenty or more for each node of the graph


@dataclass
class Analysis:
    """`findings` are each particle's columns of embedding.csv, from `state` on."""

    consensus: Consensus
    sampling: Sampling
    fit: MotionFit
    crossfit: CrossFit
    placed: Placed
    findings: Table

    @cached_property
    def outlier_score(self) -> np.ndarray:
        scores = self.fit.model.junk.scores(self.placed.statistics).astype(np.float32)
        scores[self.consensus.left_out] += OUTLIER_SDS + 1  # so that whatever drops junk drops them
        return scores

    @property
    def breaks_symmetry(self) -> bool:
        return self.fit.subunits is not None or _breaks_symmetry(self.fit.model, self.crossfit)

    def aligned_poses(self) -> Posed:
        """What maps are made with. Given poses are not refined, so that frames show a motion without bias."""
        posed, placed = self.consensus.posed, self.placed
        own = posed if self.consensus.search is None else placed
        return Posed(posed.stack, own.poses @ self.fit.group[placed.mates], own.shifts_px)

    def keeps_symmetry(self) -> np.ndarray:
        """`(M,)` true where little of the change along a coordinate is asymmetric."""
        coordinates, coefficients = self.placed.coordinates, self.placed.coefficients
        if self.fit.subunits is not None:
            return np.zeros(coordinates.shape[1], bool)
        slopes = np.tensordot(coordinates - coordinates.mean(axis=0), coefficients, (0, 0)).astype(float)
        symmetric, asymmetric = (slopes**2 @ self.fit.model.strengths[: coefficients.shape[-1]].clip(0.01)).T
        return asymmetric <= 0.25 * symmetric


def sampling_of(consensus: Consensus) -> Sampling:
    """Of all the stack's rows."""
    given = consensus.input
    if (clusters := micrograph_codes(given.stack)) is None:
        clusters = filament_codes(given.stack)
    return Sampling.of(given.conditions.names, given.conditions.codes, clusters)


def learn_model(
    consensus: Consensus, checkpoints: Checkpoints, states_known: bool = False
) -> tuple[MotionModel, CrossFit]:
    """The mean and the modes of a sample, and its cross-fitted likelihoods, whose rows are the stack's."""
    window, seed, group = consensus.window, consensus.input.settings.seed, consensus.group
    most = int(SAMPLE_BYTES / (12 * window.lattice.count))
    rows = consensus.input.sample(min(most, _SYMMETRIC_ROWS) if states_known else most, consensus.used)
    with stage("read"):
        sections = consensus.posed.read(window, rows)
    if len(group) > 1:
        copies = min(most, _SYMMETRIC_ROWS) // len(rows)
        places, poses = spread_over_group(sections.poses, group, copies, np.random.default_rng(seed))
        sections, rows = sections.take(places).posed(poses), rows[places]
    owners, blocks = (
        np.unique(each[rows], return_inverse=True)[1] for each in (consensus.owners, consensus.blocks)
    )
    focus = None if consensus.focus is None else window.from_frame(consensus.focus).clip(0, 1)
    found, trusted = consensus.search is not None, not consensus.ctf_failed
    model, crossfit = learn_states(
        window,
        sections,
        owners,
        blocks,
        group,
        focus,
        found,
        trusted,
        seed,
        checkpoints,
        is_subtracted(consensus.posed.stack),
        None if consensus.posed.conditions is None else consensus.posed.conditions[rows],
        states_known,
    )
    return model, crossfit._replace(rows=rows[crossfit.rows])


def fit_population(
    consensus: Consensus, sampling: Sampling, model: MotionModel, crossfit: CrossFit
) -> MotionFit:
    """The states and positions, and the graph that gives the coordinates."""
    settings, likelihoods = consensus.input.settings, crossfit.likelihoods
    # Such a change is seen mixed with its mates, so clusters that were asked for would have false shares.
    count = None if _breaks_symmetry(model, crossfit) else settings.states
    with stage("states"):
        population = Population.fit(
            likelihoods,
            crossfit.basis,
            crossfit.structure,
            count,
            sampling.take(crossfit.rows),
            crossfit.views,
        )
    with stage("graph"):
        some = likelihoods.thinned(min(_GRAPH_PARTICLES, _GRAPH_POSES // likelihoods.grams.shape[1]))
        graph = StateGraph.fit(some, consensus.input.dimensions, settings.seed)
    return MotionFit(
        model, population, graph, consensus.group, int(some.overlaps.var(axis=1).mean(axis=0).argmax())
    )


def _breaks_symmetry(model: MotionModel, crossfit: CrossFit) -> bool:
    return model.components > 0 and crossfit.likelihoods.breaks_symmetry


def _placed(fit: MotionFit, posed: Posed, crossfit: CrossFit, checkpoints: Checkpoints) -> Placed:
    """Particles that have been re-boxed have their likelihoods, and need not be so again."""
    if fit.local is None:
        return fit.place(posed, checkpoints)
    known = replace(fit, local=None).place(posed.take(crossfit.rows), checkpoints.within("sample"))
    parts = [known._replace(coordinates=fit.graph.place(crossfit.likelihoods).astype(np.float32))]
    if len(rest := np.setdiff1d(np.arange(len(posed.poses)), crossfit.rows)):
        parts.append(fit.place(posed.take(rest), checkpoints))
    order = np.argsort(np.r_[crossfit.rows, rest])
    return Placed(*(np.concatenate(each)[order] for each in zip(*parts)))


def place_particles(
    consensus: Consensus, sampling: Sampling, fit: MotionFit, crossfit: CrossFit, checkpoints: Checkpoints
) -> Analysis:
    """A particle that shaped the modes would look too certain, so it gets its cross-fitted findings."""
    with stage("placing"):
        placed = _placed(fit, consensus.posed, crossfit, checkpoints)
        placed.findings[crossfit.rows] = fit.population.findings(
            crossfit.likelihoods, sampling.conditions[crossfit.rows]
        )
        placed.findings[fit.model.junk.is_junk(placed.statistics) | ~consensus.used, :2] = np.nan
    findings = dict(zip(fit.population.finding_names, placed.findings.T))
    # A symmetry-expanded table has several rows for one particle.
    rows = first_rows(consensus.owners)[0] if len(fit.group) > 1 else slice(None)
    counted = fit.population.counted({name: own[rows] for name, own in findings.items()}, sampling.take(rows))
    return Analysis(consensus, sampling, replace(fit, population=counted), crossfit, placed, findings)
