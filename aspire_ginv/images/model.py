"""From a stack to steerable coefficients, in batches: denoised by the recipe, or plain."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..inputs.stack import Stack
from ..kernels.basis import Basis, fourier_bessel
from ..kernels.steerable import energies
from ..runtime.checkpoints import Arrays, Checkpoints
from ..runtime.progress import progress, stage
from ..runtime.threads import serial_blas, spans, thread_map
from ..runtime.workers import spread
from .centring import fit_centring
from .cleaning import Cleaning, fit_cleaning
from .extent import Extent, find_extent
from .frame import Frame, draw_lots, move, read_cropped, read_spectra, to_images, to_unit_variance
from .masking import Background
from .matching import Centring
from .pca import Pca, fit_pca, second_moments
from .sample import BATCH, GLANCE, read_sample
from .window import complement, disc_window, window_among_neighbours

_CHUNK = 128 * BATCH  # images between checkpoints
_SAMPLE = 12_000
_SAMPLE_BYTES = 4e8
_OUTER_COMPONENTS = 40


class Coded(NamedTuple):
    coefficients: np.ndarray  # (n, q) complex64
    offsets_px: np.ndarray  # (n, 2) found after any recorded origins, in working pixels
    traits: np.ndarray  # (n, t) for `graph.outliers`
    # (n, 3) the signal's length inside the mask and outside the particle, and the chief round pattern there
    nuisances: np.ndarray = np.empty((0, 0))


class ImageModel(ABC):
    frame: Frame
    scale: float = 1.0  # the size of a unit coefficient, in the units of distances

    @property
    @abstractmethod
    def frequencies(self) -> np.ndarray: ...

    @abstractmethod
    def code_batch(self, stack: Stack) -> Coded: ...

    @abstractmethod
    def draw(self, coefficients: np.ndarray) -> np.ndarray:
        """`(n, size, size)` pictures of coefficients, or of their averages."""

    def code(
        self,
        stack: Stack,
        checkpoints: Checkpoints = Checkpoints(),  # noqa: B008  (frozen)
        known: tuple[np.ndarray, Coded] | None = None,
    ) -> Coded:
        """Stream the stack, but for rows that are `known` already. Only the coefficients stay in memory."""
        n = len(stack)
        whole: Arrays = {}

        def compute(rows: np.ndarray) -> Arrays:
            batches = (stack.take(rows[span]) for span in spans(len(rows), BATCH))
            return Coded(*map(np.concatenate, zip(*spread(_code_batch, self, batches))))._asdict()

        def keep(rows: np.ndarray, part: Arrays) -> None:
            for name, array in part.items():
                whole.setdefault(name, np.empty((n, array.shape[1]), array.dtype))[rows] = array

        rest = np.arange(n)
        if known is not None:
            keep(known[0], known[1]._asdict())
            rest = np.delete(rest, known[0])
        for chunk in progress(spans(len(rest), _CHUNK), "Reading images"):
            keep(rest[chunk], checkpoints.remember(f"images-{chunk.start}", partial(compute, rest[chunk])))
        return Coded(**whole)


def _code_batch(model: ImageModel, stack: Stack) -> Coded:
    return model.code_batch(stack)


@dataclass
class PlainModel(ImageModel):
    """The images' own Fourier–Bessel coefficients, less a round image that changes no distance."""

    frame: Frame
    _gain: np.float32
    _centre: np.ndarray | float
    scale: float

    @classmethod
    def fit(cls, stack: Stack, frame: Frame, centred: bool) -> PlainModel:
        """Bring the coefficients near 1. The round image comes off if `centred`; not for the bispectrum."""
        basis = fourier_bessel(frame.size_px)
        sample = basis.expand(read_cropped(stack, np.arange(0, len(stack), -(-len(stack) // 256)), frame))
        centre = sample.mean(axis=0) * (basis.frequencies == 0) if centred else 0.0
        size = float(np.sqrt((np.abs(sample - centre).astype(float) ** 2).sum(axis=1).mean())) or 1.0
        return cls(frame, np.float32(1 / size), centre, size * frame.zoom)

    @property
    def frequencies(self) -> np.ndarray:
        return fourier_bessel(self.frame.size_px).frequencies

    def code_batch(self, stack: Stack) -> Coded:
        n = len(stack)
        coefficients = fourier_bessel(self.frame.size_px).expand(
            read_cropped(stack, np.arange(n), self.frame)
        )
        none = np.zeros((n, 0))
        return Coded((coefficients - self._centre) * self._gain, np.zeros((n, 2)), none, none)

    def draw(self, coefficients: np.ndarray) -> np.ndarray:
        return fourier_bessel(self.frame.size_px).synthesize(coefficients + self._centre * self._gain)


class Outline(NamedTuple):
    """Where the particle ends. Radii are in working pixels, and half the box where nothing is left out."""

    mask_px: float
    found_px: float  # what the data say, which is the mask's unless a diameter was given
    crowded: bool


@dataclass
class DenoisingModel(ImageModel):
    """Cleaned, centred, masked, reduced by steerable PCA, weighted, and scaled to length 1."""

    frame: Frame
    background: Background
    outline: Outline
    cleaning: Cleaning
    centring: Centring | None
    pca: Pca
    outer_pca: Pca  # of what lies outside the particle
    mean_image: np.ndarray  # (size, size) of centred particles, unmasked

    @classmethod
    def fit(
        cls,
        stack: Stack,
        frame: Frame,
        reach_px: float,
        seed: int,
        checkpoints: Checkpoints,
        diameter_px: float | None = None,
    ) -> tuple[DenoisingModel, Coded]:
        """Learn the model from a sample, and code every image.

        Lengths are in working pixels. Without `diameter_px`, the mask's is found from the data.
        """
        n = len(stack)
        count = min(n, _SAMPLE, max(2000, int(_SAMPLE_BYTES / (8 * frame.size_px**2))))
        rows = np.sort(np.random.default_rng(seed).choice(n, count, replace=False))
        if (arrays := checkpoints.load("model")) is not None and "outline" in arrays:
            model, coded = cls._from_arrays(arrays, frame), Coded(*(arrays[name] for name in Coded._fields))
        else:
            with serial_blas():
                radius_px = diameter_px and min(diameter_px, frame.size_px) / 2
                model, coded = cls._learn(stack, rows, frame, reach_px, radius_px)
            checkpoints.save("model", model._to_arrays() | coded._asdict())
        with stage("coefficients"):
            return model, coded if count == n else model.code(stack, checkpoints, (rows, coded))

    @classmethod
    def _learn(
        cls, stack: Stack, rows: np.ndarray, frame: Frame, reach_px: float, radius_px: float | None
    ) -> tuple[DenoisingModel, Coded]:
        size, batches = frame.size_px, spans(len(rows), BATCH)
        with stage("read"):
            spectra, picked, background = read_sample(stack, rows, frame, radius_px)
        with stage("denoise"):
            basis, cleaning = fourier_bessel(size), fit_cleaning(spectra, picked)
            list(thread_map(lambda span: cleaning.apply(spectra[span]), batches))
        with stage("centre"):
            # As picked, the particles reach further than any one does, and the search needs that room.
            centring = fit_centring(spectra, reach_px, max(background.radius_px, picked.radius_px))
            found = thread_map(lambda span: _centre(spectra[span], centring), batches)
            offsets = np.concatenate(list(progress(found, "Centring", len(batches))))
        with stage("denoise"):
            extent, mean_image = _survey(spectra, cleaning, picked if centring is None else None)
            outline = Outline(radius_px or extent.radius_px, extent.radius_px, extent.crowded)
            expanded, moments = _expand_in_place(spectra, basis)
            pcas = _fit_inside_and_outside(expanded, moments, basis, outline)
            model = cls(frame, background, outline, cleaning, centring, *pcas, mean_image)
            coded = thread_map(lambda span: model._reduce(expanded[span], offsets[span]), batches)
            return model, Coded(*map(np.concatenate, zip(*coded)))

    @property
    def frequencies(self) -> np.ndarray:
        return self.pca.frequencies

    @property
    def diameter_px(self) -> float | None:
        """Of the mask, or None where the whole box is kept."""
        return 2 * self.outline.mask_px if 2 * self.outline.mask_px < self.frame.size_px else None

    def read(self, stack: Stack, rows: np.ndarray) -> np.ndarray:
        """`frame.read_spectra`, less the background planes."""
        return read_spectra(stack, rows, self.frame, self.background)

    def code_batch(self, stack: Stack) -> Coded:
        spectra = self.read(stack, np.arange(len(stack)))
        self.cleaning.apply(spectra)
        offsets = _centre(spectra, self.centring)
        return self._reduce(fourier_bessel(self.frame.size_px).expand(to_images(spectra)), offsets)

    def draw(self, coefficients: np.ndarray) -> np.ndarray:
        whitened = fourier_bessel(self.frame.size_px).synthesize(self.pca.restore(coefficients))
        return to_images(scipy.fft.rfft2(whitened, norm="ortho") / self.cleaning.whitening)

    def _reduce(self, coefficients: np.ndarray, offsets_px: np.ndarray) -> Coded:
        components, outer = (pca.project(coefficients) * pca.weights for pca in (self.pca, self.outer_pca))
        lengths = np.sqrt(energies(components)).clip(1e-10)
        nuisances = np.column_stack([lengths, np.sqrt(energies(outer)), outer[:, 0].real])
        components /= lengths[:, None]
        # Energy, and overlap with the mean image, in units of a slight difference: 10%, and 0.03.
        traits = np.column_stack([2 * np.log(lengths) / 0.1, components[:, 0].real / 0.03])
        return Coded(components, offsets_px, traits, nuisances)

    def _to_arrays(self) -> Arrays:
        arrays = self.cleaning._asdict() | self.pca.to_arrays("pca-") | self.outer_pca.to_arrays("outer-")
        arrays |= {"background": np.array(self.background), "outline": np.array(self.outline)}
        arrays |= {"mean_image": self.mean_image}
        return arrays | (self.centring.to_arrays() if self.centring else {})

    @classmethod
    def _from_arrays(cls, arrays: Arrays, frame: Frame) -> DenoisingModel:
        mask_px, found_px, crowded = arrays["outline"].tolist()
        return cls(
            frame,
            Background(*arrays["background"].tolist()),
            Outline(mask_px, found_px, bool(crowded)),
            Cleaning(*map(arrays.__getitem__, Cleaning._fields)),
            Centring.from_arrays(arrays, frame.size_px) if "averages" in arrays else None,
            Pca.from_arrays(arrays, "pca-"),
            Pca.from_arrays(arrays, "outer-"),
            arrays["mean_image"],
        )


def _centre(spectra: np.ndarray, centring: Centring | None) -> np.ndarray:
    """Centre cleaned spectra in place. Returns the `(n, 2)` offsets at which the particles lay."""
    if centring is None:
        return np.zeros((len(spectra), 2))
    offsets = centring.offsets(spectra)
    spectra[:] = move(spectra, -offsets)
    return offsets


def _survey(spectra: np.ndarray, cleaning: Cleaning, known: Extent | None) -> tuple[Extent, np.ndarray]:
    """The extent and the mean image of cleaned and centred spectra."""
    colour = 1 / cleaning.whitening
    extent = known or find_extent(
        lambda rows: to_unit_variance(spectra[rows] * colour), draw_lots(spectra, GLANCE), spectra.shape[1]
    )
    return extent, to_images(spectra.mean(axis=0, keepdims=True) * colour)[0]


def _expand_in_place(spectra: np.ndarray, basis: Basis) -> tuple[np.ndarray, list[np.ndarray]]:
    """The coefficients, written over the spectra since they take less room, and their second moments."""
    batches = spans(len(spectra), BATCH)
    expanded = spectra.reshape(len(spectra), -1)[:, : len(basis.frequencies)]

    def expand(span: slice) -> list[np.ndarray]:
        expanded[span] = coefficients = basis.expand(to_images(spectra[span]))
        return second_moments(coefficients, basis.frequencies)

    moments = progress(thread_map(expand, batches), "Denoising", len(batches))
    return expanded, [np.sum(parts, axis=0) for parts in zip(*moments)]


def _fit_inside_and_outside(
    expanded: np.ndarray, moments: list[np.ndarray], basis: Basis, outline: Outline
) -> tuple[Pca, Pca]:
    n, mask_px = len(expanded), outline.mask_px
    mean = expanded[:, : len(moments[0])].real.mean(axis=0, dtype=float)
    window = None
    if mask_px < basis.size_px / 2:
        crowded = outline.crowded
        window = (
            window_among_neighbours(basis, mask_px, moments, mean, n)
            if crowded
            else disc_window(basis, mask_px)
        )
    # Under a mask that is too wide, it is still the neighbours that a warning should name.
    outside = complement(disc_window(basis, min(mask_px, outline.found_px) + 0.05 * basis.size_px))
    scatters = [moments[0] - n * np.outer(mean, mean), *moments[1:]]
    return fit_pca(moments, n, window=window), fit_pca(scatters, n, _OUTER_COMPONENTS, window=outside)
