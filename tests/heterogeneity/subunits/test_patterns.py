"""Patterns of subunits: their symmetry, their posterior, and the shares and couplings fitted to them."""

from itertools import product

import numpy as np
import pytest
from oligomers import ring_patterns
from scipy.special import softmax

from aspire_ginv.heterogeneity.forward import SufficientStatistics
from aspire_ginv.heterogeneity.intervals import Sampling
from aspire_ginv.heterogeneity.subunits import patterns as patterns_module
from aspire_ginv.heterogeneity.subunits.arrangement import Arrangement
from aspire_ginv.heterogeneity.subunits.finding import assign_patterns, fit_subunits, is_concerted
from aspire_ginv.heterogeneity.subunits.patterns import PatternModel, PatternSpace
from aspire_ginv.heterogeneity.subunits.population import fit_patterns
from aspire_ginv.heterogeneity.subunits.potts import potts_weights, prior_moments
from aspire_ginv.heterogeneity.subunits.scatter import Scatter
from aspire_ginv.io.inputs.symmetry import point_group

POINTS = np.array([[-0.7], [1.4]])


def arranged(symmetry, site=(9.0, 2, 5)):
    group, site = point_group(symmetry), np.array(site)
    return Arrangement(group, site, np.linalg.norm(group @ site - site, axis=1) < 1e-6)


def start_of(symmetry, points=POINTS):
    space = PatternSpace(arranged(symmetry), len(points))
    return PatternModel(space, points, space.independent(np.ones(len(points))))


def observed(z, rng, energy=1.5):
    """Likelihoods of `(n, c)` coefficients whose columns overlap, each particle's by another amount."""
    n, count = z.shape
    columns = np.eye(count + 1, count) + rng.uniform(0, 0.9, (n, 1, 1)) * np.eye(count + 1)[-1, :, None]
    columns = (columns * energy**0.5).astype(np.float32)
    images = columns @ z[..., None] + rng.standard_normal((n, count + 1, 1))
    grams, overlaps = columns.swapaxes(1, 2) @ columns, columns.swapaxes(1, 2) @ images
    return SufficientStatistics(grams, overlaps[..., 0].astype(np.float32))


@pytest.mark.parametrize("symmetry", ["C2", "C5", "D2", "D7", "T", "O", "I"])
def test_a_symmetry_mate_shows_the_permuted_pattern(symmetry):
    arrangement = arranged(symmetry)
    for rotation, order in zip(arrangement.group, arrangement.permutations):
        np.testing.assert_allclose(arrangement.places @ rotation.T, arrangement.places[order], atol=1e-9)
    patterns = np.random.default_rng(0).integers(3, size=(20, arrangement.count), dtype=np.int8)
    canonical, mates = arrangement.canonical(patterns)
    assert (np.take_along_axis(patterns, arrangement.permutations[mates], 1) == canonical).all()
    assert (arrangement.canonical(patterns[:, arrangement.permutations[-1]])[0] == canonical).all()


@pytest.mark.parametrize(
    ("symmetry", "site", "count", "turns"),
    [
        ("C4", (9, 2, 5), 4, [90]),
        ("D2", (9, 2, 5), 4, [180] * 3),
        ("D7", (9, 1, 9), 14, [51.4, 180, 180]),
        ("D5", (9, 1.4, 0.5), 10, [72, 180, 180]),  # a zigzag, whose rings still count
        ("D3", (9, 0, 0), 3, [120]),  # on a twofold axis
        ("O", (9, 2, 5), 24, [90, 120, 180]),
    ],
)
def test_the_kinds_of_neighbours(symmetry, site, count, turns):
    arrangement = arranged(symmetry, site)
    assert arrangement.count == count and sorted(arrangement.describe_pairs()[0]) == turns


def test_classes_are_orbits_while_those_are_few():
    assert start_of("C3").space.names == ["1-1-1", "2-1-1", "2-2-1", "2-2-2"]
    assert [len(start_of(name).space.names) for name in ("C6", "C7", "D3")] == [14, 20, 16]  # by Burnside
    assert start_of("C8").space.names == [f"{count} of 8" for count in range(9)]


def test_the_sampler_gives_the_exact_posterior():
    rng, start = np.random.default_rng(0), start_of("D3", np.array([[0.0, 0], [1.5, 0], [0, 1.2]]))
    model = PatternModel(start.space, start.points, rng.normal(0, 0.4, start.space.width))
    every = np.array(list(product(range(3), repeat=6)), np.int8)
    z, statistics = model.coefficients(every), model.space.statistics(every)
    grams, overlaps = likelihoods = observed(z[[5, 300, 700]], rng)
    exact = softmax(
        overlaps @ z.T - np.einsum("ta,iab,tb->it", z, grams, z) / 2 + statistics @ model.weights, 1
    )
    drawn = model.posterior(likelihoods, np.arange(3), 40_000)
    assert model.space.orbits is None
    np.testing.assert_allclose(
        drawn.mean(model.space.statistics(drawn.states)), exact @ statistics, atol=0.05
    )


def test_chains_give_the_priors_moments_and_its_weights(monkeypatch):
    rng, listed = np.random.default_rng(0), start_of("C9").space
    weights = np.r_[-0.5, 0.6, np.zeros(10)]
    exact = prior_moments(PatternModel(listed, POINTS, weights), np.empty((0, 9)), rng)
    monkeypatch.setattr(patterns_module, "_MOST_LISTED", 1)
    space, typical = start_of("C9").space, ring_patterns(500, 9, 0.38, 0.6).astype(np.int8)
    drawn = prior_moments(PatternModel(space, POINTS, weights), typical, rng)
    assert (np.abs(drawn.means - exact.means) < 5 * np.linalg.norm(drawn.errors, axis=0) + 1e-4).all()
    for each in (listed, space):
        np.testing.assert_allclose(
            potts_weights(each, exact.means[:2], typical, 5000, rng)[0], weights[:2], atol=0.02
        )


def test_scatter_is_integrated_out():
    rng, model = np.random.default_rng(0), start_of("C2")
    grams, overlaps = likelihoods = observed(rng.standard_normal((1, 4)), rng)
    others = np.stack(np.meshgrid(*[np.linspace(-6, 6, 121)] * 2), -1).reshape(-1, 2)
    z = np.array([[a, c, b, d] for a, b in product(POINTS[:, 0], repeat=2) for c, d in others])
    shares = softmax(z @ overlaps[0] - ((z @ grams[0]) * z).sum(1) / 2 - (z[:, 1::2] ** 2).sum(1) / 2)
    first, second = Scatter.of(likelihoods, 2, 1).moments(model, np.zeros(1))
    np.testing.assert_allclose(first[0], shares @ z, atol=1e-4)
    np.testing.assert_allclose(second[0], (z.T * shares) @ z, atol=1e-4)


def test_overlap_feigns_no_coupling_and_the_intervals_hold():
    rng, start, sampling, held, counted = (
        np.random.default_rng(0),
        start_of("C3"),
        Sampling.independent(1500),
        [],
        [],
    )
    for seed in range(60):
        likelihoods = observed(POINTS[ring_patterns(1500, 3, 0.35, 0, seed), 0], rng)
        estimate = fit_patterns(likelihoods, start, sampling).estimate
        true = [0.65, 0.35, 0.65**3, 3 * 0.35 * 0.65**2, 3 * 0.65 * 0.35**2, 0.35**3, 0]
        held.append(np.abs(estimate.values - true) < sampling.reach(estimate.influence))
        alone = likelihoods.overlaps / np.einsum("ijj->ij", likelihoods.grams) > POINTS.mean()
        counted.append(np.corrcoef(alone.T)[0, 1])
    assert np.mean(counted) > 0.1
    assert np.mean(held, axis=0).min() > 0.85 and 0.92 < np.mean(held) < 0.99


def test_counts_stay_smooth_unless_the_particles_say_otherwise():
    rng, start, sampling = np.random.default_rng(0), start_of("C10"), Sampling.independent(3000)
    independent = (rng.random((3000, 10)) < 0.35).astype(int)
    for true in (independent, independent * (np.arange(3000) % 5 > 0)[:, None]):
        fit = fit_patterns(observed(POINTS[true, 0], rng), start, sampling)
        counts = np.bincount(true.sum(axis=1), minlength=11) / 3000
        np.testing.assert_allclose(fit.estimate.values[fit.columns()[1][0]], counts, atol=0.025)


def test_an_error_that_all_subunits_share_feigns_no_coupling():
    rng, sampling = np.random.default_rng(0), Sampling.independent(3000)
    z = POINTS[(rng.random((3000, 10)) < 0.35).astype(int), 0] + rng.normal(0, 0.4, (3000, 1))
    fit = fit_patterns(observed(z, rng), start_of("C10"), sampling)
    assert fit.models[0].common == pytest.approx(0.16, abs=0.04) and abs(fit.estimate.values[-1]) < 0.05


def test_each_condition_has_its_own_shares_and_coupling():
    """The first state is at first the rarer one, and the third condition has no particle."""
    true = np.vstack([ring_patterns(3000, 4, 0.8, 0), ring_patterns(3000, 4, 0.5, 0.7)])
    sampling = Sampling(["a", "b", "c"], np.arange(6000) // 3000, np.full(6000, -1))
    likelihoods = observed(POINTS[true, 0], np.random.default_rng(0), 3)
    fit = fit_subunits(likelihoods, start_of("C4"), sampling)
    shares, _, couplings = (fit.estimate.values[own[:2]] for own in fit.columns())
    np.testing.assert_allclose(shares[:, 0], true.reshape(2, -1).mean(axis=1), atol=0.01)
    np.testing.assert_allclose(couplings[:, 0], [0, 0.7], atol=0.08)
    assigned = assign_patterns(fit.models, likelihoods, sampling.conditions, np.arange(6000))
    assert (assigned.patterns == 1 - true).mean() == pytest.approx(assigned.probabilities.mean(), abs=0.005)


@pytest.mark.parametrize(("coupling", "concerted"), [(1.0, False), (20, True)])
def test_subunits_that_always_agree_are_concerted(coupling, concerted):
    likelihoods = observed(POINTS[ring_patterns(2000, 4, 0.45, coupling), 0], np.random.default_rng(0))
    assert is_concerted(likelihoods, start_of("C4")) == concerted
