"""ASPIRE's Fourier–Bessel basis, as a cached table for small boxes.

`FFBBasis2D.evaluate_t` is linear, and each basis function is even or odd in x and in y. So four tables
over one quadrant of the box reproduce it, at a quarter of the cost of one table over the whole box.
The tables come from `bessel`, so a run need not import ASPIRE at all, which saves several seconds.
"""

from __future__ import annotations

import os
import threading
import zipfile
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ...runtime.cache import cache_folder
from ...runtime.nufft import planning
from ...runtime.quiet_aspire import import_aspire
from ...runtime.threads import spans, thread_count
from .bessel import pixel_responses

LARGEST_TABLE_PX = 128  # 170 MB, and growing with the fourth power

# Frequency parity, part of the coefficient, and the signs of its basis functions under x → -x and y → -y.
_CLASSES = ((0, "real", 1, 1), (1, "real", -1, 1), (0, "imag", -1, -1), (1, "imag", 1, -1))


def _finufft_threads() -> Any:
    # OpenMP's count belongs to the calling thread, and its library arrives only with ASPIRE.
    return threadpool_limits(thread_count(), "openmp")


class AspireBasis:
    """Images of one size to steerable coefficients (see `steerable`) and back, through ASPIRE itself."""

    def __init__(self, size_px: int) -> None:
        import_aspire()
        from aspire.basis import FFBBasis2D

        self.size_px = size_px
        self._basis: Any = FFBBasis2D(size_px, dtype=np.float32)
        self._cosines = np.flatnonzero(self._basis.signs_indices == 1)
        self._sines = np.flatnonzero(self._basis.signs_indices == -1)
        self.frequencies: np.ndarray = self._basis.angular_indices[self._cosines]
        with planning:  # ASPIRE plans on each call, which is safe once FINUFFT has seen these settings
            self.synthesize(self.expand(np.zeros((1, size_px, size_px), np.float32)))

    def expand(self, images: np.ndarray) -> np.ndarray:
        """`(n, size, size)` to `(n, p)` complex64."""
        from aspire.image import Image

        coefficients = np.zeros((len(images), len(self.frequencies)), np.complex64)
        for span in spans(len(images), 32):
            with _finufft_threads():
                real = self._basis.evaluate_t(Image(np.array(images[span], np.float32))).asnumpy()
            coefficients.real[span] = real[:, self._cosines]
            coefficients.imag[span, self.frequencies > 0] = -real[:, self._sines]
        return coefficients

    def synthesize(self, coefficients: np.ndarray) -> np.ndarray:
        """`(n, p)` to `(n, size, size)` float32: the adjoint of `expand`, and nearly its inverse."""
        from aspire.basis import Coef

        images = np.empty((len(coefficients), self.size_px, self.size_px), np.float32)
        for span in spans(len(images), 32):
            real = np.empty((len(images[span]), self._basis.count), np.float32)
            real[:, self._cosines] = coefficients.real[span]
            real[:, self._sines] = -coefficients.imag[span, self.frequencies > 0]
            with _finufft_threads():
                images[span] = Coef(self._basis, real).evaluate().asnumpy()
        return images


class TabulatedBasis:
    """The same two maps, from `tables[class]` of shape `(coefficients of the class, quadrant pixels)`."""

    def __init__(self, size_px: int, frequencies: np.ndarray, tables: list[np.ndarray]) -> None:
        self.size_px, self.frequencies, self.tables = size_px, frequencies, tables
        columns = [
            2 * np.flatnonzero(frequencies % 2 == odd) + (part == "imag") for odd, part, _, _ in _CLASSES
        ]
        self._order = np.concatenate(columns)  # of the real view, class by class
        self._inverse_order = np.argsort(self._order)
        self._ends = np.cumsum([0] + [len(table) for table in tables])

    @classmethod
    def tabulate(cls, size_px: int) -> TabulatedBasis:
        y, x = np.indices((size_px // 2 + 1,) * 2).reshape(2, -1)
        frequencies, responses = pixel_responses(size_px, -x, -y)
        # Folding counts the pixels on an axis twice.
        responses *= np.where(x == 0, 0.5, 1) * np.where(y == 0, 0.5, 1)
        tables = [getattr(responses, part)[frequencies % 2 == odd] for odd, part, _, _ in _CLASSES]
        return cls(size_px, frequencies, tables)

    def expand(self, images: np.ndarray) -> np.ndarray:
        n, half = len(images), self.size_px // 2
        padded = np.zeros((n, 2 * half + 1, 2 * half + 1), np.float32)
        padded[:, : self.size_px, : self.size_px] = images
        low, high = padded[:, half::-1], padded[:, half:]
        rows = {1: low + high, -1: low - high}
        real = np.empty((n, self._ends[-1]), np.float32)
        for (_, _, x_sign, y_sign), table, start in zip(_CLASSES, self.tables, self._ends):
            combine = np.add if x_sign == 1 else np.subtract
            folded = combine(rows[y_sign][:, :, half::-1], rows[y_sign][:, :, half:])
            np.matmul(folded.reshape(n, table.shape[1]), table.T, out=real[:, start : start + len(table)])
        return real.take(self._inverse_order, axis=1).view(np.complex64)

    def synthesize(self, coefficients: np.ndarray) -> np.ndarray:
        n, half = len(coefficients), self.size_px // 2
        real = np.ascontiguousarray(coefficients, np.complex64).view(np.float32).take(self._order, axis=1)
        padded = np.zeros((n, 2 * half + 1, 2 * half + 1), np.float32)
        for (_, _, x_sign, y_sign), table, start in zip(_CLASSES, self.tables, self._ends):
            quadrant = (real[:, start : start + len(table)] @ table).reshape(n, half + 1, half + 1)
            padded[:, half::-1, half::-1] += quadrant
            padded[:, half::-1, half:] += x_sign * quadrant
            padded[:, half:, half::-1] += y_sign * quadrant
            padded[:, half:, half:] += x_sign * y_sign * quadrant
        return padded[:, : self.size_px, : self.size_px]


Basis = AspireBasis | TabulatedBasis


@lru_cache(maxsize=4)
def fourier_bessel(size_px: int) -> Basis:
    """The basis for one box size, in its fastest form."""
    if size_px > LARGEST_TABLE_PX:
        return AspireBasis(size_px)
    folder = cache_folder()
    path = folder and folder / f"basis-2-{size_px}px.npz"
    if path:
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(path) as saved:
            return TabulatedBasis(size_px, saved["frequencies"], [saved[f"arr_{i}"] for i in range(4)])
    basis = TabulatedBasis.tabulate(size_px)
    if path:
        partial = path.with_suffix(f".{os.getpid()}-{threading.get_ident()}.npz")
        with suppress(OSError):
            try:
                np.savez(partial, *basis.tables, frequencies=basis.frequencies)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
    return basis
