"""The bodies of a whole stack and every particle's move, with checkpoints, on threads or a cluster."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ...runtime.checkpoints import Checkpoints
from ...runtime.progress import progress
from ...runtime.records import Arrays
from ...runtime.threads import serial_blas, spans
from ...runtime.workers import spread
from ...volumes.noise import Noise
from ...volumes.posed import Posed
from ...volumes.sections import BATCH
from ...volumes.window import Window
from .amplitudes import AmplitudeEstimator
from .drivers import Driver
from .finding import Anatomy, find_parts
from .population import from_mean_place, spread_of
from .refining import refine_bodies
from .rigidity import Verdict
from .sample import BodySample
from .skeleton import Skeleton

_SAMPLE_BYTES = 2.4e8  # of sections: 50,000 particles at the usual size, which give a spread to 0.5%
_STILL_SAMPLE = 5000  # where nothing differs, only the molecule's outline is wanted
_CHUNK = 128 * BATCH  # images between checkpoints


class Question(NamedTuple):
    """What the bodies are fitted to."""

    window: Window
    posed: Posed  # only particles that are no junk
    halves: np.ndarray  # (n,) 0 or 1
    group: np.ndarray  # (g, 3, 3)
    drivers: list[Driver]
    masks: dict[str, np.ndarray]  # parts that are given, in the window's box


class BodyFit(NamedTuple):
    skeleton: Skeleton
    anatomy: Anatomy
    verdict: Verdict
    spreads: np.ndarray  # (joints,) the population's standard deviations
    amplitudes: np.ndarray  # (n, slots) from the mean place


def fit_bodies(question: Question, checkpoints: Checkpoints) -> BodyFit:
    n, lattice = len(question.halves), question.window.lattice
    most = int(_SAMPLE_BYTES / (12 * lattice.count)) if question.drivers else _STILL_SAMPLE
    sampled, others = map(np.sort, np.split(np.random.default_rng(0).permutation(n), [most]))
    with serial_blas():
        saved = checkpoints.remember("bodies", partial(_learn_bodies, question, sampled))
        skeleton = Skeleton.from_arrays(saved)
        amplitudes, shares = np.zeros((n, 0)), [saved[f"shares_{j}"] for j in range(len(skeleton.joints))]
        if skeleton.joints:
            amplitudes = saved["amplitudes"].copy()
        if skeleton.joints and len(others):
            estimator = AmplitudeEstimator(lattice, skeleton, saved["mean"], saved["densities"], shares)
            noise = Noise(*(saved[f"noise_{name}"] for name in Noise._fields))
            for chunk in progress(spans(len(others), _CHUNK), "Placing the other particles"):
                compute = partial(_estimate_rows, question, estimator, noise, amplitudes, others[chunk])
                amplitudes[others[chunk]] = checkpoints.remember(f"amplitudes-{chunk.start}", compute)[
                    "amplitudes"
                ]
    for slot, (j, _) in enumerate(skeleton.slots):
        amplitudes[:, slot] = from_mean_place(skeleton.joints[j], shares[j], amplitudes[:, slot])
    return BodyFit(
        skeleton,
        Anatomy(*(saved[name] for name in Anatomy._fields)),
        Verdict(*(saved[name] for name in Verdict._fields)),
        np.array([spread_of(joint, own) for joint, own in zip(skeleton.joints, shares)]),
        amplitudes,
    )


def _learn_bodies(question: Question, rows: np.ndarray) -> Arrays:
    """The amplitudes are refined in these rows, and guessed in the others."""
    window, posed, halves, group, drivers, masks = question
    sample = BodySample.read(window, posed, rows, halves, group)
    skeleton, anatomy, verdict, amplitudes = find_parts(sample, drivers, rows, masks)
    arrays = skeleton.to_arrays() | anatomy._asdict() | verdict._asdict()
    if not skeleton.joints:
        return arrays
    densities, shares, amplitudes[rows] = refine_bodies(sample, skeleton, anatomy, amplitudes[rows])
    arrays |= {f"shares_{j}": own for j, own in enumerate(shares)}
    arrays |= {f"noise_{name}": value for name, value in sample.noise._asdict().items()}
    return arrays | {"mean": sample.mean, "densities": densities, "amplitudes": amplitudes}


def _estimate_rows(
    question: Question, estimator: AmplitudeEstimator, noise: Noise, guesses: np.ndarray, rows: np.ndarray
) -> Arrays:
    batches = (rows[span] for span in spans(len(rows), 4 * BATCH))
    tasks = ((question.posed.take(own), guesses[own], question.halves[own]) for own in batches)
    return {
        "amplitudes": np.vstack(list(spread(_estimate_images, (question.window, estimator, noise), tasks)))
    }


def _estimate_images(
    shared: tuple[Window, AmplitudeEstimator, Noise], task: tuple[Posed, np.ndarray, np.ndarray]
) -> np.ndarray:
    (window, estimator, noise), (posed, guesses, halves) = shared, task
    sections = posed.extract(window)
    noise.whiten(window.lattice, sections, estimator.mean_grid)
    return estimator.estimate(sections, guesses, halves)[0]
