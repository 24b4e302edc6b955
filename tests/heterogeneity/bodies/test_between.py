"""The rigid move between two states' maps."""

import numpy as np
import pytest
from blobs import blob_map
from oligomers import CORE, HINGE, arm_at
from scipy.spatial.transform import Rotation

from aspire_ginv.heterogeneity.bodies.between import rigid_move
from aspire_ginv.heterogeneity.thresholds import MIN_RIGID_EXPLAINED
from aspire_ginv.io.inputs.symmetry import point_group

SIZE, C3 = 36, point_group("C3")


def halves(arm, seed, pull=(0, 0, 0)):
    """A trimer with another arm on its first subunit, all turned by a rotation vector in degrees."""
    still = np.vstack([*(CORE @ C3.swapaxes(1, 2)), *(arm_at(0) @ C3[1:].swapaxes(1, 2))])
    centres = 1.15 * Rotation.from_rotvec(pull, degrees=True).apply(np.vstack([still, arm]))
    return blob_map(centres, SIZE, 0.028) + np.random.default_rng(seed).normal(0, 0.05, (2, *[SIZE] * 3))


@pytest.mark.parametrize("turn_deg", [15, 55, 120])
def test_a_turn_is_measured_against_the_rest(turn_deg):
    found = rigid_move(halves(arm_at(0), 0), halves(arm_at(turn_deg), 1, (0, -3, 0)), C3, HINGE * SIZE)
    turn = Rotation.from_matrix(found.move[:3, :3]).as_rotvec(degrees=True)
    np.testing.assert_allclose(turn, [0, turn_deg, 0], atol=3)
    assert found.explained > 0.85 and found.unique


def test_a_part_that_goes_is_not_matched_to_its_copy():
    found = rigid_move(halves(arm_at(0), 0), halves(np.empty((0, 3)), 1), C3[:1])
    assert found.explained < MIN_RIGID_EXPLAINED


def test_a_round_part_has_no_one_turn():
    first, second = (halves(arm_at(turn)[2:3].repeat(3, axis=0), turn) for turn in (0, 60))
    assert not rigid_move(first, second, C3[:1]).unique


def test_noise_is_no_move():
    assert rigid_move(halves(arm_at(0), 0), halves(arm_at(0), 1), C3[:1]) is None
