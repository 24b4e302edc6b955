"""Symmetric molecules of Gaussian blobs, each of whose subunits has an arm in a state of its own."""

import numpy as np
from blobs import random_poses
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation
from stacks import save_star

from aspire_ginv.io.inputs.poses import euler_degrees
from aspire_ginv.io.inputs.symmetry import point_group

# In units of the box.
CORE = np.array(
    [[0.09, 0.02, -0.1], [0.14, 0.05, -0.03], [0.08, 0.08, 0.03], [0.17, -0.02, -0.12], [0.13, 0, 0.05]]
)
HINGE = np.array([0.15, 0.03, 0.1])
ARM = np.array([[0, 0, 0.06], [0, 0, 0.12], [0, 0.07, 0.18], [-0.1, 0, 0.09]])


def arm_at(turn_deg, axis=(0, 1, 0)):
    """`(…, 4, 3)` the arm's blobs, turned about its hinge."""
    turns = Rotation.from_rotvec(np.multiply.outer(np.ravel(turn_deg), axis), degrees=True).as_matrix()
    return (ARM @ turns.swapaxes(1, 2) + HINGE).reshape(*np.shape(turn_deg), *ARM.shape)


def ring_patterns(n, g, share, coupling, seed=0):
    """`(n, g)` of 0 and 1, where neighbours in a ring gain the coupling by agreeing."""
    patterns = np.indices([2] * g).reshape(g, -1).T
    odds = np.exp(coupling * (patterns == np.roll(patterns, 1, 1)).sum(1))
    odds *= np.where(patterns, share, 1 - share).prod(1)
    return np.random.default_rng(seed).choice(patterns, n, p=odds / odds.sum())


def write_oligomer(folder, symmetry, arms, present=1.0, core=CORE, size=32, noise=1.0, sigma=0.03, **columns):
    """A table with its stack and poses. `arms` is `(n, g, blobs, 3)`, and `present` their weights."""
    group, n = point_group(symmetry), len(arms)
    centres = np.concatenate([np.broadcast_to(core, (*arms.shape[:2], *core.shape)), arms], axis=2)
    weights = np.ones(centres.shape[:3], np.float32)
    weights[..., len(core) :] = present
    poses = random_poses(n)
    seen = (centres @ group.swapaxes(1, 2)).reshape(n, -1, 3) @ poses[:, :2].swapaxes(1, 2)
    axis = ((np.arange(size) - size // 2) / size).astype(np.float32)
    x, y = (np.exp(-0.5 * ((axis - seen[..., [k]].astype(np.float32)) / sigma) ** 2) for k in (0, 1))
    images = (y * weights.reshape(n, -1, 1)).swapaxes(1, 2) @ x
    images += noise * np.random.default_rng(1).standard_normal(images.shape, np.float32)
    angles = dict(zip(("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"), euler_degrees(poses).T))
    return save_star(folder, images, 4.0, rlnRandomSubset=1 + np.arange(n) % 2, **angles, **columns)


def share_right(found, true):
    """Of `(n, g)` states from 1 against those from 0, under the best matching of the subunits."""
    agreeing = (found[:, :, None] == true[:, None] + 1).mean(axis=0)
    return agreeing[linear_sum_assignment(-agreeing)].mean()
