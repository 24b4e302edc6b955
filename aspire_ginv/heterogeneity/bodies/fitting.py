"""The bodies of a whole stack and every particle's move, with checkpoints, on threads or a cluster."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ...runtime.checkpoints import Checkpoints
from ...runtime.progress import progress
from ...runtime.threads import serial_blas, spans
from ...runtime.workers import spread
from ...volumes.noise import Noise
from ...volumes.posed import Posed
from ...volumes.sections import BATCH
from ...volumes.window import Window
from .amplitudes import AmplitudeEstimator
from .finding import BodyShapes, Found, find_parts
from .latents import Latent
from .population import from_mean_place, spread_of
from .refining import Refined, refine_bodies
from .rigidity import Rigidity
from .sample import BodySample
from .skeleton import Skeleton

_SAMPLE_BYTES = 2.4e8  # of sections: 50,000 particles at the usual size, which give a spread to 0.5%
_STILL_SAMPLE = 5000  # where nothing differs, only the molecule's outline is wanted
_CHUNK = 128 * BATCH  # images between checkpoints


class BodyInput(NamedTuple):
    """What the bodies are fitted to."""

    window: Window
    posed: Posed  # only particles that are no junk
    halves: np.ndarray  # (n,) 0 or 1
    group: np.ndarray  # (g, 3, 3)
    latents: list[Latent]
    masks: dict[str, np.ndarray]  # parts that are given, in the window's box


class BodyFit(NamedTuple):
    skeleton: Skeleton
    shapes: BodyShapes
    rigidity: Rigidity
    spreads: np.ndarray  # (joints,) the population's standard deviations
    amplitudes: np.ndarray  # (n, slots) from the mean place


class _LearntBodies(NamedTuple):
    found: Found
    refined: Refined | None  # if any body moves
    mean: np.ndarray
    noise: Noise


def fit_bodies(inputs: BodyInput, checkpoints: Checkpoints) -> BodyFit:
    """The amplitudes are refined with the maps in a sample, and then estimated once in the other rows."""
    n, lattice = len(inputs.halves), inputs.window.lattice
    most = int(_SAMPLE_BYTES / (12 * lattice.count)) if inputs.latents else _STILL_SAMPLE
    sampled, others = map(np.sort, np.split(np.random.default_rng(0).permutation(n), [most]))
    with serial_blas():
        learn = partial(_learn_bodies, inputs, sampled)
        found, refined, mean, noise = checkpoints.remember_record("bodies", _LearntBodies, learn)
        skeleton, shapes, rigidity, amplitudes = found
        if refined is None:
            return BodyFit(skeleton, shapes, rigidity, np.zeros(0), np.zeros((n, 0)))
        densities, shares, amplitudes[sampled] = refined
        if len(others):
            estimator = AmplitudeEstimator(lattice, skeleton, mean, densities, shares)
            for chunk in progress(spans(len(others), _CHUNK), "Placing the other particles"):
                compute = partial(_estimate_rows, inputs, estimator, noise, amplitudes, others[chunk])
                amplitudes[others[chunk]] = checkpoints.remember_array(f"amplitudes-{chunk.start}", compute)
    for slot, (j, _) in enumerate(skeleton.slots):
        amplitudes[:, slot] = from_mean_place(skeleton.joints[j], shares[j], amplitudes[:, slot])
    spreads = np.array([spread_of(joint, own) for joint, own in zip(skeleton.joints, shares)])
    return BodyFit(skeleton, shapes, rigidity, spreads, amplitudes)


def _learn_bodies(inputs: BodyInput, rows: np.ndarray) -> _LearntBodies:
    window, posed, halves, group, latents, masks = inputs
    sample = BodySample.read(window, posed, rows, halves, group)
    skeleton, shapes, _, guesses = found = find_parts(sample, latents, rows, masks)
    refined = refine_bodies(sample, skeleton, shapes, guesses[rows]) if skeleton.joints else None
    return _LearntBodies(found, refined, sample.mean, sample.noise)


def _estimate_rows(
    inputs: BodyInput, estimator: AmplitudeEstimator, noise: Noise, guesses: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    batches = (rows[span] for span in spans(len(rows), 4 * BATCH))
    tasks = ((inputs.posed.take(own), guesses[own], inputs.halves[own]) for own in batches)
    return np.vstack(list(spread(_estimate_images, (inputs.window, estimator, noise), tasks)))


def _estimate_images(
    shared: tuple[Window, AmplitudeEstimator, Noise], task: tuple[Posed, np.ndarray, np.ndarray]
) -> np.ndarray:
    (window, estimator, noise), (posed, guesses, halves) = shared, task
    sections = posed.extract(window)
    noise.whiten(window.lattice, sections, estimator.mean_grid)
    return estimator.estimate(sections, guesses, halves)[0]
