"""The finding under a symmetry: the subunits' states, patterns and couplings, and each particle's own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import comb
from typing import NamedTuple

import numpy as np

from ...runtime.threads import spans, thread_map
from ..differences import Table, difference_table, joined_differences, significant
from ..forward import SufficientStatistics
from ..intervals import Estimate, Sampling
from ..states.tables import by_condition, condition_table, share_table
from ..thresholds import MIN_COUPLING_KT, MIN_MIXED_PATTERNS
from .arrangement import Arrangement
from .model import SubunitModel
from .patterns import PatternModel, PatternSpace
from .population import PatternFit, fit_patterns

_DRAWS = 64  # for a particle's own pattern, where fewer would misjudge one subunit in two hundred


class Assigned(NamedTuple):
    """Each particle's pattern, from each subunit's likeliest state."""

    patterns: np.ndarray  # (n, g) int8
    probabilities: np.ndarray  # (n, g) of each subunit's state
    of_class: np.ndarray  # (n,) the probability of the pattern's class
    mixed: np.ndarray  # (n,) the probability that its subunits are not all in one state


@dataclass(frozen=True)
class Subunits:
    """Attributes:
    weights: `(conditions, width)` of the `PatternModel`.
    classes: `(states,)` the class of patterns that each state of the molecule is.
    tables: by their files' names without .csv: subunits, counts and coupling, and with several conditions
        each of these again after `condition_`.
    cooperation: `(kinds,)` the sign of each coupling, or 0 where none is claimed.
    """

    model: SubunitModel
    weights: np.ndarray
    classes: np.ndarray
    tables: dict[str, dict[str, np.ndarray]]
    cooperation: np.ndarray

    @property
    def space(self) -> PatternSpace:
        return self.model.patterns.space

    @property
    def arrangement(self) -> Arrangement:
        return self.space.arrangement

    def findings(self, assigned: Assigned) -> Table:
        """The columns of embedding.csv."""
        states = np.zeros(len(self.space.changed))
        states[self.classes] = np.arange(1, len(self.classes) + 1)
        columns = {
            "state": states[self.space.classes(assigned.patterns)],
            "state_probability": assigned.of_class,
        }
        columns |= {f"subunit_{j}": own + 1 for j, own in enumerate(assigned.patterns.T, 1)}
        return columns | {"changed": np.count_nonzero(assigned.patterns, axis=1)}


class StateTables(NamedTuple):
    """The columns of states.csv, and with several conditions of conditions.csv and differences.csv."""

    states: Table
    conditions: Table | None
    differences: Table | None


def fit_subunits(likelihoods: SufficientStatistics, start: PatternModel, sampling: Sampling) -> PatternFit:
    """With the subunits' states in the order of falling shares."""
    fit = fit_patterns(likelihoods, start, sampling)
    shares = sampling.pooled(fit.estimate.take(fit.columns()[0].ravel())).values
    if (np.diff(shares) <= 0).all():
        return fit
    order = np.argsort(-shares)
    weights = start.space.independent(shares[order].clip(1e-4))
    return fit_patterns(
        likelihoods, PatternModel(start.space, fit.models[0].points[order], weights), sampling
    )


def assign_patterns(
    models: list[PatternModel], likelihoods: SufficientStatistics, conditions: np.ndarray, seeds: np.ndarray
) -> Assigned:
    """Each particle's prior is that of its own condition, from 0."""
    space, n, g = models[0].space, len(seeds), models[0].space.arrangement.count
    out = Assigned(np.empty((n, g), np.int8), np.empty((n, g), np.float32), *np.empty((2, n), np.float32))

    def work(rows: np.ndarray) -> None:
        part = SufficientStatistics(likelihoods.grams[rows], likelihoods.overlaps[rows])
        model = models[conditions[rows[0]]]
        found = model.posterior(model.blurred(part), seeds[rows], _DRAWS)
        each = np.array([found.mean((found.states == state).astype(np.float32)) for state in range(space.k)])
        out.patterns[rows], out.probabilities[rows] = each.argmax(axis=0), each.max(axis=0)
        same = space.classes(found.states) == space.classes(out.patterns[rows])[:, None]
        out.of_class[rows] = (found.probabilities * same).sum(axis=1).clip(0, 1)
        out.mixed[rows] = (found.probabilities * (np.ptp(found.states, axis=2) > 0)).sum(axis=1)

    members = (np.flatnonzero(conditions == number) for number in range(len(models)))
    list(thread_map(work, (rows[span] for rows in members for span in spans(len(rows), space.batch))))
    return out


def is_concerted(likelihoods: SufficientStatistics, start: PatternModel) -> bool:
    """Whether a particle's subunits nearly always agree, so that the states are the whole molecule's."""
    sampling = Sampling.independent(n := len(likelihoods.grams))
    fit = fit_patterns(likelihoods, start, sampling)
    mixed = assign_patterns(fit.models, likelihoods, sampling.conditions, np.arange(n)).mixed.mean()
    by_chance = 1 - (fit.estimate.values[fit.columns()[0]] ** start.space.arrangement.count).sum()
    return bool(mixed < MIN_MIXED_PATTERNS * by_chance)


def describe_subunits(
    model: SubunitModel, fit: PatternFit, sampling: Sampling, assigned: Assigned, voxel_angstrom: float
) -> tuple[Subunits, StateTables]:
    """`sampling` is of the particles that were fitted, and all that are no junk are `assigned`.

    All is pooled from the conditions' own values, since a mixture of two would look cooperative.
    """
    space, n = fit.models[0].space, len(assigned.patterns)
    shares, classes, couplings = (fit.estimate.take(own.ravel()) for own in fit.columns())
    pooled, seen = sampling.pooled(classes).values, np.unique(space.classes(assigned.patterns))
    kept = np.argsort(-pooled, kind="stable")
    kept = kept[(pooled[kept] * n > 0.5) | np.isin(kept, seen)]
    states, each = classes.take((np.arange(len(sampling.names))[:, None] * len(pooled) + kept).ravel()), []
    for own in zip(*fit.columns()):
        parts = [fit.estimate.take(places) for places in own]
        each.append(_tables(space, sampling, parts, _if_independent(space, parts[0]), voxel_angstrom))
    independent = np.average([own["counts"]["if_independent"] for own in each], 0, sampling.sizes())
    tables = _tables(
        space, sampling, [*map(sampling.pooled, (shares, classes, couplings))], independent, voxel_angstrom
    )
    members = [assigned.probabilities[assigned.patterns == state] for state in range(space.k)]
    tables["subunits"]["purity"] = np.array(
        [own.mean(dtype=float) if len(own) else np.nan for own in members]
    )
    found = StateTables(share_table(sampling, sampling.pooled(states)), None, None)
    if len(each) > 1:
        tables |= {
            f"condition_{name}": by_condition(sampling, [own[name] for own in each]) for name in each[0]
        }
        quantities = {"state": states, "subunit_state": shares, "coupling": couplings}
        found = StateTables(found.states, condition_table(sampling, states), _differing(sampling, quantities))
    coupling = sampling.pooled(couplings)
    claimed = significant(sampling.p_values(coupling)) & (np.abs(coupling.values) >= MIN_COUPLING_KT)
    weights = np.array([own.weights for own in fit.models])
    model = replace(model, patterns=replace(fit.models[0], weights=np.average(weights, 0, sampling.sizes())))
    return Subunits(model, weights, kept, tables, np.sign(coupling.values) * claimed), found


def _if_independent(space: PatternSpace, shares: Estimate) -> np.ndarray:
    """`(g + 1,)` the binomial shares of the counts."""
    g, first = space.arrangement.count, float(shares.values[0].clip(0, 1))
    return np.array([comb(g, c) * (1 - first) ** c * first ** (g - c) for c in range(g + 1)])


def _tables(
    space: PatternSpace,
    sampling: Sampling,
    estimates: list[Estimate],
    independent: np.ndarray,
    voxel_angstrom: float,
) -> dict[str, Table]:
    shares, classes, couplings = estimates

    def with_interval(estimate: Estimate) -> Table:
        return dict(
            zip(("share", "share_low", "share_high"), (estimate.values, *sampling.share_interval(estimate)))
        )

    changed, (turns, distances) = np.arange(space.arrangement.count + 1), space.arrangement.describe_pairs()
    counts, (low, high) = (
        classes.combined((changed[:, None] == space.changed) * 1.0),
        sampling.interval(couplings),
    )
    return {
        "subunits": {"subunit_state": np.arange(1, space.k + 1)} | with_interval(shares),
        "counts": {"changed": changed} | with_interval(counts) | {"if_independent": independent},
        "coupling": {"turn_deg": turns, "distance_angstrom": np.round(distances * voxel_angstrom, 1)}
        | {"coupling_kt": couplings.values, "coupling_low": low, "coupling_high": high},
    }


def _differing(sampling: Sampling, quantities: dict[str, Estimate]) -> Table | None:
    tables = []
    for kind, estimate in quantities.items():
        names = [f"{kind}_{k + 1}" for k in range(len(estimate.values) // len(sampling.names))]
        tables.append(difference_table(sampling, names, estimate, are_shares=kind != "coupling"))
    return joined_differences(sampling, *tables)
