"""A molecule of Gaussian blobs, whose map and images are exact in any pose."""

import numpy as np
from scipy.spatial.transform import Rotation
from stacks import draw

from aspire_ginv.images.frame import choose_frame
from aspire_ginv.images.masking import Background
from aspire_ginv.io.inputs.stack import ArrayStack
from aspire_ginv.volumes.posed import Posed
from aspire_ginv.volumes.window import FullWindow

SIGMA = 0.035  # of the box


def blob_centres(count=12, seed=0):
    """`(count, 3)` (x, y, z) in units of the box."""
    return np.random.default_rng(seed).uniform(-0.17, 0.17, (count, 3))


def blob_map(centres, size, sigma=SIGMA):
    axis = (np.arange(size) - size // 2) / size
    x, y, z = np.exp(-0.5 * ((axis - centres.T[..., None]) / sigma) ** 2)
    return np.einsum("bz,by,bx->zyx", z, y, x).astype(np.float32)


def random_poses(n, seed=0):
    return Rotation.random(n, random_state=seed).as_matrix().astype(np.float32)


def blob_images(centres, poses, size, shifts_px=0, sigma=SIGMA):
    """Moving each image by its shift centres it."""
    places = (
        centres @ poses[:, :2].swapaxes(1, 2)
        - np.reshape(shifts_px * np.ones((len(poses), 2)), (-1, 1, 2)) / size
    )
    return draw(places @ [1, 1j], size, sigma)


def posed_images(images, poses, shifts_px=None, size=None):
    """A reader, and the images with their poses."""
    stack = ArrayStack(images, pixel_angstrom=2.0)
    frame = choose_frame(stack, size or images.shape[1])
    shifts_px = np.zeros((len(poses), 2)) if shifts_px is None else shifts_px / frame.zoom
    return FullWindow.of(frame, Background(0.42 * frame.size_px, 0)), Posed(stack, poses, shifts_px)


def likeness(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]
