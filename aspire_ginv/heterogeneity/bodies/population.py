"""How a joint's amplitudes are spread over the particles, and each particle's own."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline

from ..weights import fit_weights
from .scanning import tried_amplitudes
from .skeleton import Joint

_FINE = 6  # cells to a tried step, which is then finer than any image can tell
_EM_STEPS = 60  # the spread has long settled by then, and more would only make the shares spiky
_UNIFORM_PRIOR = 0.02  # of the prior is spread evenly, so that no particle is held to places that others fill


def fine_amplitudes(joint: Joint) -> np.ndarray:
    """`(f,)` the middles of even cells over the joint's reach."""
    count = _FINE * (len(tried_amplitudes(joint)) - 1)
    return joint.reach * ((2 * np.arange(count) + 1) / count - 1)


def to_fine(joint: Joint) -> np.ndarray:
    """`(g, f)` takes values at the tried amplitudes to the fine ones, by a cubic spline."""
    tried = tried_amplitudes(joint)
    units = np.eye(len(tried))
    if joint.closed:
        units[-1] = units[0]
    return CubicSpline(tried, units, bc_type="periodic" if joint.closed else "not-a-knot")(
        fine_amplitudes(joint)
    ).T


def cell_likelihoods(logs: np.ndarray) -> np.ndarray:
    """`(n, f)` float32, at most 1, from their logs."""
    return np.exp((logs - logs.max(axis=1, keepdims=True)).clip(-40).astype(np.float32))


def amplitude_shares(logs: np.ndarray) -> np.ndarray:
    """`(f,)` the population, from `(n, f)` log likelihoods.

    Their spread is the population's. That of the estimates would be too wide if they were the likeliest
    amplitudes, and too narrow as posterior means.
    """
    return fit_weights(cell_likelihoods(logs), em_steps=_EM_STEPS, newton_steps=0)[0]


def posterior_amplitudes(joint: Joint, logs: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """`(n,)` posterior means, from `(n, f)` log likelihoods and the population's shares."""
    weights = cell_likelihoods(logs) * ((1 - _UNIFORM_PRIOR) * shares + _UNIFORM_PRIOR / len(shares))
    return mean_amplitudes(joint, weights / weights.sum(axis=1, keepdims=True))


def mean_amplitudes(joint: Joint, weights: np.ndarray) -> np.ndarray:
    """Under `(..., f)` weights. For a closed joint it is the mean on the circle."""
    if not joint.closed:
        return weights @ fine_amplitudes(joint)
    return np.angle(weights @ np.exp(1j * np.pi * fine_amplitudes(joint) / joint.reach)) * joint.reach / np.pi


def spread_of(joint: Joint, shares: np.ndarray) -> float:
    """The population's standard deviation. That of an even, full circle is 104°."""
    amplitudes = fine_amplitudes(joint)
    return float(np.sqrt(shares @ shorter_way(joint, amplitudes - mean_amplitudes(joint, shares)) ** 2))


def shorter_way(joint: Joint, gaps: np.ndarray) -> np.ndarray:
    """Differences of amplitudes, which for a closed joint wrap round."""
    return (gaps + joint.reach) % (2 * joint.reach) - joint.reach if joint.closed else gaps


def from_mean_place(joint: Joint, shares: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """A closed joint has no mean place, and keeps the one at which it was found."""
    return amplitudes if joint.closed else amplitudes - mean_amplitudes(joint, shares)
