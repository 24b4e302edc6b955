"""Aligned, CTF-corrected averages of the images themselves, along a coordinate."""

from __future__ import annotations

import numpy as np
import scipy.fft

from ..images.ctf import evaluate_ctf
from ..images.frame import Frame, from_rings, move, read_spectra, ring_means, to_images
from ..images.model import DenoisingModel
from ..inputs.stack import Stack
from ..kernels.basis import fourier_bessel
from ..kernels.minimum import RotationMetric
from ..kernels.steerable import turn
from ..runtime.checkpoints import Checkpoints
from ..runtime.progress import progress
from ..runtime.threads import spans, thread_map
from .sequence import align_frames

MOST_PER_FRAME = 1000
_LEAST_TRANSFER = 0.02  # of CTF², below which a frequency is not boosted further


def average_frames(
    stack: Stack, values: np.ndarray, count: int, frame: Frame, reach_px: float, mirrors: bool
) -> np.ndarray:
    """`(count, size, size)` averages of equal runs of the `(n,)` values. Each needs two images or more."""
    model, coded = DenoisingModel.fit(stack, frame, reach_px, 0, Checkpoints())
    metric = RotationMetric(coded.coefficients, model.frequencies, mirrors)
    frames = align_frames(metric, np.arange(len(stack)), values, count, MOST_PER_FRAME)
    basis, size = fourier_bessel(frame.size_px), frame.size_px

    corners = np.hypot(*(np.indices((size, size)) - size // 2)) > size / 2

    def average(number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Means over the frame: of CTF × image, of its power in each ring, and of CTF² in each ring."""
        rows = frames.rows[number]
        total, power, transfer = (
            np.zeros(len(basis.frequencies), complex),
            np.zeros(size // 2 + 1),
            np.zeros(size // 2 + 1),
        )
        for span in spans(len(rows), 128):
            spectra = read_spectra(stack, rows[span], frame)
            spectra *= model.cleaning.apply(spectra.copy())[:, None, None]
            held = np.ones(spectra.shape, np.float32)
            if stack.ctf is not None:
                ctf = stack.ctf.take(rows[span])
                with np.errstate(all="ignore"):
                    held = np.where(
                        ctf.power[:, None, None] > 0, np.abs(evaluate_ctf(ctf, size, frame.pixel)), held
                    )
                spectra[ctf.power == 1] *= held[ctf.power == 1]
            images = to_images(move(spectra, -coded.offsets_px[rows[span]]))
            # The basis ends at a disc, whose rim would show unless the background were 0.
            coefficients = basis.expand(images - images[:, corners].mean(axis=1)[:, None, None])
            total += turn(
                coefficients,
                basis.frequencies,
                frames.angles_rad[number][span],
                frames.mirrored[number][span],
            ).sum(axis=0)
            power += _ring_power(basis.synthesize(coefficients)).sum(axis=0)
            transfer += ring_means(held**2).sum(axis=0)
        return total / len(rows), power / len(rows), transfer / len(rows)

    totals, powers, transfers = map(
        np.array, zip(*progress(thread_map(average, range(count)), "Averaging", count))
    )
    images = basis.synthesize(totals)
    # One Wiener filter for all frames, from the scatter of the images about their frame's mean.
    kept = _ring_power(images)
    noise = ((powers - kept) / np.array([[len(rows) - 1] for rows in frames.rows])).mean(axis=0)
    gain = np.clip(1 - noise / kept.mean(axis=0).clip(1e-30), 0, 1)
    blended = gain * transfers + (1 - gain) * transfers.mean(axis=0)  # tames the zeros of a frame's own CTFs
    filters = np.array([from_rings(gain / transfer.clip(_LEAST_TRANSFER), size) for transfer in blended])
    return to_images(scipy.fft.rfft2(images, norm="ortho") * filters)


def _ring_power(images: np.ndarray) -> np.ndarray:
    return ring_means(np.abs(scipy.fft.rfft2(images, norm="ortho")) ** 2)
