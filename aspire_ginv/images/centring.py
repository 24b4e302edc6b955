"""Learn, from a sample of the stack, what `matching.Centring` needs to find each particle's offset."""

from __future__ import annotations

import copy

import numpy as np

from ..kernels.basis import fourier_bessel
from ..kernels.steerable import as_real, turn
from ..runtime.progress import progress
from ..runtime.threads import spans, thread_map
from .frame import crop_spectra, draw_lots, move, to_images
from .matching import CLASS_SIZE, Centring, Match, Posterior, coarse_size
from .pca import fit_pca, second_moments
from .window import disc_window

_FEWEST_IMAGES = 2 * CLASS_SIZE
_SAMPLE = 4000
_COMPONENTS = 120
_OPENING_ROUNDS, _OPENING_IMAGES = 4, 750
_ROUNDS_ON_PICKS, _FEWEST_ROUNDS, _MOST_ROUNDS = 3, 5, 10
_MOST_ENERGY = 2000.0  # of a particle, in noise variances: any cleaner, and the likelihood is too sharp
_NEGLIGIBLE_PX = 0.35  # a smaller spread costs less than the noise of correcting it
_SURE_PX = 0.6  # a smaller spread may still be on its way to 0
_LEAST_SPREAD_PX = 0.1
_LEAST_GAIN = 0.5  # in log likelihood an image; averages of centred noise earn about half of that
_BATCH = 128
_GLANCE = 400  # images that are enough to estimate one number


def fit_centring(spectra: np.ndarray, reach_px: float, radius_px: float) -> Centring | None:
    """Find offsets, centre, refit, and repeat. None if the particles are centred already.

    Only what lies within `radius_px` of a proposed centre counts, so that no neighbour draws it away.
    """
    if len(spectra) < _FEWEST_IMAGES or reach_px < _NEGLIGIBLE_PX:
        return None
    learner = _Learner(spectra, reach_px, radius_px)
    if not learner.current().pca.significant:
        return None  # centring pure noise would line it up into a false signal
    learner.open_by_pca()
    for done in progress(range(1, _MOST_ROUNDS + 1), "Learning the offsets"):
        before = learner.spread_px
        learner.refine_by_classes(on_picks=done <= _ROUNDS_ON_PICKS)
        if learner.spread_px < min(_NEGLIGIBLE_PX, reach_px / 3):
            return None
        if done >= _FEWEST_ROUNDS and before == learner.spread_px > _SURE_PX:
            break
    centring = learner.current()
    return centring if _beats_no_offsets(centring, learner.halves[0][:_GLANCE]) else None


class _Learner:
    """A sample on a coarse grid, and what is known of it so far.

    Its two halves take turns. Each meets only averages of the other, or an image would find its own noise.
    """

    def __init__(self, spectra: np.ndarray, reach_px: float, radius_px: float) -> None:
        self.size_px, self.reach_px = spectra.shape[1], reach_px
        self.basis = basis = fourier_bessel(coarse_size(self.size_px))
        self.zoom = basis.size_px / self.size_px
        self.window = disc_window(basis, radius_px * self.zoom) if radius_px < self.size_px / 2 else None
        self.halves = np.array_split(crop_spectra(spectra, draw_lots(spectra, _SAMPLE), basis.size_px), 2)
        self.moments: list[tuple[list[np.ndarray], int]] = []  # of the last two turns
        self.averages = np.empty((0, len(basis.frequencies)), np.complex64)
        self.spread_px, self.trust = reach_px / 3, 0.0
        for _ in self.halves:
            self._end_turn(np.zeros((len(self.halves[0]), 2)))

    def current(self, most: int = _COMPONENTS) -> Centring:
        moments, counts = zip(*self.moments)
        pca = fit_pca(
            [np.sum(parts, axis=0) for parts in zip(*moments)], sum(counts), most, _MOST_ENERGY, self.window
        )
        return Centring(pca, self.size_px, self.averages, self.spread_px, self.trust, self.reach_px)

    def open_by_pca(self) -> None:
        """Rough offsets, and a few images so centred to stand for the classes."""
        for _ in range(_OPENING_ROUNDS):
            # A PCA of shifted images explains shifted images well, so it gets few components, and one use.
            centring = self.current(_COMPONENTS // 4)
            match = _match_all(centring, self.halves[0][:_OPENING_IMAGES])
            self.moments.clear()
            coefficients = self._end_turn(centring.posterior(match.by_pca, self.spread_px).offsets_px)
        self.averages = coefficients[: len(self.halves[1]) // CLASS_SIZE]

    def refine_by_classes(self, on_picks: bool) -> None:
        """Match one half with the classes, and renew the spread, the trust, the PCA and the classes."""
        centring = self.current()
        match = _match_all(centring, self.halves[0])
        self.trust = _trust(
            *(centring.posterior(surfaces[:_GLANCE], self.spread_px) for surfaces in match[:2])
        )
        self.spread_px = _likeliest_spread(centring, match.by_class if self.trust > 0.5 else match.by_pca)
        rough, fine = thread_map(
            lambda found: centring.posterior(found, self.spread_px).offsets_px, match[:2]
        )
        # The data do not say where a view's centre is, and left free, each class would drift to its own.
        # At first a class is centred on its picks, which shows up a stack that is centred already.
        # Then it is tied to the PCA's centre, which changes smoothly, so that no seam tears the graph.
        anchor = (1 - self.trust) * rough if on_picks else rough
        coefficients = self._end_turn(
            anchor + _less_class_means(rough + self.trust * (fine - rough) - anchor, match)
        )
        aligned = turn(coefficients, self.basis.frequencies, match.angles_rad, match.mirrored)
        self.averages = _class_means(aligned, match.classes)

    def _end_turn(self, offsets_px: np.ndarray) -> np.ndarray:
        """Centre the first images of the half whose turn it was. Returns their coefficients."""
        spectra = self.halves[0]

        def expand(span: slice) -> np.ndarray:
            return self.basis.expand(to_images(move(spectra[span], -self.zoom * offsets_px[span])))

        coefficients = np.concatenate(list(thread_map(expand, spans(len(offsets_px), _BATCH))))
        self.moments = [
            *self.moments[-1:],
            (second_moments(coefficients, self.basis.frequencies), len(offsets_px)),
        ]
        self.halves.reverse()
        return coefficients


def _match_all(centring: Centring, spectra: np.ndarray) -> Match:
    batches = (spectra[span] for span in spans(len(spectra), _BATCH))
    return Match(*map(np.concatenate, zip(*thread_map(centring.match, batches))))


def _beats_no_offsets(centring: Centring, spectra: np.ndarray) -> bool:
    """In heavy noise, a class that was chosen over offsets argues for offsets, so each side chooses."""

    def evidence(spread_px: float) -> float:
        rival = copy.copy(centring)
        rival.spread_px = spread_px
        match = rival.match(spectra)
        return rival.posterior(match.by_class if rival.trust > 0.5 else match.by_pca, spread_px).evidence

    shifted, centred = thread_map(evidence, (centring.spread_px, _LEAST_SPREAD_PX))
    return shifted - centred > _LEAST_GAIN


def _trust(rough: Posterior, fine: Posterior) -> float:
    """Exact averages would move the offsets by just the variance that they remove. The rest is error."""
    moved = np.mean((fine.offsets_px - rough.offsets_px) ** 2)
    return float(np.clip((rough.variance_px2 - fine.variance_px2) / (moved + 1e-9), 0, 1))


def _likeliest_spread(centring: Centring, surfaces: np.ndarray) -> float:
    spreads = np.geomspace(_LEAST_SPREAD_PX, max(centring.reach_px, 0.2), 14)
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
