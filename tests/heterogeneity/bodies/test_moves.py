"""Twists, screws and moved maps, against closed forms and SciPy."""

import numpy as np
import pytest
from blobs import blob_centres, blob_map, likeness, random_poses
from scipy.linalg import expm
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation

from aspire_ginv.heterogeneity.bodies.assembly import mover_of
from aspire_ginv.heterogeneity.bodies.moves import (
    as_moves,
    displacement_metric,
    follow_twists,
    twist_path,
    twists_of,
)
from aspire_ginv.heterogeneity.bodies.outline import Voxels
from aspire_ginv.heterogeneity.bodies.registration import improve_moves, pull_back
from aspire_ginv.heterogeneity.bodies.rigidity import assess_rigidity
from aspire_ginv.heterogeneity.bodies.screws import Screw
from aspire_ginv.heterogeneity.bodies.segmentation import Partition, Segmenter
from aspire_ginv.heterogeneity.bodies.series import Series
from aspire_ginv.heterogeneity.bodies.skeleton import Joint, Skeleton
from aspire_ginv.heterogeneity.bodies.views import in_frame_of, moved_poses, viewed_grid, views
from aspire_ginv.runtime.records import as_arrays, from_arrays
from aspire_ginv.volumes.lattice import Lattice
from aspire_ginv.volumes.sections import Sections

TWISTS = np.random.default_rng(0).uniform(-1.5, 1.5, (5, 6)) * np.array([0, 1e-6, 0.1, 1, 1])[:, None]


def exponential(twist):
    x, y, z, *slide = twist
    return expm(np.vstack([np.column_stack([[[0, -z, y], [z, 0, -x], [-y, x, 0]], slide]), np.zeros(4)]))


def moved(points, move):
    return points @ move[:3, :3].T + move[:3, 3]


def test_a_move_is_the_exponential_of_its_twist():
    np.testing.assert_allclose(follow_twists(TWISTS), [exponential(twist) for twist in TWISTS], atol=1e-9)
    np.testing.assert_allclose(twists_of(follow_twists(TWISTS)), TWISTS, atol=1e-9)


def test_a_path_of_twists_goes_past_a_half_turn():
    twists = np.linspace(-5, 5, 11)[:, None] * [0, 0.6, 0.8, 1, 2, 3]
    np.testing.assert_allclose(twist_path(follow_twists(twists), np.full(11, 1 / 11)), twists, atol=1e-9)


def test_a_screw_makes_its_twists_move():
    points, near, voxel = blob_centres() * 20, np.array([3.0, -1, 2]), 2.5
    for twist in (TWISTS[3], TWISTS[4], np.r_[0, 0, 0, 1, -2, 2]):
        screw = Screw.of(twist, near, voxel)
        turn = Rotation.from_rotvec(screw.axis * screw.turn_deg, degrees=True)
        found = turn.apply(points * voxel - screw.point) + screw.point + screw.shift * screw.axis
        np.testing.assert_allclose(found, moved(points, exponential(twist)) * voxel, atol=1e-9)
        assert (screw.point - near * voxel) @ screw.axis == pytest.approx(0, abs=1e-9)


def test_the_metric_gives_the_mean_square_displacement():
    points, masses, twist = blob_centres() * 20, np.arange(1.0, 13), TWISTS[3]
    squares = ((np.cross(twist[:3], points) + twist[3:]) ** 2).sum(axis=1)
    assert twist @ displacement_metric(points, masses) @ twist == pytest.approx(
        np.average(squares, 0, masses)
    )


def test_a_copy_moves_by_its_own_amplitudes_after_the_drift_of_all():
    half_turn, still = np.diag([-1.0, -1, 1]), np.eye(3)[None]
    joints = [Joint(1, TWISTS[3], TWISTS[2], 3, False), Joint(1, TWISTS[4], np.zeros(6), 3, False)]
    made = Skeleton([still, np.array([still[0], half_turn])], [still, still], joints)
    skeleton, amplitudes = from_arrays(Skeleton, as_arrays(made)), np.array([[0.1, 0.2, 0.3, 0.4]])
    drift, own = exponential(0.3 * TWISTS[2]), exponential(0.2 * TWISTS[3]) @ exponential(0.4 * TWISTS[4])
    np.testing.assert_allclose(skeleton.moves(amplitudes, 0)[0], drift, atol=1e-9)
    np.testing.assert_allclose(
        skeleton.moves(amplitudes, 1, 1), drift @ as_moves(half_turn[None]) @ own, atol=1e-9
    )


def test_pulling_back_is_trilinear_interpolation_with_its_gradient():
    rng, move = np.random.default_rng(0), exponential(TWISTS[3])
    volume, points = rng.standard_normal((24, 24, 24)), rng.uniform(-2, 2, (50, 3))

    def slowly(places):
        return map_coordinates(volume, 2 * moved(places, move).T[::-1] + 12, order=1)

    slopes = [(slowly(points + step) - slowly(points)) / 1e-7 for step in 1e-7 * np.eye(3)]
    np.testing.assert_allclose(
        pull_back([volume], move[None], points, 2)[0], [slowly(points), *slopes], atol=1e-3
    )
    assert not pull_back([volume], move[None], points + 20, 2).any()


def test_a_moved_part_is_the_map_of_the_moved_blobs():
    centres, moves = blob_centres(4) / 2 + [0.1, 0, -0.05], follow_twists(TWISTS[2:])
    for move, volume in zip(moves, map(mover_of(blob_map(centres, 40)), moves)):
        expected = blob_map(moved(centres * 40, move) / 40, 40)
        assert np.abs(volume - expected).max() < 0.06 * expected.max()


def test_a_moved_pose_and_its_shift_show_the_body_where_it_lies():
    points, poses, moves = blob_centres() * 20, random_poses(5), follow_twists(TWISTS)
    for pose, move, held, shift in zip(poses, moves, *moved_poses(poses, moves)):
        np.testing.assert_allclose(moved(points, move) @ pose[:2].T + shift, points @ held[:2].T, atol=1e-5)


def series_of(still, part, moves):
    """Exact maps of 24 voxels, in which one set of blobs makes these moves."""
    centres = [np.vstack([still, moved(part * 24, move) / 24]) for move in moves]
    plain, sharp = (np.array([blob_map(each, size, 0.045) for each in centres]) for size in (24, 48))
    shares = np.full(len(moves), 1 / len(moves))
    return Series(None, True, shares, shares, plain, sharp, plain, np.ones(1), 0.0)


SWING = follow_twists(np.outer([-1, 0, 1], [0, 0.05, 0.15, 0.1, 0, 0.3]))


def test_gauss_newton_steps_reach_the_true_moves():
    series, moves = series_of(np.zeros((0, 3)), blob_centres(), SWING), np.tile(np.eye(4), (3, 1, 1))
    points = np.argwhere(series.plain[1] > 0.1)[:, ::-1] - 12.0
    for _ in range(6):
        moves = improve_moves(series, moves, points, np.ones(len(points)))
    np.testing.assert_allclose(moves, SWING, atol=0.02)


@pytest.mark.parametrize(("size", "explained"), [(1, 1), (0.5, 0.75), (0, 0)])
def test_a_share_of_the_true_move_leaves_the_square_of_the_rest_unexplained(size, explained):
    offset = np.array([0.24, 0, 0])
    series = series_of(blob_centres(6, 1) / 2 - offset, blob_centres(6, 2) / 2 + offset, SWING)
    voxels, alone = Voxels(Lattice(24, 11), series.plain.max(axis=0)), np.eye(3)[None]
    head, moves = voxels.points[:, 0] > 0, follow_twists(np.multiply.outer([0, size], twists_of(SWING)))
    split = Partition(np.array([~head, head]) + 1e-9, [moves], [alone, alone])
    found = assess_rigidity(Segmenter(voxels, [series], alone), split)
    assert found.explained[1] == pytest.approx(explained, abs=0.06) and found.moves[1] == (size > 0)


def test_a_view_is_the_spectrum_of_the_moved_blobs_and_the_bodys_frame_undoes_the_move():
    lattice, sigma, centres = Lattice(24, 9), 0.06, blob_centres(5)
    poses, moves = random_poses(5), follow_twists(TWISTS)
    transfer = np.random.default_rng(0).uniform(0.5, 1, (5, lattice.count)).astype(np.float32)
    grid = viewed_grid(lattice, blob_map(centres, 24, sigma))
    found = views(lattice, grid, (poses @ moves[:, :3])[:, None], transfer)[:, 0]
    places = np.array([moved(centres * 24, move) @ pose.T for pose, move in zip(poses, moves)]) / 24
    form = (
        (2 * np.pi) ** 1.5
        * (24 * sigma) ** 3
        * np.exp(-2 * (np.pi * sigma) ** 2 * (lattice.points**2).sum(0))
    )
    expected = transfer * form * np.exp(-2j * np.pi * places @ lattice.points).sum(axis=1)
    assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)
    held = in_frame_of(lattice, Sections(expected, transfer, poses), moves)
    still = (
        transfer * form * np.exp(-2j * np.pi * centres @ held.poses.swapaxes(1, 2) @ lattice.points).sum(1)
    )
    assert likeness(held.values.imag, still.imag) > 0.99999
