"""Multi-body refinement: reconstruct the bodies and estimate each particle's amplitudes, in turn."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from ...runtime.progress import rounds
from .amplitudes import AmplitudeEstimator
from .densities import improve_densities
from .finding import BodyShapes
from .population import (
    amplitude_shares,
    fine_amplitudes,
    posterior_amplitudes,
    shorter_way,
    to_fine,
)
from .sample import BodySample
from .skeleton import Skeleton

_MOST_ROUNDS = 2  # a third changes a spread by about 1%
# Maps whose amplitudes were within both of these of the new ones, RMS, are neither blurred nor biased.
_SETTLED_VOXELS, _SETTLED_SHARE = 0.4, 0.15
_SPILL = 1.2  # voxels: the σ by which a body may reach past its region, whose border is known no better


class Refined(NamedTuple):
    densities: np.ndarray  # (bodies, size, size, size, 2), a map for each half
    shares: list[np.ndarray]  # of the population, at each joint's `fine_amplitudes`
    amplitudes: np.ndarray  # (n, slots) of the sample


def refine_bodies(
    sample: BodySample, skeleton: Skeleton, shapes: BodyShapes, amplitudes: np.ndarray
) -> Refined:
    """From a first guess of the sample's amplitudes."""
    support = sample.window.support
    # The first body takes the solvent too, with whatever halo the CTF's correction has left there.
    cores = shapes.regions * (gaussian_filter(shapes.masses, _SPILL / 2, axes=(1, 2, 3)) > 0.1)
    cores[0] = shapes.regions[0] + (shapes.regions[1:] - cores[1:]).sum(axis=0)
    masks = (2.5 * gaussian_filter(cores, _SPILL, axes=(1, 2, 3))).clip(0, 1) * support
    densities = np.repeat((cores * sample.mean * support)[..., None], 2, axis=-1)
    shares = [np.full(count := len(fine_amplitudes(joint)), 1 / count) for joint in skeleton.joints]
    for _ in rounds(_MOST_ROUNDS, "Refining the moves"):
        densities = improve_densities(sample, skeleton, densities, masks, amplitudes)
        estimator = AmplitudeEstimator(sample.window.lattice, skeleton, sample.mean, densities, shares)
        before, (amplitudes, scans) = (
            amplitudes,
            estimator.estimate(sample.sections, amplitudes, sample.halves),
        )
        shares, shrunk, settled = [], np.empty_like(amplitudes), True
        for j, joint in enumerate(skeleton.joints):
            slots, spline = skeleton.columns(j), to_fine(joint)
            shares.append(amplitude_shares(np.vstack([scans[s].loose @ spline for s in slots])))
            for slot in slots:
                shrunk[:, slot] = posterior_amplitudes(joint, scans[slot].held @ spline, shares[j])
                change = shorter_way(joint, shrunk[:, slot] - before[:, slot]).std()
                settled &= change < min(_SETTLED_VOXELS, _SETTLED_SHARE * shrunk[:, slot].std())
            # A particle is drawn to where it lay in the maps, so noisy amplitudes there widen the spread. But
            # copies may have started from no guess, and their first population is too narrow to shrink by.
            if len(slots) == 1:
                amplitudes[:, slots] = shrunk[:, slots]
        if settled:
            break
    return Refined(densities, shares, shrunk)
