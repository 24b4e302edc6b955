"""From a stack to steerable coefficients, in batches: denoised by the recipe, or plain."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..inputs.stack import Stack
from ..kernels.basis import fourier_bessel
from ..kernels.steerable import energies
from ..runtime.checkpoints import Arrays, Checkpoints
from ..runtime.progress import progress, stage
from ..runtime.threads import serial_blas, spans, thread_map
from ..runtime.workers import spread
from .centring import fit_centring
from .cleaning import Cleaning, fit_cleaning
from .frame import Frame, move, read_cropped, read_spectra, to_images
from .matching import Centring
from .pca import Pca, fit_pca, second_moments

_BATCH = 128
_CHUNK = 128 * _BATCH  # images between checkpoints
_SAMPLE = 12_000
_SAMPLE_BYTES = 4e8


class Coded(NamedTuple):
    coefficients: np.ndarray  # (n, q) complex64
    offsets_px: np.ndarray  # (n, 2) found after any recorded origins, in working pixels
    traits: np.ndarray  # (n, t) for `graph.outliers`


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

    def code(self, stack: Stack, checkpoints: Checkpoints = Checkpoints()) -> Coded:  # noqa: B008  (frozen)
        """Stream the whole stack. Only the coefficients stay in memory."""

        def compute(rows: np.ndarray) -> Arrays:
            batches = (stack.take(rows[span]) for span in spans(len(rows), _BATCH))
            return Coded(*map(np.concatenate, zip(*spread(_code_batch, self, batches))))._asdict()

        n = len(stack)
        whole: Arrays = {}
        for chunk in progress(spans(n, _CHUNK), "Reading images"):
            part = checkpoints.remember(
                f"images-{chunk.start}", partial(compute, np.arange(chunk.start, chunk.stop))
            )
            for name, array in part.items():
                whole.setdefault(name, np.empty((n, array.shape[1]), array.dtype))[chunk] = array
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
        return Coded((coefficients - self._centre) * self._gain, np.zeros((n, 2)), np.zeros((n, 0)))

    def draw(self, coefficients: np.ndarray) -> np.ndarray:
        return fourier_bessel(self.frame.size_px).synthesize(coefficients + self._centre * self._gain)


@dataclass
class DenoisingModel(ImageModel):
    """Cleaned, centred, reduced by steerable PCA, weighted, and scaled to length 1."""

    frame: Frame
    cleaning: Cleaning
    centring: Centring | None
    pca: Pca

    @classmethod
    def fit(
        cls, stack: Stack, frame: Frame, reach_px: float, seed: int, checkpoints: Checkpoints
    ) -> tuple[DenoisingModel, Coded]:
        """Learn the model from a sample, and code every image. `reach_px` is in working pixels."""
        n = len(stack)
        count = min(n, _SAMPLE, max(2000, int(_SAMPLE_BYTES / (8 * frame.size_px**2))))
        rows = np.sort(np.random.default_rng(seed).choice(n, count, replace=False))

        def learn() -> Arrays:
            with serial_blas():
                model, coded = cls._learn(stack, rows, frame, reach_px)
            return model._to_arrays() | (coded._asdict() if count == n else {})

        arrays = checkpoints.remember("model", learn)
        model = cls._from_arrays(arrays, frame, reach_px)
        with stage("coefficients"):
            if count == n:
                return model, Coded(*(arrays[name] for name in Coded._fields))
            return model, model.code(stack, checkpoints)

    @classmethod
    def _learn(
        cls, stack: Stack, rows: np.ndarray, frame: Frame, reach_px: float
    ) -> tuple[DenoisingModel, Coded]:
        n, size, batches = len(rows), frame.size_px, spans(len(rows), _BATCH)
        with stage("read"):
            spectra = np.empty((n, size, size // 2 + 1), np.complex64)
            parts = spread(_read_batch, frame, (stack.take(rows[span]) for span in batches))
            for part, span in zip(progress(parts, "Reading images", len(batches)), batches):
                spectra[span] = part
        with stage("denoise"):
            basis, cleaning = fourier_bessel(size), fit_cleaning(spectra)
            list(thread_map(lambda span: cleaning.apply(spectra[span]), batches))
        with stage("centre"):
            centring = fit_centring(spectra, basis, reach_px)

        def expand(span: slice) -> tuple[list[np.ndarray], np.ndarray]:
            coefficients, offsets = _centred_coefficients(spectra[span], centring)
            expanded[span] = coefficients
            return second_moments(coefficients, basis.frequencies), offsets

        with stage("denoise"):
            # Coefficients take less room than spectra, so they are written over them.
            expanded = spectra.reshape(n, -1)[:, : len(basis.frequencies)]
            moments, offsets = zip(*progress(thread_map(expand, batches), "Denoising", len(batches)))
            model = cls(
                frame, cleaning, centring, fit_pca([np.sum(parts, axis=0) for parts in zip(*moments)], n)
            )
            coded = thread_map(lambda i: model._reduce(expanded[batches[i]], offsets[i]), range(len(batches)))
            return model, Coded(*map(np.concatenate, zip(*coded)))

    @property
    def frequencies(self) -> np.ndarray:
        return self.pca.frequencies

    def code_batch(self, stack: Stack) -> Coded:
        spectra = _read_batch(self.frame, stack)
        self.cleaning.apply(spectra)
        return self._reduce(*_centred_coefficients(spectra, self.centring))

    def draw(self, coefficients: np.ndarray) -> np.ndarray:
        whitened = fourier_bessel(self.frame.size_px).synthesize(self.pca.restore(coefficients))
        return to_images(scipy.fft.rfft2(whitened, norm="ortho") / self.cleaning.whitening)

    def _reduce(self, coefficients: np.ndarray, offsets_px: np.ndarray) -> Coded:
        components = self.pca.project(coefficients) * self.pca.weights
        lengths = np.sqrt(energies(components)).clip(1e-10)
        components /= lengths[:, None]
        # Energy, and overlap with the mean image, in units of a slight difference: 10%, and 0.03.
        traits = np.column_stack([2 * np.log(lengths) / 0.1, components[:, 0].real / 0.03])
        return Coded(components, offsets_px, traits)

    def _to_arrays(self) -> Arrays:
        arrays = self.cleaning._asdict() | self.pca.to_arrays("pca-")
        if self.centring is not None:
            arrays |= self.centring.pca.to_arrays("centring-")
            arrays |= {
                "averages": self.centring.averages,
                "spread_px": np.array(self.centring.spread_px),
                "trust": np.array(self.centring.trust),
            }
        return arrays

    @classmethod
    def _from_arrays(cls, arrays: Arrays, frame: Frame, reach_px: float) -> DenoisingModel:
        centring = None
        if "averages" in arrays:
            pca, basis = Pca.from_arrays(arrays, "centring-"), fourier_bessel(frame.size_px)
            centring = Centring(
                pca, basis, arrays["averages"], float(arrays["spread_px"]), float(arrays["trust"]), reach_px
            )
        return cls(
            frame,
            Cleaning(*map(arrays.__getitem__, Cleaning._fields)),
            centring,
            Pca.from_arrays(arrays, "pca-"),
        )


def _read_batch(frame: Frame, stack: Stack) -> np.ndarray:
    return read_spectra(stack, np.arange(len(stack)), frame)


def _centred_coefficients(spectra: np.ndarray, centring: Centring | None) -> tuple[np.ndarray, np.ndarray]:
    offsets = np.zeros((len(spectra), 2))
    if centring is not None:
        offsets = centring.offsets(spectra)
        spectra = move(spectra, -offsets)
    return fourier_bessel(spectra.shape[1]).expand(to_images(spectra)), offsets
