"""A mixture's weights, against EM that is run to its end."""

import numpy as np
import pytest
from scipy.stats import norm

from aspire_ginv.heterogeneity.thresholds import recorded_thresholds
from aspire_ginv.heterogeneity.weights import fit_weights


@pytest.mark.parametrize(("components", "dtype"), [(9, "f8"), (600, "f4")])
def test_the_weights_are_where_em_ends(components, dtype):
    values = np.random.default_rng(0).normal(size=(300, 1)) * 1.5
    table, weights = norm.pdf(values, np.linspace(-3, 3, components)), np.full(components, 1 / components)
    for _ in range(3000):
        weights *= (1 / (table @ weights)) @ table / 300
    found, log_likelihood = fit_weights(table.astype(dtype))
    assert log_likelihood == pytest.approx(np.log(table @ weights).sum(), abs=0.1)
    assert log_likelihood == pytest.approx(np.log(table @ found).sum(), abs=1e-3)


def test_counts_choose_a_subset():
    table = np.eye(3)[[0, 0, 1, 1, 2]]
    np.testing.assert_allclose(fit_weights(table, np.array([1, 2, 1, 0, 0]))[0], [0.75, 0.25, 0], atol=1e-6)


def test_the_thresholds_are_recorded_as_numbers():
    recorded = recorded_thresholds()
    assert recorded["min_state_particles"] == 15 and {type(value) for value in recorded.values()} == {float}
