"""The checks of poses that came with the particles: the symmetry's axes, and one frame for all."""

import numpy as np
import pytest
from blobs import blob_centres, blob_images, random_poses
from scipy.spatial.transform import Rotation
from stacks import save_star

from aspire_ginv import InputError, read_particles
from aspire_ginv.io.inputs.poses import euler_degrees
from aspire_ginv.io.inputs.symmetry import point_group, recorded_group
from aspire_ginv.poses import checking
from aspire_ginv.poses.ab_initio import AbInitio, Agreed
from aspire_ginv.poses.consensus import MotionInput, find_consensus
from aspire_ginv.poses.overlay import Move
from aspire_ginv.report.warnings.posing import about_consensus, about_unused_symmetry
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.settings import Settings
from aspire_ginv.volumes.posed import Posed

N, SIZE = 500, 28
POSES, BODY = random_poses(N), 1.2 * blob_centres()
MIRROR = np.diag([1, 1, -1])


def turn(degrees, axis=(0.6, -0.48, 0.64)):
    return Rotation.from_rotvec(np.radians(degrees) * np.array(axis)).as_matrix()


def copies(name):
    return (1.2 * blob_centres(3, seed=4) @ point_group(name)).reshape(-1, 3)


def prepared(folder, images, poses=POSES, settings=None, checkpoints=None, **columns):
    noisy = images + np.random.default_rng(0).normal(0, 1.5 * images.std(), images.shape)
    angles = dict(zip(["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"], euler_degrees(poses).T))
    particles = read_particles(save_star(folder, noisy.astype("f4"), **angles, **columns))
    given = MotionInput.checked(particles, Settings(motion=True, **settings or {}))
    consensus = find_consensus(given, checkpoints or Checkpoints())
    return consensus, " ".join(about_consensus(consensus))


def degrees_apart(first, second):
    return np.degrees(np.arccos(((np.einsum("...ij,...ij", first, second) - 1) / 2).clip(-1, 1)))


def test_a_move_gives_the_images_of_the_moved_molecule():
    one, other = Move(turn(70) @ MIRROR, np.array([1.0, -2, 0.5])), Move(turn(20, (1, 0, 0)), np.ones(3))
    poses, shifts_px = one.then(other).on_poses(POSES[:5])
    moved = (BODY @ other.turn.T + other.shift / SIZE) @ one.turn.T + one.shift / SIZE
    expected = blob_images(moved, POSES[:5], SIZE)
    np.testing.assert_allclose(blob_images(BODY, poses, SIZE, shifts_px), expected, atol=1e-4)
    np.testing.assert_allclose(np.linalg.det(poses), 1, atol=1e-5)
    np.testing.assert_allclose(np.vstack(one.then(one.inverse())), np.eye(4, 3), atol=1e-12)


ROD = np.outer([-0.24, -0.2, -0.16, -0.02, 0.1, 0.24], [0, 0, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "centres, given, expected",
    [
        (copies("C2"), None, "C2"),
        (copies("D3"), None, "D3"),
        (copies("C2"), "C1", "C1"),
        (BODY, None, "C1"),
        (np.vstack([copies("C2"), BODY[:2]]), None, "C1"),
        (ROD, None, "C1"),
    ],
    ids=["a dimer", "a hexamer", "as asked", "asymmetric", "a dimer with a partner", "a rod"],
)
def test_found_poses_get_the_symmetry_that_a_search_cannot_tell(
    tmp_path, monkeypatch, centres, given, expected
):
    def search(self, owners, checkpoints):
        return Posed(self._stack, POSES.astype("f4"), np.zeros((N, 2), "f4")), Agreed(3.0, True, 0.6, 4)

    monkeypatch.setattr(AbInitio, "run", search)
    images = blob_images(centres @ turn(50).T + [0.03, -0.02, 0], POSES, SIZE)
    consensus, warned = prepared(tmp_path, images, settings={"find_poses": True, "symmetry": given})
    assert consensus.settings_used()["symmetry"] == expected
    assert (f"nearly has the symmetry {expected}" in warned) == (expected != "C1")
    if expected == "D3":  # the map now lies on the group's axes
        place = consensus.near_symmetry().place
        moved = place.turn @ consensus.group @ place.turn.T
        assert degrees_apart(consensus.group[:, None], moved).min(axis=1).max() < 2
        assert np.linalg.norm(place.shift) < 0.3
    if given:
        assert "--symmetry C2" in next(about_unused_symmetry(consensus))


def test_a_twofold_on_y_is_found_exactly_from_one_asymmetric_unit(tmp_path):
    group = point_group("D3y")
    poses = POSES @ group[(POSES[:, 2] @ (group @ [0.2, 0.1, 1]).T).argmax(axis=1)]
    consensus, warned = prepared(tmp_path, blob_images(copies("D3y"), poses, SIZE), poses, {"symmetry": "D3"})
    for found in (consensus.group, recorded_group(consensus.settings_used())):
        assert degrees_apart(group[:, None], found).min(axis=1).max() < 0.1
    assert "axes" in warned and "are not where D3 has them" in warned and not consensus.posed.shifts_px.any()


def test_axes_at_any_angle_and_off_centre_are_found_and_the_mask_follows(tmp_path):
    centre_px, mask = np.array([2.0, 0, -1]), np.zeros((SIZE,) * 3)
    mask[12:15, 13:16, 15:18] = 1
    images = blob_images(copies("D2") @ turn(50).T + centre_px / SIZE, POSES, SIZE)
    consensus, warned = prepared(tmp_path, images, settings={"symmetry": "D2", "mask": mask})
    expected = turn(50) @ point_group("D2") @ turn(50).T
    assert degrees_apart(expected[:, None], consensus.group).min(axis=1).max() < 2
    np.testing.assert_allclose(consensus.posed.shifts_px, -POSES[:, :2] @ centre_px, atol=0.2)
    middle = np.argwhere(consensus.focus > 0.5).mean(axis=0) * SIZE / len(consensus.focus)
    np.testing.assert_allclose(middle, SIZE // 2, atol=0.5)
    assert "miss the centre of the box by 4." in warned


@pytest.mark.parametrize(("centres", "named"), [(BODY, "C3"), (copies("D3"), "C6")])
def test_a_symmetry_that_the_particles_lack_is_refused(tmp_path, centres, named):
    with pytest.raises(InputError, match=f"input.star do not have the symmetry {named}"):
        prepared(tmp_path, blob_images(centres, POSES, SIZE), settings={"symmetry": named})


@pytest.mark.parametrize("named", ["D3", "C1"])
def test_a_symmetric_molecule_with_one_partner_is_left_as_it_is(tmp_path, named):
    images = blob_images(np.vstack([copies("D3"), BODY[:3]]), POSES, SIZE)
    consensus, warned = prepared(tmp_path, images, settings={"symmetry": named})
    assert not warned and consensus.settings_used()["symmetry_axes"] is None


@pytest.mark.parametrize(
    ("rotation", "shift_px", "marked", "said"),
    [
        (turn(6), 0, True, "200 particles of class 2 were turned by 6°"),
        (turn(140) @ MIRROR, 1, True, "200 particles of class 2 were given the other hand"),
        (turn(120), 1, False, "200 particles that no column marks were turned by 120°"),
        (turn(0), 1, False, "and shifted by 3.5 Å"),
    ],
)
def test_classes_are_brought_into_one_frame(tmp_path, monkeypatch, rotation, shift_px, marked, said):
    second = np.arange(N) % 5 < 2
    moved = blob_images(BODY @ rotation.T + shift_px / SIZE, POSES, SIZE)
    images = np.where(second[:, None, None], moved, blob_images(BODY, POSES, SIZE))
    arguments = {"checkpoints": Checkpoints(tmp_path)} | ({"rlnClassNumber": 1 + second} if marked else {})
    consensus, warned = prepared(tmp_path, images, **arguments)
    seen = blob_images(BODY, consensus.posed.poses, SIZE, consensus.posed.shifts_px)
    assert np.quantile(np.linalg.norm(seen - images, axis=(1, 2)), 0.9) < 0.06 * np.linalg.norm(images[0])
    assert said in warned
    monkeypatch.setattr(checking, "HalfMaps", None)
    monkeypatch.setattr(checking, "find_frames", None)
    monkeypatch.setattr(checking, "align_classes", None)
    resumed, warned_again = prepared(tmp_path, images, **arguments)
    assert np.array_equal(resumed.posed.poses, consensus.posed.poses) and warned_again == warned
    assert not consensus.keeps_given_poses


@pytest.mark.parametrize("marked", [True, False])
def test_a_large_motion_of_a_part_is_no_other_frame(tmp_path, marked):
    second, bent = np.arange(N) % 2, np.vstack([BODY[:7], BODY[7:] @ turn(40).T])
    images = np.where(second[:, None, None], *(blob_images(each, POSES, SIZE) for each in (bent, BODY)))
    assert not prepared(tmp_path, images, **({"rlnClassNumber": 1 + second} if marked else {}))[1]


def test_errors_of_the_poses_about_one_axis_are_no_other_frame(tmp_path):
    errors = Rotation.from_rotvec(np.outer(np.random.default_rng(1).normal(0, 0.15, N), [0, 0, 1]))
    assert not prepared(tmp_path, blob_images(BODY, POSES, SIZE), POSES @ errors.as_matrix())[1]
