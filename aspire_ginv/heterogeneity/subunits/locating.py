"""The places of a molecule that vary most.

They are the peaks of the 3D variance of Liu and Frank: a reconstruction from the squares of the residuals.
"""

from __future__ import annotations

import numpy as np
import scipy.fft

from ...runtime.threads import spans, thread_map
from ...volumes.lattice import Lattice
from ...volumes.sections import Sections
from ...volumes.shrinking import map_spectra, to_maps
from ...volumes.symmetry import round_part
from ...volumes.window import Window
from ..thresholds import SITE_Z
from .sample import SubunitSample, symmetric_map

_BATCH = 16
_FADED = 0.9  # of the mask
START_VOXELS = 1.5  # the σ of the blob that a mode starts as
_BLOB, _BLUR = 1 / 80, 1 / 50  # of the box: the σ of what the residuals are matched to, and of their variance
_CAP = 25.0  # noise variances: the most that one pixel counts, lest a few odd images make a peak


def _squared_scores(lattice: Lattice, left: Sections, coarse: Lattice) -> Sections:
    """At a `coarse` lattice's points: the squared overlap of residuals with a blob, in noise variances."""
    blob = np.exp(-2 * (np.pi * _BLOB) ** 2 * (lattice.points**2).sum(axis=0)).astype(np.float32)
    kx, ky = coarse.points[:2].astype(int)

    def work(span: slice) -> np.ndarray:
        template = left.transfer[span] * blob
        scores = left.values[span] * (template / (np.linalg.norm(template, axis=1, keepdims=True) + 1e-30))
        squares = np.minimum(lattice.sum_waves(scores, np.fft.ifftshift(lattice.axis)) ** 2, np.float32(_CAP))
        return scipy.fft.rfft2(squares)[:, ky, kx]

    values = np.concatenate(list(thread_map(work, spans(len(left), _BATCH))))
    return Sections(values, np.ones(values.shape, np.float32), left.poses)


def variance_scores(sample: SubunitSample, rng: np.random.Generator) -> np.ndarray:
    """`(size, size, size)` the variance beyond the usual at its radius, in standard errors.

    The noise is alike at one distance from the centre, where the mask and the neighbours are.
    """
    fine = sample.window.lattice
    lattice = Lattice(fine.size, fine.radius // 2, fine.reach // 2 + 1)
    squares = _squared_scores(fine, sample.left, lattice)
    halves = (squares.take(np.arange(half, len(squares), 2)) for half in (0, 1))
    maps = np.stack([symmetric_map(lattice, half, sample.group, rng) for half in halves], axis=-1)
    taper = np.exp(-2 * (np.pi * _BLUR) ** 2 * sum(k**2 for k in lattice.frequencies))
    first, second = np.moveaxis(to_maps(map_spectra(maps) * taper[..., None]), -1, 0)
    total = first + second
    error = np.sqrt(np.mean((first - second)[lattice.distances < 0.4 * lattice.size] ** 2))
    return (total - round_part(lattice, total)) / (error + 1e-30)


def peaks_at_edge(scores: np.ndarray, window: Window) -> bool:
    """Whether the highest score is significant, and lies where the mask fades or beyond."""
    return bool(scores.max() >= SITE_Z and window.support.ravel()[scores.argmax()] < _FADED)


def highest_peak(scores: np.ndarray, group: np.ndarray) -> np.ndarray:
    """`(3,)` x, y and z from the centre: the best place near the peak where a blob is clear of its copies."""
    peak = np.array(np.unravel_index(scores.argmax(), scores.shape))[::-1] - len(scores) // 2
    near = peak + np.indices((13, 13, 13)).reshape(3, -1).T - 6
    apart = np.linalg.norm(near @ group[1:].swapaxes(1, 2) - near, axis=2).min(axis=0)
    near = near[apart >= min(2.5 * START_VOXELS, apart.max())]
    return near[scores[tuple((near + len(scores) // 2).clip(0, len(scores) - 1).T[::-1])].argmax()]
