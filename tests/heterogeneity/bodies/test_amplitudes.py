"""The likelihood of a joint's amplitudes, and the population that is fitted to those."""

import numpy as np
import pytest
from blobs import blob_centres, blob_map, random_poses
from scipy.stats import multivariate_normal

from aspire_ginv.heterogeneity.bodies import population
from aspire_ginv.heterogeneity.bodies.latents import list_latents
from aspire_ginv.heterogeneity.bodies.moves import follow_twists
from aspire_ginv.heterogeneity.bodies.scanning import (
    CONTRAST_VARIANCE,
    LOOSE,
    scan_joint,
    tried_amplitudes,
)
from aspire_ginv.heterogeneity.bodies.skeleton import Joint
from aspire_ginv.heterogeneity.bodies.views import viewed_grid, views
from aspire_ginv.heterogeneity.forward import Columns
from aspire_ginv.volumes.lattice import Lattice
from aspire_ginv.volumes.sections import Sections

LATTICE = Lattice(16, 5)
JOINT = Joint(1, np.array([0.1, 0, 0.2, 0, 0.5, 0]), np.array([0, 0.02, 0, 0.1, 0, 0]), 3.0, False)
STILL = np.tile(np.eye(4), (3, 1, 1))


def seen(volume, poses, moves):
    transfer = np.full((len(poses), LATTICE.count), 0.1)
    return views(LATTICE, viewed_grid(LATTICE, volume), (poses @ moves[:, :3])[:, None], transfer)[:, 0]


def still_slices(volume, sections):
    return Columns(LATTICE, volume, np.zeros((*volume.shape, 0), "f4")).slices(sections)


def test_the_still_columns_are_the_derivatives_of_a_view_in_a_twist():
    volume, poses = blob_map(blob_centres(), 16, 0.08), random_poses(3)
    sections = Sections(np.zeros((3, LATTICE.count), "c8"), np.full((3, LATTICE.count), 0.1, "f4"), poses)
    errors = still_slices(volume, sections)[1].swapaxes(1, 2).copy().view("c8")
    for k, step in enumerate(0.1 * np.eye(6)):
        ahead, behind = (seen(volume, poses, STILL @ follow_twists(sign * step)) for sign in (1, -1))
        assert np.linalg.norm((ahead - behind) / 0.2 - errors[:, k]) < 0.15 * np.linalg.norm(errors[:, k])


def test_a_scan_is_the_gaussian_likelihood_with_contrast_and_pose_integrated_out():
    rng, poses, present = np.random.default_rng(0), random_poses(3), np.array([0.5, -1, 0])
    part, rest = (blob_map(blob_centres(4, seed), 16, 0.07) for seed in (0, 1))
    others, noise = seen(rest, poses, STILL), rng.standard_normal((3, 2 * LATTICE.count), np.float32)
    images = others + seen(part, poses, STILL) + noise.view(np.complex64)
    sections = Sections(images, np.full(images.shape, 0.1, "f4"), poses)
    still = still_slices(part + rest, sections)
    grid = viewed_grid(LATTICE, part)
    found = scan_joint(LATTICE, JOINT, grid, sections, others, still, (STILL, STILL), present).loose
    expected = np.empty(found.shape)
    for g, amplitude in enumerate(tried_amplitudes(JOINT)):
        models = (others + seen(part, poses, STILL @ follow_twists(amplitude * JOINT.twist))).view(np.float32)
        for i, slopes in enumerate(still[1][..., : len(LOOSE)].swapaxes(1, 2).astype(float)):
            model = models[i] + (amplitude - present[i]) * JOINT.drift @ slopes[:6]
            covariance = (
                np.eye(len(model)) + CONTRAST_VARIANCE * np.outer(model, model) + slopes.T * LOOSE @ slopes
            )
            expected[i, g] = multivariate_normal(model, covariance).logpdf(images[i].view(np.float32))
    assert np.ptp(expected, axis=1).min() > 5
    np.testing.assert_allclose(found - found[:, :1], expected - expected[:, :1], atol=0.02)


@pytest.mark.parametrize("error", [0.3, 1.0])
def test_the_spread_is_the_populations_and_not_the_estimates(error):
    rng, joint = np.random.default_rng(0), JOINT._replace(reach=5.0)
    true = rng.normal(0.5, 1, 4000)
    likeliest = true + error * rng.standard_normal(4000)
    logs = -0.5 * ((likeliest[:, None] - tried_amplitudes(joint)) / error) ** 2 @ population.to_fine(joint)
    shares = population.amplitude_shares(logs)
    means = population.posterior_amplitudes(joint, logs, shares)
    assert population.spread_of(joint, shares) == pytest.approx(1, abs=0.04)
    assert (means - true).std() == pytest.approx(error / np.hypot(1, error), rel=0.03)
    assert population.from_mean_place(joint, shares, means).mean() == pytest.approx(0, abs=0.02)


def test_a_closed_joints_mean_and_spread_are_taken_on_the_circle():
    joint = JOINT._replace(reach=180.0, closed=True)
    amplitudes = population.fine_amplitudes(joint)
    ends = (np.abs(amplitudes) > 150) / (np.abs(amplitudes) > 150).sum()
    assert abs(population.mean_amplitudes(joint, ends)) == pytest.approx(180)
    assert population.spread_of(joint, ends) == pytest.approx(60 / 12**0.5, rel=1e-3)


def test_states_count_apart_only_if_no_position_predicts_them():
    position, other = np.random.default_rng(0).standard_normal((2, 2000))
    for states, names in ((position > 0, []), (other > 0, ["state"]), (np.ones(2000), [])):
        assert [latent.name for latent in list_latents([position], [False], states)] == ["position_1", *names]
