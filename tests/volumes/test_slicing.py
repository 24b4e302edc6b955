"""The compiled loops in 3D, each against a slow, obvious twin."""

import numpy as np
import pytest
from lumpy import error, lumps, views
from scipy.spatial.transform import Rotation

from aspire_ginv.heterogeneity.forward import (
    MEAN,
    MODES,
    SHIFTS,
    STILL,
    TURNS,
    Columns,
    Gradient,
    Prior,
    SufficientStatistics,
    infer,
    integrate_still,
    marginal,
    residuals,
)
from aspire_ginv.heterogeneity.modes.refinement import refine_poses
from aspire_ginv.io.inputs.poses import euler_degrees, pose_matrices
from aspire_ginv.io.inputs.symmetry import point_group
from aspire_ginv.poses.annealing import carry_on
from aspire_ginv.poses.matching import Matcher, ShiftSearch, hemisphere
from aspire_ginv.poses.placing import Placer
from aspire_ginv.poses.sampling import PoseSampling
from aspire_ginv.volumes.lattice import Lattice
from aspire_ginv.volumes.reconstruction import Backprojector
from aspire_ginv.volumes.rotations import random_rotations, rotation_matrices
from aspire_ginv.volumes.sections import Sections, by_direction
from aspire_ginv.volumes.symmetry import symmetrise


def direct_slices(lattice, volume, poses):
    z, y, x = (axis.ravel() for axis in np.meshgrid(*[lattice.axis] * 3, indexing="ij"))
    places = np.column_stack([x, y, z])
    return np.array(
        [
            volume.ravel() @ np.exp(-2j * np.pi * places @ pose.T @ lattice.points / lattice.size)
            for pose in poses
        ]
    )


@pytest.mark.parametrize("size", [17, 20])
def test_a_slice_is_the_fourier_transform_on_a_plane(size):
    lattice = Lattice(size, (size - 1) // 2)
    volume = lumps(lattice)
    found = views(lattice, volume, 4)
    assert error(found.values, direct_slices(lattice, volume, found.poses)) < 0.02
    along_z = lattice.project(lattice.transform(volume[..., None]), np.eye(3)[None])
    assert error(along_z, direct_slices(lattice, volume, np.eye(3)[None])) < 0.05
    assert np.corrcoef(lattice.draw(along_z).ravel(), volume.sum(axis=0).ravel())[0, 1] > 0.999


def test_neighbours_by_direction_cut_nearly_the_same_plane():
    poses = random_rotations(np.random.default_rng(0), 4000)
    order = by_direction(poses)
    assert sorted(order) == list(range(4000))
    for gap, most_deg in ((1, 3), (40, 20)):  # even spacing would give 2.3° and 14°
        cosines = np.abs((poses[order[gap:], 2] * poses[order[:-gap], 2]).sum(axis=1))
        assert np.degrees(np.arccos(np.median(cosines))) < most_deg


@pytest.mark.parametrize("modes", [2, 7, 15])
def test_the_compiled_loops_give_the_posterior_and_the_gradient(modes):
    lattice, rng, n, count = Lattice(14, 6), np.random.default_rng(0), 5, STILL + modes
    maps = np.stack([lumps(lattice, seed) / 30 for seed in range(modes + 1)], axis=-1)
    columns = Columns(lattice, maps[..., 0], maps[..., 1:])
    sections = views(lattice, lumps(lattice, 19) / 30, n)
    sections.transfer[:] = rng.uniform(0, 1, sections.transfer.shape)
    prior = Prior(rng.normal(size=(n, STILL)), rng.uniform(0.1, 2, STILL))
    evidence, kept = columns.slices(sections)
    (grams, overlaps), (means, covariances) = evidence, infer(evidence, prior)

    def real_slices(volume):
        return (
            sections.transfer * lattice.project(lattice.transform(volume[..., None]), sections.poses)
        ).view("f4")

    slices = np.stack([real_slices(columns.maps[..., c]) for c in range(count)], axis=-1).astype(float)
    values = sections.values.view("f4")
    assert error(grams, slices.swapaxes(1, 2) @ slices) < 1e-5
    assert error(overlaps, np.einsum("ipc,ip->ic", slices, values)) < 1e-5
    centres, variances = np.pad(prior.centres, ((0, 0), (0, modes))), np.r_[prior.variances, np.ones(modes)]
    expected = np.linalg.inv(grams + np.diag(1 / variances))
    assert error(covariances, expected) < 1e-5
    assert error(means, np.einsum("iab,ib->ia", expected, overlaps + centres / variances)) < 1e-4
    explained = values - residuals(sections, kept, means).view("f4")
    assert error(explained, np.einsum("ipc,ic->ip", slices, means)) < 1e-5

    gradient, probe = Gradient(lattice, modes + 1), lumps(lattice, 20)
    moments = covariances + means[:, :, None] * means[:, None]
    gradient.add(sections, kept, means[:, MEAN:], moments[:, :, MEAN:])
    pull = values[:, :, None] * means[:, None] - slices @ moments
    along_probe = np.einsum("ip,ipc->c", real_slices(probe), pull)[MEAN:]
    assert error(np.tensordot(probe, gradient.maps(), 3), along_probe) < 1e-3

    gram, overlap = marginal(evidence, prior)
    assert error(np.linalg.solve(gram + np.eye(modes), overlap[..., None])[..., 0], means[:, MODES]) < 1e-3


def test_alternative_columns_each_get_their_own_schur_complement():
    rng = np.random.default_rng(0)
    still, own, values = rng.normal(size=(20, STILL)), rng.normal(size=(3, 20, 2)), rng.normal(size=20)
    prior = Prior(rng.normal(size=(1, STILL)), rng.uniform(0.1, 2, STILL))
    found = integrate_still(
        SufficientStatistics((own.swapaxes(1, 2) @ own)[None], (values @ own)[None]),
        (own.swapaxes(1, 2) @ still)[None],
        SufficientStatistics((still.T @ still)[None].astype("f4"), (values @ still)[None].astype("f4")),
        prior,
    )
    whitened = np.linalg.solve(np.eye(20) + still * prior.variances @ still.T, own)
    assert error(found.grams[0], own.swapaxes(1, 2) @ whitened) < 1e-4
    assert error(found.overlaps[0], (values - still @ prior.centres[0]) @ whitened) < 1e-4


def test_a_step_of_refinement_undoes_a_small_error_of_pose():
    lattice, rng = Lattice(24, 8), np.random.default_rng(0)
    volume = lumps(lattice)
    true, moves = views(lattice, volume, 20), rng.normal(0, 0.15, (20, 2))
    wrong = true.posed(true.poses @ rotation_matrices(rng.normal(0, 0.04, (20, 3))))
    wrong.values = true.values * lattice.ramps(moves)
    before, variances = error(wrong.poses, true.poses), np.zeros(STILL)
    variances[TURNS] = variances[SHIFTS] = 1
    columns, prior = Columns(lattice, volume, 0 * volume[..., None]), Prior.usual(20, variances)
    coefficients = infer(columns.sufficient_statistics(wrong), prior).means
    assert error(refine_poses(lattice, wrong, coefficients, prior.centres), -moves) < 0.2
    assert error(wrong.poses, true.poses) < 0.2 * before


@pytest.mark.parametrize("size", [17, 20])
def test_reconstruction_undoes_projection(size):
    lattice = Lattice(size, (size - 1) // 2)
    volume = lumps(lattice)
    found = Backprojector(lattice).backproject(views(lattice, volume, 1500)).solve()
    assert error(found - found.mean(), volume - volume.mean()) < 0.1


@pytest.mark.parametrize("name", ["C3", "D2", "I"])
def test_symmetrising_averages_the_turned_maps(name):
    lattice, group = Lattice(24, 11), point_group(name).astype("f4")
    assert error(symmetrise(lattice, lumps(lattice), group), lumps(lattice, 0, name) / len(group)) < 0.04


@pytest.mark.parametrize("name", ["C4", "D2", "Txyz", "O"])
def test_swapping_axes_symmetrises_as_interpolation_does(name):
    lattice, group = Lattice(24, 11), point_group(name).astype("f4")
    sampling = PoseSampling(lattice, lattice.ball(9, 2), group, np.ones(1), ShiftSearch(lattice, 1), 1)
    assert error(sampling._symmetrise(lumps(lattice)), lumps(lattice, 0, name) / len(group)) < 1e-3


def test_matching_gives_the_likelihood_and_the_pose_of_a_brute_search():
    lattice = Lattice(22, 10)
    volume, ones = lumps(lattice), np.ones(lattice.count, "f4")
    images = views(lattice, volume, 12)
    matcher = Matcher(lattice, volume, hemisphere(400), 20, ones)
    scores, metric = matcher.score(images)
    poses = matcher.orient(metric, np.arange(12), scores.argmax(axis=1))
    assert np.degrees(Rotation.from_matrix(poses @ images.poses.swapaxes(1, 2)).magnitude()).max() < 8
    spins = Rotation.from_euler("z", np.arange(0, 360, 2)[:, None], degrees=True).as_matrix()
    brute = np.empty((12, 6))
    for k in range(6):
        turned = matcher.view(np.concatenate([spins, spins @ np.diag([1, -1, -1])]) @ matcher.poses[70 * k])
        brute[:, k] = ((images.values @ turned.conj().T).real - (np.abs(turned) ** 2).sum(axis=1) / 2).max(
            axis=1
        )
    # The box's corners, which hold only the level of the background, add the same to every pose's.
    assert error(np.diff(scores[:, ::70]), np.diff(brute)) < 0.05

    moves = np.random.default_rng(0).uniform(-2, 2, (12, 2))
    moved = Sections(images.values * lattice.ramps(moves), images.transfer, poses)
    assert np.abs(ShiftSearch(lattice, 2.5).best(moved, images.values, 2) + moves).max() < 0.3


def test_euler_angles_are_relions_and_survive_the_poles():
    angles = np.array([[10, 20, 30], [-170, 130, 100], [40, 0, 25], [40, 180, 25]], float)
    poses = pose_matrices(angles)
    np.testing.assert_allclose(
        poses, Rotation.from_euler("ZYZ", angles, degrees=True).inv().as_matrix(), atol=1e-6
    )
    np.testing.assert_allclose(pose_matrices(euler_degrees(poses)), poses, atol=1e-5)


def test_a_rough_map_is_carried_on_to_the_right_one():
    lattice, rng = Lattice(18, 8), np.random.default_rng(0)
    volume, group = lumps(lattice), point_group("C1").astype("f4")
    images = views(lattice, volume, 400)
    images.values += rng.normal(size=(*images.values.shape, 2)) @ [1, 1j]
    sampling = PoseSampling(
        lattice, lattice.ball(7, 2), group, np.ones(lattice.count), ShiftSearch(lattice, 1), 0.3
    )
    rough = 0.6 * volume + 0.4 * lumps(lattice, seed=1)
    found = carry_on(sampling, images, rough, rng)

    def misfit(candidate):
        placing = Placer(sampling, candidate, 400).place(images)
        seen = lattice.project(lattice.transform(candidate[..., None]), placing.poses)
        return error(seen, sampling.shifted(images, placing.shifts).values)

    assert misfit(found) < 1.1 * misfit(volume) < 0.8 * misfit(rough)
