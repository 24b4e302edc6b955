"""The pose search's hot loop: each image against each projection, on a grid of in-plane angles, with mirrors.

For steerable coefficients a and b, `c[ℓ] = Σ_k conj(a[ℓ,k]) b[ℓ,k]`, and the correlation at the angle θ is
`Σ Re c[ℓ] cos ℓθ + Im c[ℓ] sin ℓθ`. The minimum kernel finds its exact peak. Here directions lie on a grid
anyway, so an equally fine grid of angles loses little, at a fraction of the cost.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from ..runtime.jit import in_place, inlined
from .fourier import add_products
from .simd import LANES, fma, load, load_one, maximum, scratch, splat, store

# Four spectra (two images, each with its mirror) at three angles: 12 sums, of AVX2's 16 registers.
_FOUR = 4 * LANES


class Templates:
    """Projections, laid out so that one vector holds one coefficient of `LANES` of them."""

    def __init__(self, coefficients: np.ndarray, starts: np.ndarray, angles: int) -> None:
        self._count, self._starts = len(coefficients), starts
        padded = np.pad(coefficients.view(np.float32), ((0, -len(coefficients) % LANES), (0, 0)))
        self._packed = np.ascontiguousarray(padded.reshape(-1, LANES, padded.shape[1]).swapaxes(1, 2))
        self._waves = _waves(len(self._starts) - 1, -(-angles // 12))

    def correlate(self, images: np.ndarray) -> np.ndarray:
        """`(images, projections)` the greatest correlations over the angles and the mirror."""
        found = np.empty((len(images), len(self._packed) * LANES), np.float32)
        room = scratch(2 * self._waves.shape[1] * _FOUR), scratch(12 * _FOUR)
        _greatest(images.view(np.float32), self._packed, self._starts, self._waves, room, found)
        return found[:, : self._count]


@cache
def _waves(frequencies: int, triples: int) -> np.ndarray:
    """`(triples, frequencies, 2, 3)` cosines and sines on a quarter circle, which gives the other three."""
    angles_rad = (np.arange(3 * triples).reshape(-1, 1, 3) + 0.5) * np.pi / (6 * triples)
    phases = angles_rad * np.arange(frequencies)[:, None]
    return np.stack([np.cos(phases), np.sin(phases)], axis=2).astype(np.float32)


@inlined
def _store_spectra(sums: Any, spectra: np.ndarray, at: int) -> None:
    """c[ℓ] of an image and of its mirror. The sign of the mirror's sines only turns its grid over."""
    store(spectra, at, sums[0] + sums[1])
    store(spectra, at + LANES, sums[0] - sums[1])
    store(spectra, at + _FOUR, sums[2] - sums[3])
    store(spectra, at + _FOUR + LANES, sums[2] + sums[3])


@inlined
def _add_waves(sums: Any, factor: Any, waves: Any) -> Any:
    return fma(factor, waves[0], sums[0]), fma(factor, waves[1], sums[1]), fma(factor, waves[2], sums[2])


@inlined
def _sum_waves(spectra: np.ndarray, waves: np.ndarray, triple: int, term: int, sums: np.ndarray) -> None:
    """Terms 0 to 3 are the cosines and the sines of the even ℓ, and then those of the odd."""
    zero, count = splat(0.0), 2 * waves.shape[1]
    a = b = c = d = (zero, zero, zero)
    for row in range(term, count, 4):
        at = 3 * (triple * count + row)
        three = load_one(waves, at), load_one(waves, at + 1), load_one(waves, at + 2)
        a = _add_waves(a, load(spectra, row * _FOUR), three)
        b = _add_waves(b, load(spectra, row * _FOUR + LANES), three)
        c = _add_waves(c, load(spectra, row * _FOUR + 2 * LANES), three)
        d = _add_waves(d, load(spectra, row * _FOUR + 3 * LANES), three)
    _store_three(sums, 3 * term * _FOUR, a)
    _store_three(sums, 3 * (term * _FOUR + LANES), b)
    _store_three(sums, 3 * (term * _FOUR + 2 * LANES), c)
    _store_three(sums, 3 * (term * _FOUR + 3 * LANES), d)


@inlined
def _store_three(sums: np.ndarray, at: int, three: Any) -> None:
    store(sums, at, three[0])
    store(sums, at + LANES, three[1])
    store(sums, at + 2 * LANES, three[2])


@inlined
def _raise(best: Any, sums: np.ndarray, image: int) -> Any:
    """By the correlations at θ, -θ, π + θ and π - θ, for three θ and both sides."""
    for at in range(6 * image * LANES, 6 * (image + 1) * LANES, LANES):
        cos, sin = load(sums, at), load(sums, at + 3 * _FOUR)
        odd_cos, odd_sin = load(sums, at + 6 * _FOUR), load(sums, at + 9 * _FOUR)
        ahead = cos + sin + maximum(odd_cos + odd_sin, splat(0.0) - (odd_cos + odd_sin))
        behind = cos - sin + maximum(odd_cos - odd_sin, odd_sin - odd_cos)
        best = maximum(best, maximum(ahead, behind))
    return best


@in_place
def _greatest(
    images: np.ndarray,
    packed: np.ndarray,
    starts: np.ndarray,
    waves: np.ndarray,
    room: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,
) -> None:
    (n, width), (spectra, sums) = images.shape, room
    padded, zero = len(packed) * LANES, splat(0.0)
    for column in range(0, padded, LANES):
        for first in range(0, n, 2):
            second = min(first + 1, n - 1)
            for ell in range(len(starts) - 1):
                one = other = (zero, zero, zero, zero)
                for k in range(2 * starts[ell], 2 * starts[ell + 1], 2):
                    at = column * width + k * LANES
                    real, imag = load(packed, at), load(packed, at + LANES)
                    one = add_products(one, images, first * width + k, real, imag)
                    other = add_products(other, images, second * width + k, real, imag)
                _store_spectra(one, spectra, 2 * ell * _FOUR)
                _store_spectra(other, spectra, 2 * ell * _FOUR + 2 * LANES)
            best = other_best = splat(-np.inf)
            for triple in range(len(waves)):
                for term in range(4):
                    _sum_waves(spectra, waves, triple, term, sums)
                best, other_best = _raise(best, sums, 0), _raise(other_best, sums, 1)
            store(out, first * padded + column, best)
            store(out, second * padded + column, other_best)
