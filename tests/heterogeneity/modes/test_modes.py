"""The modes' mathematics, each part against a closed form or a slow, obvious twin."""

import numpy as np
import pytest
from lumpy import error, views
from scipy.spatial.transform import Rotation
from scipy.stats import norm

from aspire_ginv.heterogeneity.forward import (
    MEAN,
    SHIFTS,
    STILL,
    Prior,
    SufficientStatistics,
    pose_columns,
    turning_blur,
)
from aspire_ginv.heterogeneity.modes import learning
from aspire_ginv.heterogeneity.modes.calibration import noise_variance
from aspire_ginv.heterogeneity.modes.denoising import denoise_modes
from aspire_ginv.heterogeneity.modes.folds import FoldModes, gaussian_features, state_features
from aspire_ginv.heterogeneity.modes.junk import ContrastClusters, JunkModel
from aspire_ginv.heterogeneity.modes.learning import Learner
from aspire_ginv.heterogeneity.modes.rare import scan
from aspire_ginv.heterogeneity.modes.sample import Sample
from aspire_ginv.heterogeneity.modes.seeking import (
    find_modes,
    find_modes_after_subtraction,
    first_sample,
    fit_rigid,
)
from aspire_ginv.heterogeneity.modes.significance import change_of_shape, standard_scores, validate_modes
from aspire_ginv.heterogeneity.modes.subtraction import _unexplained
from aspire_ginv.heterogeneity.thresholds import RARE_STATE_Z
from aspire_ginv.images.frame import Frame
from aspire_ginv.images.masking import Background
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.volumes.lattice import Lattice
from aspire_ginv.volumes.shrinking import local_gains, map_spectra, to_maps, wiener_gains
from aspire_ginv.volumes.window import Window

LATTICE = Lattice(16, 7)
SUPPORT, ALONE = LATTICE.ball(6, 2), np.eye(3, dtype="f4")[None]
PLACES = np.stack(np.meshgrid(*[LATTICE.axis] * 3, indexing="ij")[::-1], axis=-1)


def lump(*centre, width=2.0):
    return np.exp(-((PLACES - centre) ** 2).sum(axis=-1) / width).astype("f4")


def scaled(volume, energy):
    """So that an image of it has this energy, in noise variances."""
    return volume * np.float32(
        (energy / (np.abs(views(LATTICE, volume, 50).values) ** 2).sum(1).mean()) ** 0.5
    )


BODY = scaled(sum(lump(*place) for place in np.random.default_rng(1).uniform(-3, 3, (12, 3))), 300)
HINGE = scaled(lump(3, 1, 0) - lump(3, -1, 0), 4)


def sample_of(maps, coefficients, seed=0):
    """Images of `Σ coefficient × map`, in noise of variance 1."""
    n, rng = len(coefficients), np.random.default_rng(seed + 1)
    sections = views(LATTICE, 0 * BODY, n, seed)
    for volume, column in zip(maps, coefficients.T):
        sections.values += column[:, None] * views(LATTICE, volume, n, seed).values
    sections.values += rng.standard_normal((n, 2 * LATTICE.count), "f4").view("c8")
    prior = Prior.usual(n, np.where(np.arange(STILL) == MEAN, 0.01, 1e-4))
    return Sample(LATTICE, sections, np.zeros(n), np.arange(n), rng.permutation(n), prior, np.ones(n))


def beside_the_body(change, coefficients, seed=0):
    return sample_of([BODY, change], np.column_stack([np.ones(len(coefficients)), coefficients]), seed)


def folds_of(sample, mode):
    return FoldModes(
        sample, BODY, mode[..., None], SUPPORT, sample.normal_spectrum(np.arange(len(sample.ranks)))
    )


def alike(a, b):
    """The correlation of two maps, as images see them."""
    a, b = (views(LATTICE, volume, 60).values.view("f4").ravel() for volume in (a, b))
    return abs(a @ b) / np.linalg.norm(a) / np.linalg.norm(b)


def faint_cluster_in(statistics):
    return ContrastClusters.fit(statistics).may_be_noise(statistics)


def test_the_learner_finds_a_planted_mode_at_its_strength():
    sample = beside_the_body(HINGE, np.random.default_rng(0).normal(size=1500))
    learner = Learner(sample, 0.8 * BODY, SUPPORT, SUPPORT, Checkpoints())
    assert find_modes(learner, np.random.default_rng(0)) == 1
    assert alike(learner.modes[..., 0], HINGE) > 0.95 and alike(learner.mean, BODY) > 0.99
    assert learner.strengths[0] == pytest.approx(4, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["none", "inside", "outside", "none, with a focus"])
def test_what_a_subtraction_left_is_no_mode(change):
    rng, n = np.random.default_rng(0), 4000 if change == "outside" else 1000
    kept = scaled(sum(lump(*place) for place in rng.uniform([-4, -3, -3], [-1, 3, 3], (8, 3))), 300)
    rest, contrasts = scaled(lump(4, 2, 0) + lump(3, -2, 1), 100), rng.normal(1, 0.2, n)
    real = {"inside": lump(-3, 1, 0) - lump(-3, -1, 0), "outside": lump(3, 0, -3)}.get(change)
    sample = sample_of(
        [kept, rest, 0 * kept if real is None else scaled(real, 4)],
        np.column_stack([contrasts, contrasts - 1, rng.normal(size=n)]),
    )
    whole, shifts = views(LATTICE, kept + rest, n).values, rng.normal(0, 0.1, (n, 2))
    sample.sections.values += whole * (LATTICE.ramps(shifts) - 1)
    sample.prior.variances[SHIFTS] = 0.01
    learner, focus = Learner(sample, kept, SUPPORT, SUPPORT, Checkpoints()), SUPPORT * (PLACES[..., 0] < 3)
    count, remnants = find_modes_after_subtraction(
        learner, focus.astype("f4") if "focus" in change else None, rng
    )
    assert count == (real is not None) and remnants.size
    assert real is None or alike(learner.modes[..., 0], real) > 0.85


def test_a_mode_outside_that_is_much_weaker_than_the_remnants_is_one_of_them():
    rng, n = np.random.default_rng(0), 1000
    errors = rng.normal(size=(n, STILL))
    for strength, expected in ((0.4, 0), (2, 1)):
        values = np.column_stack([errors, 2**0.5 * errors[:, MEAN], rng.normal(0, strength**0.5, n)])
        sums = SufficientStatistics(np.tile(np.eye(STILL + 2), (n, 1, 1)), rng.normal(values))
        assert _unexplained(sums, Prior(np.zeros((n, STILL)), np.ones(STILL)), 0).shape == (2, expected)


@pytest.mark.parametrize("deviation", [0, 0.5])
def test_a_modes_excess_is_its_variance_in_an_image(deviation):
    sample, rows = (
        beside_the_body(HINGE, np.random.default_rng(0).normal(0, deviation, 2000)),
        np.arange(2000),
    )
    normal = sample.normal_spectrum(rows)
    test = validate_modes(BODY, HINGE[..., None], normal, sample, rows, np.random.default_rng(0))
    assert test.significant[0] == (deviation > 0) and test.background[0] < 0.1
    if deviation:  # less what it shares with the still columns, and with itself at other poses
        assert 0.4 < test.excess[0] / (4 * deviation**2) < 1.05
    else:
        assert abs(test.excess[0]) < 3 * test.error[0]
        assert test.error[0] == pytest.approx((2.5 / 2000) ** 0.5, rel=0.2)


def test_what_lies_in_the_image_at_another_pose_is_background():
    sample, rng = beside_the_body(HINGE, np.zeros(2000)), np.random.default_rng(0)
    sample.sections.values += 1.5 * rng.normal(size=(2000, 1)) * views(LATTICE, HINGE, 2000, 7).values
    test = validate_modes(
        BODY, HINGE[..., None], sample.normal_spectrum(np.arange(2000)), sample, np.arange(2000), rng
    )
    assert test.is_background[0] and not test.significant[0]


def test_scores_are_overlaps_given_the_modes_before():
    rng = np.random.default_rng(0)
    slices, values = rng.normal(size=(9, 4)), rng.normal(size=9)
    found = standard_scores(SufficientStatistics((slices.T @ slices)[None], (values @ slices)[None]), 2)[0]

    def score(column, given):
        weighed = np.linalg.solve(np.eye(9) + slices[:, :given] @ slices[:, :given].T, slices[:, column])
        return weighed @ values / np.sqrt(weighed @ slices[:, column])

    np.testing.assert_allclose(
        found, [score(*pair) for pair in ((0, 0), (1, 1), (2, 0), (3, 1), (2, 2), (3, 2))]
    )


def test_a_filtered_or_moved_mean_is_no_change_of_shape():
    gains = np.cos(LATTICE.shells)[..., None].astype("f4")
    still = to_maps(map_spectra(np.stack([BODY, pose_columns(LATTICE, BODY)[..., 4]], axis=-1)) * gains)
    modes = np.concatenate([still, HINGE[..., None]], axis=-1)
    left = change_of_shape(LATTICE, BODY, modes, np.ones((16, 16, 9, 1), "f4"))
    seen = (LATTICE.shells <= LATTICE.radius)[..., None]
    kept = np.linalg.norm((map_spectra(left) * seen).reshape(-1, 3), axis=0)
    kept /= np.linalg.norm((map_spectra(modes) * seen).reshape(-1, 3), axis=0)
    assert kept[:2].max() < 0.02 and kept[2] > 0.8


def test_the_turning_blur_is_the_mean_of_small_turns():
    centre, angle = np.array([2.0, 1, 0]), 0.05
    turned = [
        lump(*Rotation.from_rotvec(axis * angle).apply(centre), width=5)
        for axis in np.r_[np.eye(3), -np.eye(3)]
    ]
    expected = (np.sum(turned, axis=0) - 6 * lump(*centre, width=5)) / angle**2
    assert error(turning_blur(LATTICE, lump(*centre, width=5)), expected) < 0.02


def test_the_filters_are_wieners():
    seen = np.random.default_rng(0).uniform(0.5, 2, (16, 16, 9, 1)).astype("f4")
    gains, inside = wiener_gains(LATTICE, 3 + 2 / seen, 2 / seen, seen), LATTICE.shells <= 7
    np.testing.assert_allclose(gains[inside], (3 / (3 + 2 / seen))[inside], rtol=1e-4)
    assert not gains[~inside].any()
    ones = np.ones((16, 16, 16, 1), "f4")
    assert local_gains(LATTICE, 5 * ones, 2 * ones, ones[..., 0])[8, 8, 8] == pytest.approx(3 / 5)


def test_a_weak_mode_borrows_its_shape_from_a_strong_one():
    rng, normal = np.random.default_rng(0), np.ones((16, 16, 9, 1), "f4")
    true = HINGE[..., None] / HINGE.max() * np.array([1, 0.15], "f4")
    noise, other = (
        map_spectra(rng.normal(0, 0.08, (16, 16, 16, 4)).astype("f4"))
        .reshape(16, 16, 9, 2, 2)
        .transpose(3, 0, 1, 2, 4)
    )
    spectra = map_spectra(true) + noise
    together = denoise_modes(LATTICE, spectra, other, normal, SUPPORT)[..., 1]
    alone = denoise_modes(LATTICE, spectra[..., 1:], other[..., 1:], normal, SUPPORT)[..., 0]
    assert error(together, true[..., 1]) < 0.7 * error(alone, true[..., 1])


def statistics_of(contrasts, deviation, rng):
    noisy = contrasts[:, None] + rng.normal(0, deviation, (len(contrasts), 2))
    return np.column_stack([noisy, np.full((len(noisy), 2), deviation**2), rng.normal(6, 0.05, len(noisy))])


@pytest.mark.parametrize("pace", [learning._MEAN_PACE, 1])
def test_the_mean_settles_where_views_are_crowded_and_whole_steps_would_swing(monkeypatch, pace):
    monkeypatch.setattr(learning, "_MEAN_PACE", pace)
    sample, rng = sample_of([0 * BODY], np.ones((1000, 1))), np.random.default_rng(0)
    angles_deg = rng.normal([0, 90, 0], [8, 8, 1000], (850, 3))
    sample.sections.poses[:850] = Rotation.from_euler("ZYZ", angles_deg, degrees=True).inv().as_matrix()
    sample.sections.values += LATTICE.project(LATTICE.transform(BODY[..., None]), sample.sections.poses)
    support = LATTICE.ball(7, 1.5)
    learner = Learner(sample, BODY.copy(), support, support, Checkpoints())
    fit_rigid(learner)
    learner.add_modes(1, rng)
    for _ in range(12):
        before = learner.mean.copy()
        learner.step()
    assert (error(learner.mean, before) < 0.005) == (pace < 1)


def test_the_junk_mixture_gives_bayes_probabilities():
    rng = np.random.default_rng(0)
    real = rng.random(20_000) > 0.1
    statistics = statistics_of(real * 1.0, 0.2, rng)
    model = JunkModel.fit(statistics)
    np.testing.assert_allclose(model.junk_shares, 0.1, atol=0.01)
    deviation, share = (0.04 + model.spreads[0]) ** 0.5, model.junk_shares[0]
    there, absent = (norm.pdf(statistics[:, 0], centre, deviation) for centre in (model.centres[0], 0))
    expected = (1 - share) * there / ((1 - share) * there + share * absent)
    np.testing.assert_allclose(model._presence(statistics)[:, 0], expected, atol=1e-9)
    assert (model.is_junk(statistics) == real).mean() < 0.02


def test_a_cluster_as_faint_as_a_search_makes_of_noise_is_junk():
    rng = np.random.default_rng(0)
    real = rng.random(3000) < 0.4
    statistics = statistics_of(np.where(real, 1.3, 0.8), 0.13, rng)
    assert faint_cluster_in(statistics)
    unit = 0.13 ** (clusters := ContrastClusters.fit(statistics)).in_sds
    np.testing.assert_allclose(clusters[:4], [0.8 / unit, 1.3 / unit, (0.13 / unit) ** 2, 0.6], rtol=0.1)
    assert (JunkModel.fit(statistics, True).is_junk(statistics) == real).mean() < 0.05
    shoulder = statistics_of(np.where(rng.random(3000) < 0.12, 0.55, rng.uniform(0.85, 1.25, 3000)), 0.1, rng)
    assert faint_cluster_in(shoulder)
    for contrasts, deviation in ((np.where(real, 1.3, 0.8), 0.05), (rng.uniform(0.4, 1.6, 3000), 0.13)):
        statistics = statistics_of(contrasts, deviation, rng)
        assert not faint_cluster_in(statistics)


def test_junk_that_gathers_in_weak_views_is_parted_off_in_noise_sds():
    rng = np.random.default_rng(0)
    real = rng.random(2500) < 0.4
    strengths = np.where(real, rng.normal(8, 0.4, 2500), rng.uniform(4.5, 8, 2500))
    statistics = statistics_of(np.where(real, 1.2, 5.7 / strengths), 0.1, rng)
    statistics[:, 2] = strengths**-2
    assert faint_cluster_in(statistics) and ContrastClusters.fit(statistics).in_sds
    assert (JunkModel.fit(statistics, True).is_junk(statistics) == real).mean() < 0.05


@pytest.mark.parametrize("cause", ["junk", "empty", "defocus"])
def test_a_faint_copy_of_the_whole_map_is_junk_unless_the_ctf_made_it_faint(cause):
    faint = np.random.default_rng(0).random(1000) < 0.6
    gains = np.where(faint, -0.01 if cause == "empty" else 0.55, 1.0).astype("f4")[:, None]
    sample = sample_of([0.6 * BODY], gains)
    if cause == "defocus":
        sample.sections.transfer *= gains
    learner = Learner(sample, 0.5 * BODY, SUPPORT, SUPPORT, Checkpoints())
    assert find_modes(learner, np.random.default_rng(0)) == 0 and faint_cluster_in(learner.statistics)
    assert ((sample.weights < 0.5) == (faint & (cause != "defocus"))).mean() > 0.95


def test_a_faint_cluster_that_lacks_a_part_is_a_state():
    part = BODY * (PLACES[..., 0] > -1)
    lacking = np.random.default_rng(0).random(1500) < 0.4
    sample = sample_of([0.6 * BODY, -0.6 * part], np.column_stack([np.ones(1500), lacking]))
    learner = Learner(sample, 0.6 * (BODY - 0.4 * part), SUPPORT, SUPPORT, Checkpoints())
    assert find_modes(learner, np.random.default_rng(0)) >= 1
    assert faint_cluster_in(learner.statistics) and sample.weights[lacking].mean() > 0.9


def test_a_folds_mode_owes_nothing_to_that_fold():
    coefficients, other = np.random.default_rng(0).normal(size=1200), scaled(lump(-2, 0, 3), 4)
    sample = beside_the_body(2 * HINGE, coefficients)
    sample.sections.values += (coefficients * (sample.ranks % 4 == 0))[:, None] * views(
        LATTICE, 3 * other, 1200
    ).values
    modes = folds_of(sample, 2 * HINGE).refitted(gaussian_features(1))[..., 0]
    amounts = np.abs(np.tensordot(modes, other, 3))
    assert amounts[0] < 0.3 * amounts[1:].min() and alike(modes[0], HINGE) > 0.9


def test_the_states_features_are_posterior_moments():
    points, shares, roots = np.array([[0.0, 1], [2, -1]]), np.array([0.7, 0.3]), np.array([[0.5, 0.5]])
    gram, overlap = np.array([[2, 0.3], [0.3, 1]]), np.array([1.0, 0.2])
    first, second = state_features(points, shares, roots).expect(
        SufficientStatistics(gram[None], overlap[None])
    )
    state, u = (part.ravel() for part in np.meshgrid([0, 1], np.linspace(-7, 7, 400)))
    z, features = points[state] + u[:, None] * roots, np.column_stack([np.eye(2)[state] - shares, u])
    weights = shares[state] * norm.pdf(u) * np.exp(z @ overlap - ((z @ gram) * z).sum(axis=1) / 2)
    weights /= weights.sum()
    np.testing.assert_allclose(first[0], weights @ features, atol=1e-6)
    np.testing.assert_allclose(second[0], (features.T * weights) @ features, atol=1e-6)


def test_the_noise_variance_is_measured_beside_a_motion():
    sample = beside_the_body(HINGE, np.random.default_rng(0).normal(size=3000))
    assert noise_variance(folds_of(sample, HINGE), np.arange(3000)) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("kind", ["missing", "extra", "none"])
def test_the_scan_finds_a_rare_change(kind):
    change = -BODY * lump(2, 2, 0, width=6) if kind == "missing" else lump(0, 4, 2, width=1.5)
    change, has = scaled(change, 25), (np.arange(3000) % 40 == 0) * (kind != "none")
    find = scan(folds_of(beside_the_body(change, has), 0 * HINGE), np.arange(3000), Checkpoints())
    assert (find.significance > RARE_STATE_Z) == (kind != "none")
    assert kind == "none" or (alike(find.template, change) > 0.6 and (find.template * change).sum() > 0)


def test_segments_of_a_filament_share_a_fold_but_each_counts_as_a_particle():
    window = Window(Frame(LATTICE.size, 1, 1), LATTICE, LATTICE.size, Background(LATTICE.size / 2, 0), False)
    sections, rows, rng = views(LATTICE, BODY, 240), np.arange(240), np.random.default_rng(0)
    sections.values += rng.standard_normal(sections.values.shape, np.float32)
    sample = first_sample(window, sections, rows // 2, rows // 20, False, rng)[0]
    filaments = [set(own // 20) for _, own in sample.tasks(rows, 4)]
    assert list(map(len, filaments)) == [3] * 4 and sample.once_each(rows).tolist() == rows[::2].tolist()
