"""From a stack to steerable coefficients, in batches: denoised by the recipe, or plain."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft

from ...images.cropping import resample
from ...images.extent import Extent, find_extent
from ...images.frame import Frame, move, random_rows, read_cropped, read_spectra, to_images, to_unit_variance
from ...images.masking import Background
from ...images.sample import BATCH, GLANCE, read_sample
from ...io.inputs.stack import Stack
from ...runtime.checkpoints import Checkpoints
from ...runtime.progress import progress, stage
from ...runtime.records import Arrays
from ...runtime.threads import serial_blas, spans, thread_map
from ...runtime.workers import spread
from ..kernels.basis import fourier_bessel
from ..kernels.steerable import as_real, energies
from .centring import fit_centring
from .cleaning import Cleaning, fit_cleaning
from .components import Outline, fit_components
from .matching import Centring
from .pca import Pca

_CHUNK = 128 * BATCH  # images between checkpoints
_SAMPLE = 12_000  # images that the model is learnt from: enough to settle its components
_SAMPLE_BYTES = 4e8  # their spectra are all held at once


class Coded(NamedTuple):
    coefficients: np.ndarray  # (n, q) complex64
    offsets_px: np.ndarray  # (n, 2) found after any recorded origins, in working pixels
    statistics: np.ndarray  # (n, t) for `graph.outliers`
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
    def draw(self, coefficients: np.ndarray, size_px: int | None = None) -> np.ndarray:
        """`(n, size, size)` pictures of coefficients or their averages. The default size is the frame's."""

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
            return Coded(*map(np.concatenate, zip(*spread(_code_images, self, batches))))._asdict()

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


def _code_images(model: ImageModel, stack: Stack) -> Coded:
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

    def draw(self, coefficients: np.ndarray, size_px: int | None = None) -> np.ndarray:
        images = fourier_bessel(self.frame.size_px).synthesize(coefficients + self._centre * self._gain)
        return images if size_px is None else resample(images, size_px)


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
    _pictures: dict[int, np.ndarray] = field(default_factory=dict, init=False)  # of the components, by size

    def __post_init__(self) -> None:
        self._filters = self._make_filters()  # at once, or each worker would round its own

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

        learn = partial(
            cls._learn, stack, rows, frame, reach_px, diameter_px and min(diameter_px, frame.size_px) / 2
        )
        with serial_blas():  # BLAS rounds by its number of threads, so a loaded model is built on one too
            model, coded = checkpoints.remember_record("model", tuple[DenoisingModel, Coded], learn)
        with stage("coefficients"):
            return model, coded if count == n else model.code(stack, checkpoints, (rows, coded))

    @classmethod
    def _learn(
        cls, stack: Stack, rows: np.ndarray, frame: Frame, reach_px: float, radius_px: float | None
    ) -> tuple[DenoisingModel, Coded]:
        batches = spans(len(rows), BATCH)
        with stage("read"):
            spectra, picked, background = read_sample(stack, rows, frame, radius_px)
        with stage("denoise"):
            cleaning = fit_cleaning(spectra, picked)
            list(thread_map(lambda span: cleaning.apply(spectra[span]), batches))
        with stage("centre"):
            # As picked, the particles reach further than any one does, and the search needs that room.
            room = picked._replace(radius_px=max(background.radius_px, picked.radius_px))
            centring = fit_centring(spectra, reach_px, room)
            found = thread_map(lambda span: _centre(spectra[span], centring), batches)
            offsets = np.concatenate(list(progress(found, "Centring", len(batches))))
        with stage("denoise"):
            extent, mean_image = _survey(spectra, cleaning, picked if centring is None else None)
            outline = Outline(radius_px or extent.radius_px, extent.radius_px, extent.crowded)
            model = cls(
                frame, background, outline, cleaning, centring, *fit_components(spectra, outline), mean_image
            )
            coded = thread_map(lambda span: model._reduce(spectra[span], offsets[span]), batches)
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
        return self._reduce(spectra, _centre(spectra, self.centring))

    def draw(self, coefficients: np.ndarray, size_px: int | None = None) -> np.ndarray:
        size, own = size_px or self.frame.size_px, self.frame.size_px
        if size not in self._pictures:
            whitened = self.pca.images(fourier_bessel(own), masked=False)
            pictures = to_images(scipy.fft.rfft2(whitened, norm="ortho") / self.cleaning.whitening)
            self._pictures[size] = pictures if size == own else resample(pictures, size)
        return np.tensordot(as_real(coefficients), self._pictures[size], 1)

    def _make_filters(self) -> np.ndarray:
        """Takes a flat real view of spectra straight to the weighted components, inner and then outer."""
        size, pcas = self.frame.size_px, (self.pca, self.outer_pca)
        images = np.concatenate([pca.images(fourier_bessel(size), masked=True) for pca in pcas])
        images *= np.repeat(np.concatenate([pca.weights for pca in pcas]), 2)[:, None, None]
        spectra = scipy.fft.rfft2(images, norm="ortho")
        spectra[:, :, 1 : (size + 1) // 2] *= 2  # for the half plane that rfft2 leaves out
        return as_real(spectra).reshape(len(images), -1).T

    def _reduce(self, spectra: np.ndarray, offsets_px: np.ndarray) -> Coded:
        both = (as_real(spectra).reshape(len(spectra), -1) @ self._filters).view(np.complex64)
        components, outer = np.split(both, [len(self.frequencies)], axis=1)
        lengths = np.sqrt(energies(components)).clip(1e-10)
        nuisances = np.column_stack([lengths, np.sqrt(energies(outer)), outer[:, 0].real])
        components = components / lengths[:, None]
        # Energy, and overlap with the mean image, in units of a slight difference: 10%, and 0.03.
        statistics = np.column_stack([2 * np.log(lengths) / 0.1, components[:, 0].real / 0.03])
        return Coded(components, offsets_px, statistics, nuisances)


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
        lambda rows: to_unit_variance(spectra[rows] * colour), random_rows(spectra, GLANCE), spectra.shape[1]
    )
    return extent, to_images(spectra.mean(axis=0, keepdims=True) * colour)[0]
