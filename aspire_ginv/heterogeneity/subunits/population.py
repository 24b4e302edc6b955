"""The maximum-likelihood `PatternModel` of each condition, and the shares and couplings that it implies.

Noisy images cannot tell the share of one count from its neighbours'. So the classes' weights have a Gaussian
prior round the Potts model, whose width maximises the Laplace evidence. Intervals take the widest prior that
the evidence allows.
"""

from __future__ import annotations

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ...runtime.linalg import root
from ...runtime.threads import thread_map
from ..forward import SufficientStatistics
from ..intervals import Estimate, Sampling
from ..thresholds import COMMON_ERROR_Z
from .patterns import PatternModel, Patterns, PatternSpace
from .potts import WEIGHT_SD_KT, PriorMoments, potts_weights, prior_moments

_FIRST_PARTICLES = 6000  # bring the fit so near that all of them need only a step or two
_MOST_STEPS = 30
_SETTLED = 0.3  # twice the log likelihood that a step may still gain, beyond what the sampler's noise feigns
_LONGEST_STEP = 0.7  # in the SDs of the prior's statistics, or of the coefficients
_WIDTHS_KT = 0.02, 0.05, 0.1, 0.2, 0.5, 1.5, 5.0  # of the classes' prior: from none that shows, to free
_SMOOTH_SHARE = 0.2  # of the subunits: counts this far apart depart alike, as under a concerted change
_ALLOWED_DROP = 1.35  # of the log evidence, which is a one-sided 95% limit
_BETTER_PRIOR = 1.0  # the gain in log evidence for which another is taken
_NOISE_SD = 0.03  # of the noise's variance, as calibrated


class PatternFit(NamedTuple):
    """`estimate` holds, for one condition after another: the shares of the k subunit states, the shares of
    the classes, and the couplings in kT."""

    models: list[PatternModel]
    estimate: Estimate

    def columns(self) -> list[np.ndarray]:
        """`(conditions, …)` the places in the estimate of those three kinds."""
        space, places = self.models[0].space, np.arange(len(self.estimate.values))
        return np.split(places.reshape(len(self.models), -1), [space.k, space.k + len(space.changed)], axis=1)


class _Scores(NamedTuple):
    """One condition's gradients: in its weights, the points, the common error, and the log noise variance."""

    each: np.ndarray  # (n, parameters)
    noise: np.ndarray  # (parameters, parameters) what the sampler's noise adds to their sum of squares
    prior: PriorMoments
    typical: np.ndarray  # (any, g) patterns

    @property
    def information(self) -> np.ndarray:
        """`Σ s sᵀ`. The sampler's noise is none, but is never taken for more than nine tenths."""
        values, vectors = np.linalg.eigh(self.each.T @ self.each)
        whitening = vectors / np.sqrt(values.clip(1e-3))
        shares, directions = np.linalg.eigh(whitening.T @ self.noise @ whitening)
        kept = vectors * np.sqrt(values.clip(0)) @ directions * np.sqrt(1 - shares.clip(0, 0.9))
        return kept @ kept.T


class _Step(NamedTuple):
    moves: np.ndarray  # of all parameters
    settled: bool
    common_z: float  # the common error's move, over its standard error


def fit_patterns(likelihoods: SufficientStatistics, start: PatternModel, sampling: Sampling) -> PatternFit:
    """By the steps of Berndt, Hall, Hall and Hausman. The conditions share their points.

    The common error is fitted only if it is significant, as few subunits can hardly tell it from a coupling.
    """
    rng, models = np.random.default_rng(0), [start] * len(sampling.names)
    space, chosen, with_common = start.space, 0, False
    precisions = _precisions(space)
    for first in (True, False):
        rows = [own[:: max(1, len(own) // _FIRST_PARTICLES) if first else 1] for own in sampling.rows()]
        for _ in range(_MOST_STEPS):
            scores = [_scores_of_patterns(likelihoods, *each, rng) for each in zip(rows, models)]
            evidence, freedoms = _evidence(space, models, scores)
            step = _scoring_step(models, scores, _prior_of(scores, precisions[chosen], with_common))
            # Far from its maximum, the likelihood is no parabola, and neither test would hold.
            if step.settled and not with_common:
                freed = _scoring_step(models, scores, _prior_of(scores, precisions[chosen], True))
                step = freed if (with_common := freed.common_z > COMMON_ERROR_Z) else step
            if step.settled and evidence.max() > evidence[chosen] + _BETTER_PRIOR:
                chosen = int(evidence.argmax())
                step = _scoring_step(models, scores, _prior_of(scores, precisions[chosen], with_common))
            models = _stepped(models, step.moves)
            if step.settled:
                break
        if sum(map(len, rows)) == len(sampling.conditions):
            break
    widest = np.where(evidence > evidence.max() - _ALLOWED_DROP, freedoms, -1).argmax()
    means = _mean_statistics(scores, step.moves, _prior_of(scores, precisions[widest], with_common), rows)
    return PatternFit(models, _quantities(space, means, scores, rng))


def _stepped(models: list[PatternModel], moves: np.ndarray) -> list[PatternModel]:
    first = models[0]
    weights, shared = np.split(moves, [first.space.width * len(models)])
    points, common = first.points + shared[:-2].reshape(first.points.shape), max(0, first.common + shared[-2])
    return [
        PatternModel(first.space, points, model.weights + own, float(common))
        for model, own in zip(models, weights.reshape(len(models), -1))
    ]


def _scores_of_patterns(
    likelihoods: SufficientStatistics, rows: np.ndarray, model: PatternModel, rng: np.random.Generator
) -> _Scores:
    """By Fisher's identity: `E[T | image] − E[T]`; for a point, `E[Σ (b − G z)ⱼ]` over its subunits; for
    the noise, `E[|b − G z|² − tr G] / 2` over G's mean diagonal; and its like for the sum of all subunits."""
    space, (k, d) = model.space, model.points.shape
    size, g = space.width + k * d + 2, space.arrangement.count

    def score(patterns: Patterns, grams: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
        left = overlaps[:, None] - model.coefficients(patterns.states) @ grams
        weighted, trace = left * patterns.probabilities[..., None], np.einsum("ikk->i", grams) + 1e-12
        members = patterns.states.reshape(len(patterns.states), 1, -1) == np.arange(k, dtype=np.int8)[:, None]
        moves = members.astype(np.float32) @ weighted.reshape(len(grams), -1, d)
        spread = (np.einsum("itk,itk->i", left, weighted) / trace - 1) * g * d / 2
        found = patterns.mean(space.statistics(patterns.states))
        summed = patterns.mean((left.reshape(*left.shape[:2], g, d).sum(axis=2)) ** 2).sum(axis=1)
        common = (summed - np.einsum("ijala->i", grams.reshape(-1, g, d, g, d))) / 2
        return np.column_stack([found, moves.reshape(len(grams), -1), common, spread])

    def work(task: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        part = model.blurred(SufficientStatistics(likelihoods.grams[task[0]], likelihoods.overlaps[task[0]]))
        patterns = model.posterior(part, task[1])
        if space.orbits is not None:
            return score(patterns, *part), np.zeros((size, size)), patterns.states[:, -1]
        halves = map(Patterns, np.split(patterns.states, 2, 1), np.split(2 * patterns.probabilities, 2, 1))
        a, b = (score(half, *part).astype(float) for half in halves)
        return (a + b) / 2, (a - b).T @ (a - b) / 4, patterns.states[:, -1]

    batches = np.array_split(rows, 1 + len(rows) // space.batch) if len(rows) else []
    parts = [(np.zeros((0, size)), np.zeros((size, size)), np.zeros((0 if batches else 1, g), np.int8))]
    parts += thread_map(work, ((own, rng.integers(2**63, size=len(own))) for own in batches))
    each, noise, typical = zip(*parts)
    found, patterns = np.concatenate(each), np.concatenate(typical)
    prior = prior_moments(model, patterns, rng)
    found[:, : space.width] -= prior.means
    return _Scores(found, np.sum(noise, axis=0), prior, patterns)


def _precisions(space: PatternSpace) -> np.ndarray:
    """`(priors, width, width)` of the weights."""
    return _precisions_for(space.potts, tuple(space.changed.tolist()))


@cache
def _precisions_for(potts: int, changed: tuple[int, ...]) -> np.ndarray:
    alike = np.exp(-0.5 * (np.subtract.outer(changed, changed) / (_SMOOTH_SHARE * max(changed))) ** 2)
    classes = [a**2 * alike + b**2 * np.eye(len(alike)) for a, b in product(_WIDTHS_KT, repeat=2) if a >= b]
    return np.linalg.inv([block_diag(WEIGHT_SD_KT**2 * np.eye(potts), each) for each in classes])


def _evidence(
    space: PatternSpace, models: list[PatternModel], scores: list[_Scores]
) -> tuple[np.ndarray, np.ndarray]:
    """For each prior: its log evidence, and how many weights it leaves free.

    A gradient's variance is the information I plus the samplers' noise N, so only `I (I + N)⁻¹` of it counts.
    """
    precisions, own = _precisions(space), slice(space.width)
    evidence, freedoms = np.zeros((2, len(precisions)))
    for model, each in zip(models, scores):
        information, gradients, prior = each.information[own, own], each.each[:, own], each.prior
        drawn = len(gradients) ** 2 * (prior.errors**2).sum() / (np.trace(prior.covariance) + 1e-12)
        variance = gradients.T @ gradients + drawn * prior.covariance + 1e-3 * np.eye(space.width)
        counted = np.linalg.solve(variance, information).T
        information, pulls = counted @ information, precisions @ model.weights
        slopes, inverses = counted @ gradients.sum(axis=0) - pulls, np.linalg.inv(information + precisions)
        evidence += (np.einsum("pa,pab,pb->p", slopes, inverses, slopes) - pulls @ model.weights) / 2
        evidence += np.linalg.slogdet(inverses @ precisions)[1] / 2
        freedoms += np.einsum("pab,ab->p", inverses, information)
    return evidence, freedoms


def _parameters(scores: list[_Scores]) -> list[np.ndarray]:
    """The places of each condition's, where all the weights come before what the conditions share."""
    width, size = len(scores[0].prior.means), scores[0].each.shape[1]
    shared = np.arange(size - width) + width * len(scores)
    return [np.r_[np.arange(width) + width * number, shared] for number in range(len(scores))]


def _prior_of(scores: list[_Scores], precision: np.ndarray, with_common: bool) -> np.ndarray:
    """The precision of all parameters, from that of the weights."""
    points = scores[0].each.shape[1] - len(precision) - 2
    return block_diag(*[precision] * len(scores), np.eye(points), 1 if with_common else 1e14, _NOISE_SD**-2)


def _information_of_all(scores: list[_Scores]) -> np.ndarray:
    places = _parameters(scores)
    information = np.zeros((places[0][-1] + 1,) * 2)
    for each, own in zip(scores, places):
        information[np.ix_(own, own)] += each.information
    return information


def _scoring_step(models: list[PatternModel], scores: list[_Scores], prior: np.ndarray) -> _Step:
    """The noise's variance stays."""
    space, width = models[0].space, models[0].space.width
    curvature, precision = _information_of_all(scores) + prior, prior[:width, :width]
    slope, noise = np.zeros(len(curvature)), np.zeros_like(curvature)
    for model, each, own in zip(models, scores, _parameters(scores)):
        sums, weights = each.each.sum(axis=0), np.ix_(own[:width], own[:width])
        slope[own] += sums
        slope[own[:width]] -= precision @ model.weights
        noise[np.ix_(own, own)] += each.noise
        noise[weights] += len(each.each) ** 2 * each.prior.errors.T @ each.prior.errors
        # A class that is expected and not seen has no scores to show its curvature.
        apart = each.prior.covariance[space.potts :] / each.prior.means[space.potts :, None].clip(1e-9)
        curvature[weights] += (apart.T * (-sums[space.potts : width]).clip(0)) @ apart
    inverse = block_diag(np.linalg.inv(curvature[:-1, :-1]), 0)
    step = inverse @ slope
    weights = step[: width * len(models)].reshape(-1, width)
    longest = max(own @ each.prior.covariance @ own for own, each in zip(weights, scores))
    longest = max(longest, (step[weights.size :] ** 2).max()) ** 0.5 / _LONGEST_STEP
    settled = bool(step @ slope < _SETTLED + 3 * (inverse * noise).sum())
    return _Step(step / max(1, longest), settled, float(step[-2] / inverse[-2, -2] ** 0.5))


def _mean_statistics(
    scores: list[_Scores], step: np.ndarray, prior: np.ndarray, rows: list[np.ndarray]
) -> list[Estimate]:
    """Each condition's mean of `E[T | image]`, after the last step.

    A particle adds its own term, and moves all others' through the parameters. The rows beyond the
    particles' are the prior's, and the sampler's errors in `E[T]`.
    """
    information, places, width = _information_of_all(scores), _parameters(scores), len(scores[0].prior.means)
    inverse, pulls, found = np.linalg.inv(information + prior), root(prior).T, []
    centred = [each.each - each.each.sum(axis=0) / max(len(each.each), 1) for each in scores]
    for number, (each, own) in enumerate(zip(scores, places)):
        n = max(len(each.each), 1)
        slopes = -information[own[:width]] / n
        slopes[:, own[:width]] += each.prior.covariance
        effects, influence = inverse @ slopes.T, np.empty((sum(map(len, rows)), width))
        for theirs, gradients, at in zip(rows, centred, places):
            influence[theirs] = gradients @ effects[at]
        influence[rows[number]] += centred[number][:, :width] / n
        drawn = [
            len(other.each) * other.prior.errors @ effects[at[:width]] for other, at in zip(scores, places)
        ]
        values = each.prior.means + each.each[:, :width].sum(axis=0) / n + slopes @ step
        found.append(Estimate(values, np.vstack([influence, pulls @ effects, *drawn])))
    return found


def _quantities(
    space: PatternSpace, means: list[Estimate], scores: list[_Scores], rng: np.random.Generator
) -> Estimate:
    """The couplings are those of the Potts model with the same mean statistics, which would be the likeliest
    if every pattern were known."""
    k, g, potts = space.k, space.arrangement.count, space.potts
    values, influences, others = [], [], []
    for (mean, influence), each in zip(means, scores):
        weights, moments = potts_weights(space, mean[:potts], each.typical, max(len(each.each), 1), rng)
        slopes = np.linalg.inv(moments.covariance)[:, k - 1 :]
        shares, classes = (mean[: k - 1] / g).clip(0, 1), mean[potts:].clip(0)
        of_shares = influence[:, : k - 1] / g
        values += [[1 - shares.sum()], shares, classes / classes.sum(), weights[k - 1 :]]
        influences += [-of_shares.sum(axis=1), of_shares, influence[:, potts:], influence[:, :potts] @ slopes]
        others.append(np.pad(moments.errors @ slopes, ((0, 0), (k + len(classes), 0))))
    return Estimate(np.concatenate(values), np.vstack([np.column_stack(influences), block_diag(*others)]))
