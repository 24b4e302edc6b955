"""Each condition's shares and landscape, from likelihoods whose truth is known."""

import numpy as np
import pytest

from aspire_ginv.heterogeneity.intervals import Sampling
from aspire_ginv.heterogeneity.likelihoods import Likelihoods
from aspire_ginv.heterogeneity.states.mixture import Mixture
from aspire_ginv.heterogeneity.states.paths import Path
from aspire_ginv.heterogeneity.states.population import Population
from aspire_ginv.heterogeneity.states.shares import fit_conditions
from aspire_ginv.heterogeneity.states.structure import Structure

N = 8000
TREATED = np.arange(N) * 2 // N


def seen(z, deviations=1.0):
    """`(n, m)` coefficients through noise of these SDs."""
    deviations = np.broadcast_to(deviations, len(z))[:, None]
    noisy = z + deviations * np.random.default_rng(1).normal(size=z.shape)
    grams = np.eye(z.shape[1]) / deviations[..., None] ** 2
    return Likelihoods(grams[:, None].astype("f4"), (noisy / deviations**2)[:, None].astype("f4"))


def two_states(apart):
    return Mixture(np.array([[0.0], [apart]]), (), np.full(2, 0.5), *np.zeros((2, 1, 1)))


def fitted(likelihoods, mixture, names=("control", "treated")):
    sampling = Sampling.of(list(names), TREATED, np.arange(N) // 100)
    population = Population.fit(
        likelihoods, np.eye(len(mixture.known)), Structure(mixture, ()), None, sampling
    )
    findings = dict(zip(population.finding_names, population.findings(likelihoods, TREATED).T))
    return population.counted(findings, sampling), findings


def test_the_clearer_condition_does_not_outvote_the_other():
    bound = np.arange(N) % 10 < np.where(TREATED, 5, 2)
    population, _ = fitted(seen(2.5 * bound[:, None], np.where(TREATED, 1.8, 0.8)), two_states(2.0))
    shares, differences = population.comparison.shares, population.comparison.differences
    assert shares["condition"].tolist() == ["control"] * 2 + ["treated"] * 2
    assert (shares["particles"] == N // 2).all() and (shares["micrographs"] == 40).all()
    np.testing.assert_allclose(shares["share"], [0.8, 0.2, 0.5, 0.5], atol=0.025)
    assert population.states["share"][1] == pytest.approx(0.35, abs=0.015)
    assert population.states["free_energy_kt"][1] == pytest.approx(np.log(0.65 / 0.35), abs=0.07)
    assert differences["quantity"].tolist() == ["state_1", "state_2"]
    assert differences["difference_low"][1] < 0.3 < differences["difference_high"][1]
    assert differences["energy_low"][1] < -np.log(4) < differences["energy_high"][1]


def test_newton_steps_end_where_em_does():
    likelihoods = seen(1.8 * (np.arange(N) % 10 < 3)[:, None])
    (found,) = fit_conditions(likelihoods, two_states(1.4), Sampling.independent(N))
    slow = two_states(1.4).fitted(likelihoods, 400, free=False)
    np.testing.assert_allclose(found.weights, slow.weights, atol=0.005)
    np.testing.assert_allclose(found.points, slow.points, atol=0.02)


def test_a_spare_point_is_no_state():
    bound = np.arange(N) % 10 < np.where(TREATED, 9, 1)
    three = Mixture(np.array([[0.0], [1.6], [2.4]]), (), np.array([0.5, 0.25, 0.25]), *np.zeros((2, 1, 1)))
    population, _ = fitted(seen(2.0 * bound[:, None], np.where(TREATED, 1.3, 0.7)), three)
    np.testing.assert_allclose(population.states["share"], [0.5, 0.5], atol=0.02)
    three = Mixture(np.array([[0.0], [1.8], [3.6]]), (), np.full(3, 1 / 3), *np.zeros((2, 1, 1)))
    assert len(fitted(seen(1.8 * (np.arange(N) % 3)[:, None], 0.7), three)[0].states["share"]) == 3


@pytest.mark.parametrize("apart", [3.0, 30.0])
def test_a_state_that_one_condition_lacks_has_an_upper_limit(apart):
    bound = (np.arange(N) % 10 < 4) & (TREATED == 1)
    population, findings = fitted(seen(apart * bound[:, None]), two_states(apart))
    shares = population.comparison.shares
    assert shares["share_low"][1] < 1e-4 and 0 < shares["share_high"][1] < 0.012
    assert shares["share_low"][3] < 0.4 < shares["share_high"][3]
    assert (findings["state"][TREATED == 0] == 2).mean() < 0.002


def test_a_condition_that_is_all_junk_is_left_out():
    population, _ = fitted(seen(4.0 * (np.arange(N) % 2)[:, None]), two_states(4.0), ("a", "b", "junk"))
    assert set(population.comparison.shares["condition"]) == {"a", "b"}
    assert set(population.comparison.differences["condition"]) == {"b"}


def test_a_shift_along_a_motion_is_found_in_sds():
    z = np.random.default_rng(0).uniform(-3, 3, N) + TREATED
    line = Path(np.linspace(-5, 6, 8)[:, None], False, 30)
    mixture = Mixture(np.zeros((1, 1)), (line,), np.full((1, 30), 1 / 30), *np.zeros((2, 1, 1)))
    comparison = fitted(seen(z[:, None]), mixture, ("a", "b", "junk"))[0].comparison
    (quantity,), (low,), (high,) = (
        comparison.differences[k] for k in ("quantity", "difference_low", "difference_high")
    )
    assert quantity == "position_1" and low < 1 / 3.25**0.5 < high
    # The particles' own spread and their noise, over the SD of all.
    assert (high - low) / 2 == pytest.approx(1.96 * (4 * 4 / N / 3.25) ** 0.5, rel=0.25)
    own = comparison.landscapes["condition"] == "b"
    mean = comparison.landscapes["share"][own] @ comparison.landscapes["position_1"][own]
    assert mean == pytest.approx(0.5 / 3.25**0.5, abs=0.04)


def test_a_shift_round_a_circle_takes_the_short_way():
    angles = np.random.default_rng(0).vonmises(0, 1.5, N) + 2 * np.pi * 0.9 * TREATED
    steps = 2 * np.pi * np.arange(12) / 12
    ring = Path(6 * np.column_stack([np.cos(steps), np.sin(steps)]), True, 40)
    mixture = Mixture(np.zeros((1, 2)), (ring,), np.full((1, 40), 1 / 40), *np.zeros((2, 2, 2)))
    population, _ = fitted(seen(5.7 * np.column_stack([np.cos(angles), np.sin(angles)])), mixture)
    assert population.comparison.differences["difference"] == pytest.approx([-0.1], abs=0.012)
