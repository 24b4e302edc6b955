"""Sharpen the bodies and place each particle, in turn."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from ..runtime.progress import progress
from .densities import improve_densities
from .finding import Anatomy
from .population import cell_likelihoods, fine_amounts, fit_shares, to_fine
from .sample import BodySample
from .skeleton import Skeleton
from .weighing import Weigher

_ROUNDS = 2  # a third changes the spread by under 1%
_SPILL = 1.2  # voxels: the σ by which a body may reach past its region, whose border is no surer


class Refined(NamedTuple):
    densities: np.ndarray  # (bodies, size, size, size, 2), a map for each half
    shares: list[np.ndarray]  # of the population, at each joint's `fine_amounts`
    amounts: np.ndarray  # (n, slots) of the sample


def refine_bodies(sample: BodySample, skeleton: Skeleton, anatomy: Anatomy, amounts: np.ndarray) -> Refined:
    """From a first guess of the sample's amounts."""
    support = sample.window.support
    # The first body takes the solvent too, with whatever halo the CTF's correction has left there.
    homes = anatomy.regions * (gaussian_filter(anatomy.masses, _SPILL / 2, axes=(1, 2, 3)) > 0.1)
    homes[0] = anatomy.regions[0] + (anatomy.regions[1:] - homes[1:]).sum(axis=0)
    masks = (2.5 * gaussian_filter(homes, _SPILL, axes=(1, 2, 3))).clip(0, 1) * support
    densities = np.repeat((homes * sample.mean * support)[..., None], 2, axis=-1)
    shares = [np.full(count := len(fine_amounts(joint)), 1 / count) for joint in skeleton.joints]
    for _ in progress(range(_ROUNDS), "Refining the moves"):
        densities = improve_densities(sample, skeleton, densities, masks, amounts)
        weigher = Weigher(sample.window.lattice, skeleton, sample.mean, densities, shares)
        amounts, logs = weigher.weigh(sample.sections, amounts, sample.halves)
        shares = [
            fit_shares(cell_likelihoods(np.vstack([logs[s] for s in skeleton.columns(j)]), to_fine(joint)))
            for j, joint in enumerate(skeleton.joints)
        ]
    return Refined(densities, shares, amounts)
