import numpy as np

from aspire_ginv.heterogeneity.flex.projection import RIGID, WIDTH
from aspire_ginv.heterogeneity.flex.significance import count_fields, held_out_scores
from aspire_ginv.heterogeneity.forward import SufficientStatistics


def scores(true_sds, n=2000, noise=1.0):
    """The first fields have these SDs, and the others none. The columns overlap."""
    rng = np.random.default_rng(0)
    columns = 0.2 * (rng.normal(size=(n, 40, WIDTH)) + 0.5 * rng.normal(size=(n, 40, 1)))
    sds = np.r_[np.ones(RIGID), true_sds, np.zeros(WIDTH - RIGID - len(true_sds))]
    coefficients = rng.normal(size=(n, WIDTH)) * sds + np.eye(WIDTH)[0]
    images = columns @ coefficients[..., None] + noise * rng.normal(size=(n, 40, 1))
    statistics = SufficientStatistics(
        columns.swapaxes(1, 2) @ columns, (columns.swapaxes(1, 2) @ images)[..., 0]
    )
    return held_out_scores(statistics, np.ones(WIDTH))


def test_only_the_fields_that_vary_hold():
    owners = np.arange(2000)
    assert [count_fields(scores([1] * k), owners, 10) for k in (0, 1, 4)] == [0, 1, 4]
    assert count_fields(scores([], noise=1.1), owners, 10) == 0


def test_a_weak_field_needs_a_mode_to_match_it():
    assert [count_fields(scores([2, 0.9]), np.arange(2000), modes) for modes in (1, 2)] == [1, 2]


def test_copies_of_a_particle_add_no_certainty():
    few = scores([1], n=40)
    assert count_fields(np.tile(few, (1, 50, 1)), np.arange(2000), 1) > 0
    assert count_fields(np.tile(few, (1, 50, 1)), np.tile(np.arange(40), 50), 1) == 0
