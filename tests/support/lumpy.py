"""Small maps of a few lumps, and their slices."""

import numpy as np

from aspire_ginv.io.inputs.symmetry import point_group
from aspire_ginv.volumes.rotations import random_rotations
from aspire_ginv.volumes.sections import Sections


def lumps(lattice, seed=0, symmetry="C1"):
    centres = np.random.default_rng(seed).uniform(-0.17, 0.17, (8, 3)) * lattice.size
    places = np.stack(np.meshgrid(*[lattice.axis] * 3, indexing="ij")[::-1], axis=-1)
    return sum(
        np.exp(-((places - turn @ centre) ** 2).sum(axis=-1) / 4)
        for centre in centres
        for turn in point_group(symmetry)
    ).astype(np.float32)


def views(lattice, volume, n, seed=0):
    poses = random_rotations(np.random.default_rng(seed), n).astype(np.float32)
    values = lattice.project(lattice.transform(volume[..., None]), poses)
    return Sections(values, np.ones(values.shape, np.float32), poses)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
