"""Each micrograph's defocus from the Thon rings of its particles, which needs no poses.

Its power in a ring is modelled as a smooth gain of its own times `noise + signal × CTF²`. The last two are
shared by all micrographs, so the molecule's own rings are not taken for the CTF's.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..io.inputs.stack import Ctf
from .rings import ring_ctfs

_COARSEST_ANGSTROM = 30.0  # at lower resolution, power follows the molecule's outline and the ice
_FEWEST_RINGS = 14  # twice the terms that are fitted
_SMOOTH_TERMS = 4  # a cubic
_USUAL_DEPTH = 0.2  # of Thon rings, over the mean power. It stands where all defoci give a ring one CTF².
_PRIOR_WEIGHT = 0.1  # of that, as a sum of squares of CTF²: about one micrograph's
_ROUNDS = 3


def thon_log_likelihoods(
    powers: np.ndarray, counts: np.ndarray, ctf: Ctf, per_angstrom: np.ndarray, defoci_angstrom: np.ndarray
) -> np.ndarray:
    """At `(d, micrographs)` defoci, the recorded ones first, for `(micrographs, rings)` mean powers.

    Those are of `counts` Fourier samples each. The results are scaled by the best fit's residual, so a
    spectrum that no defocus explains says little.
    """
    used = np.flatnonzero((per_angstrom > 1 / _COARSEST_ANGSTROM) & counts.any(axis=0))[:-1]
    if len(used) < _FEWEST_RINGS:
        return np.zeros((len(defoci_angstrom), len(powers)))
    powers, counts, per_angstrom = powers[:, used], counts[:, used], per_angstrom[used]
    logs = np.log(np.where(powers > 0, powers, powers.mean(axis=0) + 1e-30))  # some may have no images
    weights = np.sqrt(counts.sum(axis=0) / counts.sum())
    smooth = np.linalg.qr(np.vander(np.linspace(-1, 1, len(used)), _SMOOTH_TERMS) * weights[:, None])[0]

    def detrended(values: np.ndarray) -> np.ndarray:
        return values * weights - values * weights @ smooth @ smooth.T

    def squares_at(own: np.ndarray) -> np.ndarray:
        return ring_ctfs(replace(ctf, defocus_u_angstrom=own, defocus_v_angstrom=own), per_angstrom) ** 2

    seen, mean, fitted = detrended(logs), logs.mean(axis=0), defoci_angstrom[0]
    explained, model = np.empty((len(defoci_angstrom), len(logs))), np.zeros_like(logs)
    for _ in range(_ROUNDS):
        # Without each micrograph's own gain, which is what is smooth in the last model's residual.
        levelled = np.exp(model + detrended(logs - mean - model) / weights)
        squares, level = squares_at(fitted), levelled.mean(axis=0)
        usual = squares.mean(axis=0)
        products = ((squares - usual) * levelled / level).sum(axis=0) + _PRIOR_WEIGHT * _USUAL_DEPTH
        depths = products / (((squares - usual) ** 2).sum(axis=0) + _PRIOR_WEIGHT)
        depths = depths.clip(0, 0.95 / usual.clip(0.05))
        for row, defocus in zip(explained, defoci_angstrom):
            template = detrended(mean + np.log(level * (1 + depths * (squares_at(defocus) - usual))))
            row[:] = (template * seen).sum(axis=1).clip(0) ** 2 / (template**2).sum(axis=1).clip(1e-30)
        fitted = defoci_angstrom[explained.argmax(axis=0), np.arange(len(logs))]
        model = np.log(level * (1 + depths * (squares_at(fitted) - usual)))
    residual = ((seen**2).sum(axis=1) - explained.max(axis=0)) / (len(used) - _FEWEST_RINGS // 2)
    return explained / 2 / np.maximum(residual, 1 / counts.sum(axis=1).clip(1))
