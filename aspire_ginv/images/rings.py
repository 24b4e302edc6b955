"""What a sample of the pixels says against the files: two contrasts, or Thon rings at another scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft

from ..io.inputs.stack import Ctf, Stack
from ..runtime.threads import spans, thread_map
from .frame import Frame, choose_frame, read_cropped, ring_means

_SIZE_PX = 96  # which holds several Thon rings of an ordinary box
_FEWEST, _MOST, _SHARE = 400, 2000, 0.05  # images: enough for faint rings, and little beside a run
_RUNS = 12  # of consecutive rows, in which the contrast is measured: a merged set fills one or more
_FACTORS = 1.02 ** np.arange(-80, 111)  # by which the pixel size may be wrong: a fifth to nearly 9
_LEAST_EVIDENCE = 60  # a sum of squared z-scores, which noise alone takes to about 35
# Among fewer micrographs, a difference in their ice can pass for one in their CTFs.
_FEWEST_DEFOCI, _DEFOCUS_STEP_ANGSTROM = 6, 500


class RingSample(NamedTuple):
    """Some images' spectra, `(m, rings)` from the first ring on. Each image has variance 1."""

    rows: np.ndarray
    field: float  # in Å, if the stack has a pixel size
    round_part: np.ndarray  # the mean of each ring's values, about the particle's centre
    power: np.ndarray

    def only(self, kept: np.ndarray) -> RingSample:
        return RingSample(self.rows[kept], self.field, self.round_part[kept], self.power[kept])


def choose_ring_sample(stack: Stack, rows: np.ndarray) -> tuple[Frame, np.ndarray]:
    """The frame in which `sample_rings` reads, and its even sample of these rows."""
    count = min(len(rows), int(np.clip(_SHARE * len(rows), _FEWEST, _MOST)))
    return choose_frame(stack, _SIZE_PX), rows[np.linspace(0, len(rows) - 1, count).astype(int)]


def sample_rings(stack: Stack, rows: np.ndarray) -> RingSample:
    frame, rows = choose_ring_sample(stack, rows)
    count = len(rows)
    round_part, power = np.empty((2, count, frame.size_px // 2), np.float32)

    def measure(span: slice) -> None:
        images = read_cropped(stack, rows[span], frame)
        images /= np.abs(images).max(axis=(1, 2), keepdims=True).clip(1e-30)
        images /= images.std(axis=(1, 2), keepdims=True).clip(1e-30)
        spectra = scipy.fft.rfft2(np.fft.ifftshift(images, axes=(1, 2)), norm="ortho")
        round_part[span] = ring_means(spectra.real)[:, 1:]
        power[span] = ring_means(np.abs(spectra) ** 2)[:, 1:]

    list(thread_map(measure, spans(count, 64)))
    return RingSample(rows, frame.size_px * frame.pixel, round_part, power)


def inverted_share(sample: RingSample, ctf: Ctf | None) -> float:
    """The share of the images whose contrast is plainly opposite to the others', or 0.

    Particles agree in their round part. Along its strongest pattern, one contrast gives one cluster of
    values, and both give two, on either side of zero. `ctf` is the sample's.
    """
    if len(sample.rows) < 5 * _RUNS:
        return 0.0
    rings = np.arange(1, sample.power.shape[1] + 1)
    profiles = sample.round_part * np.sqrt(rings / sample.power.mean(axis=0).clip(1e-30))
    if ctf is not None:
        raw = ctf.needs_flipping[:, None]
        profiles *= np.where(raw & (ring_ctfs(ctf, rings / sample.field) < 0), -1, 1)
    values = profiles @ np.linalg.eigh(profiles.T @ profiles)[1][:, -1]
    if not values.std() > 1e-6:
        return 0.0
    for negative in (_opposite_runs(values), _opposite_clusters(values)):
        if negative.any() and not negative.all():
            one, other = profiles[negative].mean(axis=0), profiles[~negative].mean(axis=0)
            # Two kinds of particle also make two clusters, but one is not the other's negative.
            if 2 * one @ other < -0.6 * (one @ one + other @ other):
                return float(min(negative.mean(), 1 - negative.mean()))
    return 0.0


def _opposite_runs(values: np.ndarray) -> np.ndarray:
    """`(m,)` the rows in runs of negative mean, if some runs are significantly negative and some positive.

    Merged sets follow one another, and a run's mean shows a contrast that no single image does.
    """
    runs = np.arange(len(values)) * _RUNS // len(values)
    counts = np.bincount(runs).clip(1)
    means = np.bincount(runs, values) / counts
    scores = means * np.sqrt(counts) / (values - means[runs]).std().clip(1e-6)
    return (means[runs] < 0) & (min(scores.max(), -scores.min()) > 5)


def _opposite_clusters(values: np.ndarray) -> np.ndarray:
    """`(m,)` the negative values, if two Gaussians at ± one mean fit far better than one does."""
    positive, squares = (values > 0).astype(float), np.mean(values**2)
    for _ in range(50):
        weight, mean = positive.mean().clip(1e-3, 1 - 1e-3), np.mean((2 * positive - 1) * values)
        variance = max(squares - mean**2, 1e-3 * squares)
        upper = np.log(weight) - (values - mean) ** 2 / (2 * variance)
        both = np.logaddexp(upper, np.log(1 - weight) - (values + mean) ** 2 / (2 * variance))
        positive = np.exp(upper - both)
    gain = np.sum(both + 0.5 + 0.5 * np.log(values.var() / variance))
    return (values < 0) & (gain > 12 and mean**2 > 1.5 * variance and 0.08 < weight < 0.92)


def fitting_factor(sample: RingSample, ctf: Ctf) -> float | None:
    """What the pixel size must be multiplied by for the Thon rings to fit `ctf`, the sample's.

    It is 1 unless another fits far better, and None if none fits. The rings show in how power varies
    with defocus.
    """
    if len(np.unique(np.round(ctf.defocus_u_angstrom / _DEFOCUS_STEP_ANGSTROM))) < _FEWEST_DEFOCI:
        return None
    power = sample.power / sample.power.mean(axis=0).clip(1e-30)
    power = _standardised(np.log(power.clip(1e-3) / np.median(power, axis=1, keepdims=True).clip(1e-3)))
    per_angstrom = np.arange(1, power.shape[1] + 1) / sample.field

    def evidence(factor: float) -> float:
        scores = (_standardised(ring_ctfs(ctf, per_angstrom / factor) ** 2) * power).sum(axis=0)
        return float(len(power) * scores @ np.abs(scores))

    fits = np.array([evidence(factor) for factor in _FACTORS])
    near = np.abs(np.log(_FACTORS)) < 0.07
    # Before its first zero a CTF has no rings, and any smooth rise with defocus would fit it.
    first_zero_angstrom = np.sqrt(np.median(ctf.wavelength_angstrom * np.abs(ctf.defocus_u_angstrom)))
    fits[~near & (per_angstrom[-1] * first_zero_angstrom < _FACTORS)] = 0
    if fits.max() < _LEAST_EVIDENCE:
        return None
    return float(_FACTORS[fits.argmax()]) if fits.max() > 30 + 1.5 * fits[near].max() else 1.0


def _standardised(values: np.ndarray) -> np.ndarray:
    """Each column with mean 0 and length 1, or all 0 if it hardly varies."""
    centred = values - values.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 1e-3, lengths, np.inf)


def ring_ctfs(ctf: Ctf, per_angstrom: np.ndarray) -> np.ndarray:
    """`(m, rings)` at these frequencies, without astigmatism or an envelope."""
    wavelength = ctf.wavelength_angstrom
    coefficients = [
        np.pi / 2 * wavelength * (ctf.defocus_u_angstrom + ctf.defocus_v_angstrom),
        -np.pi / 2 * 1e7 * ctf.spherical_aberration_mm * wavelength**3,
        ctf.phase_shift_rad + np.arcsin(ctf.amplitude_contrast),
    ]
    return np.sin(
        (np.column_stack(coefficients) @ per_angstrom ** np.array([[2], [4], [0]])).astype(np.float32)
    )
