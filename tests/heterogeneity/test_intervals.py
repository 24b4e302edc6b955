"""Intervals from influence values, over particles and over micrographs."""

import numpy as np
import pytest
from scipy.special import expit, logit

from aspire_ginv.heterogeneity.differences import difference_table, significant
from aspire_ginv.heterogeneity.intervals import Estimate, Sampling

N, EACH = 4000, 50
CONDITIONS, MICROGRAPHS = np.arange(N) * 2 // N, np.arange(N) // EACH


def counted_shares(in_state, sampling):
    """Each condition's share, where every particle's state is plain."""
    own = [in_state[rows, None].astype(float) for rows in sampling.rows()]
    return sampling.stacked([Estimate(x.mean(axis=0), (x - x.mean()) / len(x)) for x in own])


def test_the_variance_is_that_of_the_micrographs_sums():
    rng, sampling = np.random.default_rng(0), Sampling.of(["a", "b"], CONDITIONS, MICROGRAPHS)
    influence = rng.normal(size=(N, 2)) + rng.normal(size=(N // EACH, 2))[MICROGRAPHS] + CONDITIONS[:, None]
    variances = np.full(2, 3.0**2)
    for number in range(N // EACH):
        rows = number == MICROGRAPHS
        mean = influence[CONDITIONS[rows][0] == CONDITIONS].mean(axis=0)
        variances += (influence[rows] - mean).sum(axis=0) ** 2 / (1 - EACH / (N / 2))
    errors, freedoms = sampling.errors(np.vstack([influence, [3, 3]]))
    np.testing.assert_allclose(errors, variances**0.5)
    assert (freedoms > 20).all() and (freedoms < N // EACH).all()


def test_a_condition_with_few_micrographs_has_independent_particles():
    sampling = Sampling.of(["a", "b"], CONDITIONS, np.where(CONDITIONS, MICROGRAPHS, MICROGRAPHS % 9))
    assert sampling.cluster_counts().tolist() == [0, 40]
    influence = np.random.default_rng(0).normal(size=(N, 1))
    assert Sampling.independent(N).reach(influence) == pytest.approx(1.96 * np.linalg.norm(influence), 1e-3)


@pytest.mark.parametrize("micrographs", [10, 40])
def test_intervals_hold_where_ice_favours_a_state(micrographs):
    rng, codes = np.random.default_rng(0), np.arange(N) * 2 * micrographs // N
    true = expit(logit(0.3) + rng.normal(0, 0.6, 10**6)).mean()
    holding = []
    for _ in range(300):
        in_state = rng.random(N) < expit(logit(0.3) + rng.normal(0, 0.6, 2 * micrographs))[codes]
        for sampling in (Sampling.of(["a", "b"], CONDITIONS, own) for own in (codes, None)):
            shares = counted_shares(in_state, sampling)
            low, high = sampling.share_interval(shares)
            apart = sampling.interval(shares.combined(np.array([[-1, 1]])))
            holding.append([low[0] < true < high[0], apart[0][0] < 0 < apart[1][0]])
    over_micrographs, over_particles = np.reshape(holding, (-1, 2, 2)).mean(axis=0)
    assert (
        (over_micrographs > 0.92).all() and (over_micrographs < 0.98).all() and (over_particles < 0.8).all()
    )


def test_a_difference_has_its_energy_unless_a_state_may_be_absent():
    sampling = Sampling.of(["a", "b", "c"], np.arange(3000) // 1000, None)
    in_state = np.arange(3000) % 1000 < np.array([200, 500, 0])[sampling.conditions]
    table = difference_table(sampling, ["state_2"], counted_shares(in_state, sampling), are_shares=True)
    assert table["condition"].tolist() == ["b", "c"]
    np.testing.assert_allclose(table["difference"], [0.3, -0.2])
    assert table["difference_high"][0] == pytest.approx(0.3 + 1.96 * (0.41 / 1000) ** 0.5, 1e-3)
    assert table["energy_kt"][0] == pytest.approx(-np.log(4)) and np.isnan(table["energy_kt"][1])


def test_a_claim_allows_for_the_number_of_comparisons():
    assert significant([0.008]).all() and significant([0.008, 0.004]).tolist() == [False, True]
