"""The Fourier shell correlation of two half maps, corrected for a mask as RELION's postprocessing does."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..compiled.shells import products_by_shell
from ..runtime.threads import thread_count
from ..volumes.slabs import by_slabs, each_slab

GOLD_STANDARD = 0.143  # where the whole map would correlate at 0.5 with the truth (Rosenthal and Henderson)
_RANDOMISED_BELOW = 0.8  # of the unmasked curve, as in RELION
_FIRST_TRUSTED = 3  # the shells before it have a few dozen samples, and the ice's own gradients
_SURELY = 5.0  # standard errors, by which the halves must agree for there to be a map at all


class Curves(NamedTuple):
    """Each is `(size // 2 + 1,)`, by cycles across the box."""

    unmasked: np.ndarray
    masked: np.ndarray
    randomised: np.ndarray  # masked, after the phases were made random: what the mask alone gives
    corrected: np.ndarray
    signal_power: np.ndarray  # that the masked halves have in common


@lru_cache(maxsize=1)
def shell_numbers(size: int) -> np.ndarray:
    """`(size, size, size // 2 + 1)` int16, the rounded radius of each frequency of `rfftn`."""
    squares = np.rint(np.fft.fftfreq(size) * size).astype(np.float32) ** 2
    return np.rint(np.sqrt(squares[:, None, None] + squares[:, None] + squares[: size // 2 + 1])).astype(
        np.int16
    )


def spectrum_of(volume: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
    if mask is None:
        planes = by_slabs(scipy.fft.rfft2, volume)
    else:
        planes = by_slabs(lambda slab, weights: scipy.fft.rfft2(slab * weights), volume, mask)
    return scipy.fft.fft(planes, axis=0, overwrite_x=True, workers=thread_count())


def volume_of(spectrum: np.ndarray) -> np.ndarray:
    planes = scipy.fft.ifft(spectrum, axis=0, workers=thread_count())
    return by_slabs(lambda slab: scipy.fft.irfft2(slab, (len(spectrum),) * 2), planes)


def filter_shells(spectrum: np.ndarray, gains: np.ndarray) -> None:
    """In place, by a gain for each shell. The last holds beyond."""
    shells, gains = shell_numbers(len(spectrum)), gains.astype(np.float32)
    list(
        each_slab(
            lambda z: np.multiply(spectrum[z], gains.take(shells[z], mode="clip"), spectrum[z]), len(shells)
        )
    )


def cropped_spectrum(volume: np.ndarray, size: int) -> np.ndarray:
    """The part of `rfftn` that a box of `size` holds. Each axis is cut before the next is transformed."""
    kept = np.r_[: (size + 1) // 2, -(size // 2) : 0]

    def crop(slab: np.ndarray) -> np.ndarray:
        return scipy.fft.fft(scipy.fft.rfft(slab)[..., : size // 2 + 1], axis=1).take(kept, 1)

    return scipy.fft.fft(by_slabs(crop, volume), axis=0, overwrite_x=True, workers=thread_count())[kept]


def recentring(size: int, small: int) -> np.ndarray:
    """Factors for a spectrum that was cropped to a `small` box, which keep the centre at `N // 2`."""
    k = np.rint(np.fft.fftfreq(small) * small)
    ramp = np.exp(2j * np.pi * k * (size // 2 / size - small // 2 / small)).astype(np.complex64)
    return ramp[:, None, None] * ramp[:, None] * ramp[: small // 2 + 1]


def padded_volume(spectrum: np.ndarray, size: int) -> np.ndarray:
    """The reverse of `cropped_spectrum`, to a box of `size`."""
    workers, kept = thread_count(), np.r_[: (len(spectrum) + 1) // 2, -(len(spectrum) // 2) : 0]
    for axis in (0, 1):
        padded = np.zeros((*spectrum.shape[:axis], size, *spectrum.shape[axis + 1 :]), np.complex64)
        padded.swapaxes(0, axis)[kept] = spectrum.swapaxes(0, axis)
        spectrum = scipy.fft.ifft(padded, axis=axis, overwrite_x=True, workers=workers)
    return scipy.fft.irfft(spectrum, size, workers=workers)


def shell_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`(3, size // 2 + 1)` means over shells of Re(a b̄), |a|² and |b|², for two spectra."""
    shells, count = shell_numbers(len(first)), len(first) // 2 + 1

    def slab(z: slice) -> np.ndarray:
        return products_by_shell(first[z].ravel(), second[z].ravel(), shells[z].ravel(), count)

    totals = np.sum(list(each_slab(slab, len(first))), axis=0)
    return totals[:3] / totals[3]


def correlation(products: np.ndarray) -> np.ndarray:
    """Re Σ a b̄ / √(Σ|a|² Σ|b|²) from `shell_products`. Shell 0, the mean, is given as 1."""
    curve = products[0] / (np.sqrt(products[1] * products[2]) + 1e-300)
    curve[0] = 1
    return curve


def corrected_curves(halves: tuple[np.ndarray, np.ndarray], mask: np.ndarray, unmasked: np.ndarray) -> Curves:
    """Corrected is (masked − randomised) / (1 − randomised), from two shells past the first random phases.

    That is the noise substitution of Chen et al. (2013). `unmasked` is the halves' own `correlation`.
    """
    products = shell_products(*(spectrum_of(half, mask) for half in halves))
    masked, start = correlation(products), last_shell(unmasked, _RANDOMISED_BELOW, 1) + 1
    shells, rng = shell_numbers(len(mask)), np.random.default_rng(0)
    turns = np.exp(2j * np.pi * np.arange(256) / 256).astype(np.complex64)

    def scrambled(half: np.ndarray) -> np.ndarray:
        spectrum, drawn = spectrum_of(half), rng.integers(256, size=shells.shape, dtype=np.uint8)

        def scramble(z: slice) -> None:
            spectrum[z] *= turns.take(drawn[z] * (shells[z] >= start))

        list(each_slab(scramble, len(half)))
        return spectrum_of(volume_of(spectrum), mask)

    randomised, corrected = correlation(shell_products(*map(scrambled, halves))), masked.copy()
    late = slice(start + 2, None)
    corrected[late] = ((masked - randomised) / (1 - randomised).clip(1e-6))[late].clip(-1)
    return Curves(unmasked, masked, randomised, corrected, products[0])


def last_shell(curve: np.ndarray, threshold: float, first: int = _FIRST_TRUSTED) -> int:
    """The shell before the curve first falls below the threshold, or its last."""
    below = np.flatnonzero(curve[first:] < threshold)
    return first + int(below[0]) - 1 if len(below) else len(curve) - 1


def agree_at_all(unmasked: np.ndarray) -> bool:
    """Whether the curve, until it first falls, is more than chance. Shell s has about 4πs² samples."""
    shells = np.arange(1, last_shell(unmasked, GOLD_STANDARD) + 1)
    samples = 4 * np.pi * shells**2
    return bool((samples * unmasked[shells]).sum() > _SURELY * np.sqrt(samples.sum()))
