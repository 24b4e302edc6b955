"""The symmetry of an expanded table."""

import numpy as np
import pytest
from blobs import random_poses
from scipy.spatial.transform import Rotation

from aspire_ginv.io.inputs.expansion import expanded_symmetry
from aspire_ginv.io.inputs.stack import ArrayStack
from aspire_ginv.io.inputs.symmetry import point_group


def symmetry_of(turns):
    """Of 50 images, each in `(50, g, 3, 3)` turns of one pose, refined by a few degrees and shuffled."""
    poses = (random_poses(50)[:, None] @ turns).reshape(-1, 3, 3)
    rng = np.random.default_rng(0)
    poses = poses @ Rotation.from_rotvec(rng.normal(0, 2, (len(poses), 3)), degrees=True).as_matrix()
    order = rng.permutation(len(poses))

    class Expanded(ArrayStack):
        def image_ids(self):
            return order // turns.shape[-3]

    return expanded_symmetry(Expanded(np.zeros((len(poses), 8, 8), np.float32)), poses[order])


@pytest.mark.parametrize("name", ["C2", "C4", "D2", "D7", "D3y", "C12", "T", "O", "I1", "I2"])
def test_the_group_is_named(name):
    assert symmetry_of(point_group(name)) == name


def test_other_tables_have_none():
    assert symmetry_of(point_group("C1")) is None
    assert symmetry_of(point_group("C1").repeat(3, axis=0)) is None
    assert symmetry_of(random_poses(150, 1).reshape(50, 3, 3, 3)) is None
