"""Learn, from a sample of the stack, what `matching.Centring` needs to find each particle's offset."""

from __future__ import annotations

import copy
from functools import partial

import numpy as np

from ...images.extent import Extent
from ...images.frame import crop_spectra, move, random_rows, to_images
from ...runtime.progress import rounds
from ...runtime.threads import spans, thread_map
from ..kernels.basis import fourier_bessel
from ..kernels.minimum import RotationMetric
from ..kernels.steerable import turned_means
from .matching import CLASS_SIZE, Centring, Match, Posterior, class_metric, coarse_size
from .pca import Pca, fit_pca, second_moments
from .window import disc_window

_FEWEST_IMAGES = 2 * CLASS_SIZE  # one class for each half
_SAMPLE = 4000  # images; they are matched again and again, so this sets the time
_COMPONENTS = 120  # half the embedding's, since each is scanned at every offset
# A start for the classes. With more components, a PCA of shifted images would explain the shifts.
_OPENING_ROUNDS, _OPENING_IMAGES, _OPENING_COMPONENTS = 3, 1000, 30
_ENOUGH_ALONE = 900  # images for a PCA, without those of the turn before
_ROUND_PARTICLE = 0.75  # of the signal in the mean image, once centred on it
# Rounds that can show up a centred stack, rounds that then smooth the centres, and a bound on all.
_DOUBTFUL_ROUNDS, _TIED_ROUNDS, _MOST_ROUNDS = 4, 2, 9
_TRUSTED, _WIDE_PX = 0.7, 1.2  # a trust and a spread that leave no doubt of offsets
_SETTLED = 0.75  # a spread that keeps this share of itself in a round is not on its way to 0
_FURTHEST, _MARGIN_PX = 0.998, 1.0  # the search goes so far beyond that quantile of the offsets
_MOST_ENERGY = 2000.0  # of a particle, in noise variances: any cleaner, and the likelihood is too sharp
_NEGLIGIBLE_PX = 0.35  # a smaller spread costs less than the noise of correcting it
_OFF_CENTRE_PX = 0.9  # from this spread on, the classes need a start
_UNDERSTATED = 0.6  # the least share of the spread that a first look sees
_CONVERGED_PX = 0.6  # a smaller spread may still be on its way to 0
_LEAST_SPREAD_PX = 0.1  # stands for no offsets, since a prior needs some width
_LEAST_GAIN = 0.5  # in log likelihood an image; averages of centred noise earn about half of that
_BATCH = 128  # images whose likelihoods of all offsets a thread holds at once
_GLANCE = 400  # images that are enough to estimate one number


def fit_centring(spectra: np.ndarray, reach_px: float, extent: Extent) -> Centring | None:
    """Find offsets, centre, refit, and repeat. None if the particles are centred already.

    Only what lies within the extent of a proposed centre counts, so that no neighbour draws it away.
    """
    if len(spectra) < _FEWEST_IMAGES or reach_px < _NEGLIGIBLE_PX:
        return None
    learner = _Learner(spectra, reach_px, extent)
    spread_px = learner.first_look()
    if spread_px <= _UNDERSTATED * min(_NEGLIGIBLE_PX, reach_px / 3):
        return None
    if spread_px > _OFF_CENTRE_PX:
        learner.open_by_pca()
    learner.seed_classes()
    if not _settle(learner):
        return None
    centring = learner.current()
    if not _beats_no_offsets(centring, learner.halves[0][:_GLANCE]):
        return None
    # Noise that was only pretended gives the classes nothing to see through, and their seams would show.
    centring.trust *= learner.fit_pca(most_energy=np.inf).noise_variance / centring.pca.noise_variance
    return centring


def _settle(learner: _Learner) -> bool:
    """Refine until the spread of the offsets holds still. False if it shrinks to nothing."""
    tied = 0
    for done in rounds(_MOST_ROUNDS, "Learning the offsets"):
        before = learner.spread_px
        centring, match = learner.weigh_classes()
        if learner.spread_px < min(_NEGLIGIBLE_PX, learner.most_reach_px / 3):
            return False
        # The data do not say where a view's centre is, and left free, each class would drift to its own.
        # While in doubt, a class is centred on its picks, which shows up a stack that is centred already.
        # Then it is tied to the PCA's centre, which changes smoothly, so that no seam tears the graph.
        plain = learner.trust > _TRUSTED and learner.spread_px > max(_WIDE_PX, _SETTLED * before)
        on_picks = not tied and done < (1 if plain else _DOUBTFUL_ROUNDS)
        learner.move_classes(centring, match, on_picks)
        tied += not on_picks
        if tied >= _TIED_ROUNDS and learner.spread_px > max(_CONVERGED_PX, _SETTLED * before):
            break
    return True


class _Learner:
    """A sample on a coarse grid, and what is known of it so far.

    Its two halves take turns. Each meets only averages of the other, or an image would find its own noise.
    """

    def __init__(self, spectra: np.ndarray, reach_px: float, extent: Extent) -> None:
        self.size_px, self.most_reach_px, radius_px = spectra.shape[1], reach_px, extent.radius_px
        # Among neighbours the search starts short of them, and widens only as the offsets call for it.
        self.reach_px = min(reach_px, radius_px / 2) if extent.crowded else reach_px
        self.basis = basis = fourier_bessel(coarse_size(self.size_px))
        self.zoom = basis.size_px / self.size_px
        self.window = disc_window(basis, radius_px * self.zoom) if radius_px < self.size_px / 2 else None
        self.halves = np.array_split(crop_spectra(spectra, random_rows(spectra, _SAMPLE), basis.size_px), 2)
        self.moments: list[tuple[list[np.ndarray], int]] = []  # of the last two turns
        self.averages = np.empty((0, len(basis.frequencies)), np.complex64)
        self.spread_px, self.trust = self.reach_px / 3, 0.0
        self.centred = [self.averages, self.averages]  # each half's coefficients
        for _ in self.halves:
            self._end_turn(np.zeros((len(self.halves[0]), 2)))

    def fit_pca(self, most: int = _COMPONENTS, most_energy: float = _MOST_ENERGY) -> Pca:
        moments, counts = zip(*self.moments)
        return fit_pca(
            [np.sum(parts, axis=0) for parts in zip(*moments)], sum(counts), most, most_energy, self.window
        )

    def current(self, most: int = _COMPONENTS) -> Centring:
        return Centring(
            self.fit_pca(most), self.size_px, self.averages, self.spread_px, self.trust, self.reach_px
        )

    def first_look(self) -> float:
        """The spread by the PCA of the images as picked, which understates it a little."""
        centring = self.current(_OPENING_COMPONENTS)
        if not centring.pca.significant:
            return 0  # centring pure noise would line it up into a false signal
        return _likeliest_spread(centring, _match_all(centring, self.halves[0][:_GLANCE]).by_pca)

    def open_by_pca(self) -> None:
        """Rough offsets, for particles that lie well off centre."""
        as_picked = self.moments
        self._centre_by_pca(1)
        signal = self.fit_pca().signal
        # The mean image alone finds a round particle at once, but draws any other to its densest part.
        is_round = signal[0] > _ROUND_PARTICLE * signal.sum()
        if not is_round:
            self.moments = as_picked
        for _ in range(_OPENING_ROUNDS - is_round):
            self._centre_by_pca(_OPENING_COMPONENTS)

    def seed_classes(self) -> None:
        self.averages = self.centred[1][: len(self.halves[1]) // CLASS_SIZE]
        self._regroup(self.fit_pca())

    def _centre_by_pca(self, most: int) -> None:
        # A PCA of shifted images explains shifted images well, so it gets few components, and one use.
        centring = self.current(most)
        match = _match_all(centring, self.halves[0][:_OPENING_IMAGES])
        if len(self.halves[0]) >= _ENOUGH_ALONE:
            self.moments = []
        self._end_turn(centring.posterior(match.by_pca, self.spread_px).offsets_px)

    def weigh_classes(self) -> tuple[Centring, Match]:
        """Match one half with the classes, and renew the trust in them and the spread."""
        centring = self.current()
        match = _match_all(centring, self.halves[0])
        self.trust = _trust(
            *(centring.posterior(surfaces[:_GLANCE], self.spread_px) for surfaces in match[:2])
        )
        self.spread_px = _likeliest_spread(centring, match.by_class if self.trust > 0.5 else match.by_pca)
        return centring, match

    def move_classes(self, centring: Centring, match: Match, on_picks: bool) -> None:
        """Centre that half, and renew the PCA, the classes and the reach."""
        rough, fine = thread_map(
            lambda found: centring.posterior(found, self.spread_px).offsets_px, match[:2]
        )
        anchor = (1 - self.trust) * rough if on_picks else rough
        offsets = anchor + _less_class_means(rough + self.trust * (fine - rough) - anchor, match)
        self.averages = _aligned_class_means(self._end_turn(offsets), self.basis.frequencies, *match[2:])
        self._regroup(centring.pca)
        self.reach_px = min(
            self.most_reach_px,
            float(np.quantile(np.abs([offsets, rough]).max(axis=0), _FURTHEST)) + _MARGIN_PX,
        )

    def _regroup(self, pca: Pca) -> None:
        """Improve the classes with the offsets held, which costs far less than a search for them."""
        for coefficients in self.centred:
            classes = class_metric(pca, self.averages)
            found = thread_map(partial(_nearest_class, classes, pca), np.array_split(coefficients, 4))
            chosen, *turns = map(np.concatenate, zip(*found))
            self.averages = _aligned_class_means(coefficients, self.basis.frequencies, chosen, *turns)

    def _end_turn(self, offsets_px: np.ndarray) -> np.ndarray:
        """Centre the first images of the half whose turn it was. Returns their coefficients."""
        spectra = self.halves[0]
        coefficients = np.empty((len(offsets_px), len(self.basis.frequencies)), np.complex64)

        def expand(span: slice) -> list[np.ndarray]:
            own = move(spectra[span], -self.zoom * offsets_px[span]) if offsets_px.any() else spectra[span]
            coefficients[span] = self.basis.expand(to_images(own))
            return second_moments(coefficients[span], self.basis.frequencies)

        parts = zip(*thread_map(expand, spans(len(offsets_px), 2 * _BATCH)))
        self.moments = [*self.moments[-1:], ([np.sum(each, axis=0) for each in parts], len(offsets_px))]
        self.halves.reverse()
        self.centred = [self.centred[1], coefficients]
        return coefficients


def _match_all(centring: Centring, spectra: np.ndarray) -> Match:
    batches = (spectra[span] for span in spans(len(spectra), _BATCH))
    return Match(*map(np.concatenate, zip(*thread_map(centring.match, batches))))


def _nearest_class(classes: RotationMetric, pca: Pca, coefficients: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each image's class, and the angle and mirror flag that lay it there."""
    images = RotationMetric(pca.project(coefficients), pca.frequencies, mirrors=True)
    chosen = classes.tile(images).argmin(axis=0)
    return chosen, *classes.correlate(images, chosen, np.arange(len(images)))[1:]


def _aligned_class_means(
    coefficients: np.ndarray,
    frequencies: np.ndarray,
    classes: np.ndarray,
    angles_rad: np.ndarray,
    mirrored: np.ndarray,
) -> np.ndarray:
    order = np.argsort(classes, kind="stable")
    _, firsts, sizes = np.unique(classes[order], return_index=True, return_counts=True)
    places = np.arange(sizes.max())
    members = np.where(places < sizes[:, None], order[(firsts[:, None] + places) % len(order)], -1)
    return turned_means(coefficients, frequencies, members, angles_rad[members], mirrored[members])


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
    spreads = np.geomspace(_LEAST_SPREAD_PX, max(centring.reach_px, 0.2), 40)
    return float(spreads[centring.evidence(surfaces[:_GLANCE], spreads).argmax()])


def _less_class_means(offsets_px: np.ndarray, match: Match) -> np.ndarray:
    """Take from `(n, 2)` offsets the mean of their class, as seen in the class's own frame."""
    spin = np.exp(1j * match.angles_rad)
    offsets = offsets_px @ np.array([1, 1j])
    in_class = np.where(match.mirrored, offsets.conj(), offsets) * spin
    sums = np.bincount(match.classes, in_class.real) + 1j * np.bincount(match.classes, in_class.imag)
    drift = sums[match.classes] / np.bincount(match.classes)[match.classes] / spin
    offsets -= np.where(match.mirrored, drift.conj(), drift)
    return np.column_stack([offsets.real, offsets.imag])
