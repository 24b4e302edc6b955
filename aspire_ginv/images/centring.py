"""Learn, from a sample of the stack, what `matching.Centring` needs to find each particle's offset."""

from __future__ import annotations

import copy
from functools import partial

import numpy as np

from ..kernels.basis import Basis
from ..kernels.steerable import as_real, turn
from ..runtime.progress import progress
from ..runtime.threads import spans, thread_map
from .frame import draw_lots, move, to_images
from .matching import CLASS_SIZE, Centring, Match, Posterior
from .pca import fit_pca, second_moments

_FEWEST_IMAGES = 2 * CLASS_SIZE
_SAMPLE = 4000
_COMPONENTS = 120
_ROUNDS = 12
_MOST_ENERGY = 2000.0  # of a particle, in noise variances: any cleaner, and the likelihood is too sharp
_NEGLIGIBLE_PX = 0.35  # a smaller spread costs less than the noise of correcting it
_LEAST_SPREAD_PX = 0.1
_LEAST_GAIN = 0.5  # in log likelihood an image; averages of centred noise earn about half of that
_BATCH = 128
_GLANCE = 400  # images that are enough to estimate one number


def fit_centring(spectra: np.ndarray, basis: Basis, reach_px: float) -> Centring | None:
    """Find offsets, centre, refit, and repeat. None if the particles are centred already.

    The sample is split in two, and each half meets only averages of the other, or an image would
    find its own noise in them.
    """
    if len(spectra) < _FEWEST_IMAGES or reach_px < _NEGLIGIBLE_PX:
        return None
    halves, frequencies = np.array_split(draw_lots(spectra, _SAMPLE), 2), basis.frequencies
    moments = [
        second_moments(_expand(spectra, half, np.zeros((len(half), 2)), basis), frequencies)
        for half in halves
    ]
    averages, spread_px, trust = np.empty((0, len(frequencies)), np.complex64), reach_px / 3, 0.0

    def current(most: int = _COMPONENTS) -> Centring:
        pca = fit_pca([a + b for a, b in zip(*moments)], sum(map(len, halves)), most, _MOST_ENERGY)
        return Centring(pca, basis, averages, spread_px, trust, reach_px)

    for step in progress(range(_ROUNDS), "Learning the offsets"):
        # A PCA of shifted images explains shifted images well, so the first rounds allow it little.
        starting = step < 2
        half, centring = halves[step % 2], current(_COMPONENTS // 4 if starting else _COMPONENTS)
        if step == 0 and not centring.pca.significant:
            return None  # centring pure noise would line it up into a false signal
        batches = (spectra[half[span]] for span in spans(len(half), _BATCH))
        match = Match(*map(np.concatenate, zip(*thread_map(centring.match, batches))))
        before = spread_px
        if not starting:
            trust = _trust(*(centring.posterior(surfaces[:_GLANCE], spread_px) for surfaces in match[:2]))
            spread_px = _likeliest_spread(centring, match.by_class if trust > 0.5 else match.by_pca, reach_px)
            if spread_px < min(_NEGLIGIBLE_PX, reach_px / 3):
                return None
        rough, fine = (
            found.offsets_px
            for found in thread_map(partial(centring.posterior, spread_px=spread_px), match[:2])
        )
        # The data do not say where a view's centre is, and left free, each class would drift to its own.
        # At first a class is centred on its picks, which shows up a stack that is centred already.
        # Then it is tied to the PCA's centre, which changes smoothly, so that no seam tears the graph.
        anchor = rough if step > 4 else (1 - trust) * rough
        offsets = anchor + _less_class_means(rough + trust * (fine - rough) - anchor, match)
        coefficients = _expand(spectra, half, offsets, basis)
        moments[step % 2] = second_moments(coefficients, frequencies)
        if not starting:
            averages = _class_means(
                turn(coefficients, frequencies, match.angles_rad, match.mirrored), match.classes
            )
        elif step == 1:
            averages = coefficients[: len(half) // CLASS_SIZE]

        if step >= 6 and before == spread_px > 0.6:  # a small spread may still be on its way to 0
            break
    centring = current()
    return centring if _beats_no_offsets(centring, spectra[halves[(step + 1) % 2][:_GLANCE]]) else None


def _beats_no_offsets(centring: Centring, spectra: np.ndarray) -> bool:
    """In heavy noise, a class that was chosen over offsets argues for offsets, so each side chooses."""

    def evidence(spread_px: float) -> float:
        rival = copy.copy(centring)
        rival.spread_px = spread_px
        match = rival.match(spectra)
        return rival.posterior(match.by_class if rival.trust > 0.5 else match.by_pca, spread_px).evidence

    shifted, centred = thread_map(evidence, (centring.spread_px, _LEAST_SPREAD_PX))
    return shifted - centred > _LEAST_GAIN


def _expand(spectra: np.ndarray, rows: np.ndarray, offsets_px: np.ndarray, basis: Basis) -> np.ndarray:
    def expand(span: slice) -> np.ndarray:
        return basis.expand(to_images(move(spectra[rows[span]], -offsets_px[span])))

    return np.concatenate(list(thread_map(expand, spans(len(rows), _BATCH))))


def _trust(rough: Posterior, fine: Posterior) -> float:
    """Exact averages would move the offsets by just the variance that they remove. The rest is error."""
    moved = np.mean((fine.offsets_px - rough.offsets_px) ** 2)
    return float(np.clip((rough.variance_px2 - fine.variance_px2) / (moved + 1e-9), 0, 1))


def _likeliest_spread(centring: Centring, surfaces: np.ndarray, reach_px: float) -> float:
    spreads = np.geomspace(_LEAST_SPREAD_PX, max(reach_px, 0.2), 14)
    evidence = thread_map(lambda spread: centring.posterior(surfaces[:_GLANCE], spread).evidence, spreads)
    return float(spreads[np.argmax(list(evidence))])


def _class_means(values: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The mean of `values` in each class that has members."""
    members = (np.unique(classes)[:, None] == classes).astype(np.float32)
    return (members / members.sum(axis=1, keepdims=True) @ as_real(values)).view(np.complex64)


def _less_class_means(offsets_px: np.ndarray, match: Match) -> np.ndarray:
    """Take from `(n, 2)` offsets the mean of their class, as seen in the class's own frame."""
    spin = np.exp(1j * match.angles_rad)
    offsets = offsets_px @ np.array([1, 1j])
    in_class = np.where(match.mirrored, offsets.conj(), offsets) * spin
    drift = (
        _class_means(in_class[:, None], match.classes)[np.unique(match.classes, return_inverse=True)[1], 0]
        / spin
    )
    offsets -= np.where(match.mirrored, drift.conj(), drift)
    return np.column_stack([offsets.real, offsets.imag])
