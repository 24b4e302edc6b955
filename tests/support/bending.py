"""A rod of blobs that bends, with exact images."""

import numpy as np
from blobs import blob_map
from stacks import draw

SIGMA = 0.03  # of the box
_rng = np.random.default_rng(1)
CENTRES = _rng.uniform(-1, 1, (26, 3)) * [0.11, 0.11, 0.26]


def bend(places):
    """`(m, 3)` the move for one SD, in units of the box. It neither shifts the rod nor rotates it."""
    basis = [
        np.stack([np.ones(len(each)), each[:, 2], each[:, 2] ** 2], axis=1) for each in (CENTRES, places)
    ]
    curve = basis[1] @ np.r_[-np.linalg.lstsq(basis[0][:, :2], basis[0][:, 2], rcond=None)[0], 1]
    return np.outer(curve, [1.0, 0, 0])


def straight_map(size, centres=CENTRES):
    return blob_map(centres, size, SIGMA)


def bent_images(amplitudes, poses, size, centres=CENTRES):
    places = (centres + amplitudes[:, None, None] * bend(centres)) @ poses[:, :2].swapaxes(1, 2)
    return draw(places @ [1, 1j], size, SIGMA)
