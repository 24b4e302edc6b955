"""The scan for a rare state, in what the modes leave of the images.

EM from a random start misses a state of a few percent, for it adds little variance. But matched against the
right template, the residuals have a long tail. A missing part's template is that piece of the mean map, and
a bound partner's is a blob. A candidate is only a start, which the cross-fitted likelihoods must confirm.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...runtime.checkpoints import Checkpoints
from ...runtime.jit import compiled
from ...runtime.threads import thread_map
from ...volumes.lattice import Lattice
from ...volumes.sections import Sections
from ...volumes.shrinking import as_seen
from ..forward import Columns, infer, marginal, residuals
from .folds import FoldModes
from .sample import FOLDS

_PIECES = 23  # of some 4% of the mass each. With the still columns, they fill whole vectors
_JOINED = 1, 2, 4  # a template is a piece and its nearest, this many in all
_BLOB = 1 / 20  # of the box: a blob's σ. The CTF hides wider ones
_RATE = 1.6  # noise SDs: the least shift that a few percent of the particles could show
_CAP = 4.5  # noise SDs: the most that one image counts, lest a few outliers pass for a state
_SCANNED_ROWS = 30_000  # which show a state of half a percent


class Candidate(NamedTuple):
    template: np.ndarray  # (size, size, size) the change, to scale
    significance: float  # in standard errors


def scan(folds: FoldModes, rows: np.ndarray, checkpoints: Checkpoints) -> Candidate:
    """The template with the longest tail of scores u: the most `sinh(rate × u)`, given their mean."""
    sample, columns, lattice, rows = folds.sample, folds.columns, folds.sample.lattice, rows[:_SCANNED_ROWS]
    pieces, joins = _pieces(lattice, folds.mean, folds.focus, folds.normal)
    losses, places = Columns(lattice, folds.mean, -pieces), _places(lattice, folds.focus)
    sign = np.float32(np.sign((folds.mean**3).sum()) or 1)  # of density in this map

    def measure(task: tuple[int, np.ndarray]) -> np.ndarray:
        totals = np.zeros((2, len(joins) + len(places)))
        for own in sample.batches(task[1], columns[task[0]].count):
            part, prior = sample.sections.take(own), sample.prior.take(own)
            sums, slices = columns[task[0]].slices(part)
            left = replace(part, values=residuals(part, slices, infer(sums, prior).means))
            grams, overlaps = marginal(
                losses.sufficient_statistics(left), prior._replace(centres=0 * prior.centres)
            )
            lacking = overlaps @ joins.T / np.sqrt(((joins @ grams) * joins).sum(axis=2).clip(1e-12))
            tails = _tails(np.hstack([lacking.astype("f4"), sign * _blob_scores(lattice, left, places)]))
            totals += tails.sum(axis=0), (tails**2).sum(axis=0)
        return totals

    parts = thread_map(
        lambda task: checkpoints.remember_array(f"scan-{task[0]}", partial(measure, task[1])),
        enumerate(sample.tasks(rows, FOLDS)),
    )
    means, squares = np.sum(list(parts), axis=0) / len(rows)
    # Ice and neighbours lengthen all tails alike, or all at one distance from the centre.
    kinds = np.r_[
        np.zeros(len(joins), int),
        1 + (np.linalg.norm(places, axis=1) / (2 * _BLOB * lattice.size)).astype(int),
    ]
    z = np.zeros(len(kinds))
    for kind in np.unique(kinds):
        alike = kinds == kind
        variances = (squares[alike] + np.median(squares[alike])) / 2  # its own, against a few outliers
        z[alike] = (means[alike] - np.median(means[alike])) / np.sqrt(variances / len(rows) + 1e-30)
    if (best := int(z.argmax())) < len(joins):
        return Candidate(-pieces @ joins[best].astype(np.float32), z[best])
    x, y, up = (
        np.exp(-0.5 * ((lattice.axis - at) / (_BLOB * lattice.size)) ** 2) for at in places[best - len(joins)]
    )
    height = sign * np.quantile(sign * folds.mean, 0.995)
    return Candidate((height * up[:, None, None] * y[:, None] * x).astype(np.float32), z[best])


def _tails(scores: np.ndarray) -> np.ndarray:
    """`sinh(rate × u)`, less the line that fits it best for a standard normal u.

    It is odd, so a template whose scores are only wider or narrower than usual gains nothing.
    """
    scores = scores.clip(-_CAP, _CAP) * np.float32(_RATE)
    return np.sinh(scores) - np.float32(np.exp(_RATE**2 / 2)) * scores


def _pieces(
    lattice: Lattice, mean: np.ndarray, focus: np.ndarray, normal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`(size, size, size, pieces)` of the mean, by k-means on its power, and `(templates, pieces)` ones
    and zeros."""
    power = ((as_seen(lattice, mean[..., None], normal)[..., 0] * focus) ** 2).ravel().astype(float) + 1e-30
    voxels = np.indices(mean.shape, np.float32).reshape(3, -1).T
    some = voxels[np.searchsorted(np.cumsum(power) / power.sum(), (np.arange(2000) + 0.5) / 2000)]
    centres = some[np.linspace(0, len(some) - 1, _PIECES).astype(int)]
    for _ in range(20):
        members = np.eye(_PIECES)[(some @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)]
        centres = (members.T @ some + centres) / (members.sum(axis=0)[:, None] + 1)
    windows = softmax((voxels @ centres.T - (centres**2).sum(axis=1) / 2).astype("f4") / 4, axis=1)
    ranks = np.linalg.norm(centres[:, None] - centres, axis=2).argsort(axis=1).argsort(axis=1)
    joins = np.unique(np.concatenate([ranks < count for count in _JOINED]), axis=0).astype(float)
    return (mean * focus)[..., None] * windows.reshape(*mean.shape, -1), joins


def _places(lattice: Lattice, focus: np.ndarray) -> np.ndarray:
    """`(k, 3)` x, y and z in the focus, so close that a blob between them is still seen at 0.8."""
    coarse = slice(None, None, max(1, round(1.5 * _BLOB * lattice.size)))
    inside = np.argwhere(focus[coarse, coarse, coarse] > 0.5 * focus.max())
    return np.ascontiguousarray(lattice.axis[coarse][inside[:, ::-1]])


def _blob_scores(lattice: Lattice, left: Sections, places: np.ndarray) -> np.ndarray:
    """`(n, k)` each image's overlap with a blob at each place, in noise SDs."""
    kx, ky = lattice.points[:2].astype(int)
    blob = left.transfer * np.exp(-2 * (np.pi * _BLOB) ** 2 * (kx**2 + ky**2)).astype(np.float32)
    values = left.values * (blob / (2 * np.linalg.norm(blob, axis=1, keepdims=True) + 1e-30))
    return _look_up(lattice.draw(values) * np.float32(lattice.size**2), left.poses, places)


@compiled
def _look_up(images: np.ndarray, poses: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`(n, k)` each image's value where its pose projects each place."""
    size, out = images.shape[1], np.empty((len(images), len(places)), np.float32)
    for i in range(len(images)):
        image, pose = images[i], poses[i]
        for k in range(len(places)):
            x = pose[0, 0] * places[k, 0] + pose[0, 1] * places[k, 1] + pose[0, 2] * places[k, 2] + size // 2
            y = pose[1, 0] * places[k, 0] + pose[1, 1] * places[k, 1] + pose[1, 2] * places[k, 2] + size // 2
            left, top = min(max(int(x), 0), size - 2), min(max(int(y), 0), size - 2)
            x, y = x - left, y - top
            upper = image[top, left] + (image[top, left + 1] - image[top, left]) * x
            lower = image[top + 1, left] + (image[top + 1, left + 1] - image[top + 1, left]) * x
            out[i, k] = upper + (lower - upper) * y
    return out
