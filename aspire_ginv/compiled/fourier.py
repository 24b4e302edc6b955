"""Fourier transforms of one line of `LANES` images at once, so that each number is a vector.

A *line* is the flat float32 array `[place][real, imaginary][lane]`. It stays in the nearest cache, and needs
none of the shuffles that hold a library's FFT back on small images.
"""

from __future__ import annotations

from functools import cache, lru_cache
from typing import Any

import numpy as np

from ..runtime.jit import in_place, inlined, subroutine
from .simd import LANES, PLACE, fma, load, load_one, splat, store


@cache
def fft_plan(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The factors of `size`, fours first, and its `2 size` roots of unity as (real, imaginary)."""
    radices, rest = [], size
    for factor in (4, *range(2, size + 1)):
        while rest % factor == 0:
            radices.append(factor)
            rest //= factor
    roots = np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
    return np.array(radices, np.intp), roots.view(np.float32)


@inlined
def read(line: np.ndarray, place: int) -> Any:
    return load(line, place * PLACE), load(line, place * PLACE + LANES)


@inlined
def write(line: np.ndarray, place: int, value: Any) -> None:
    store(line, place * PLACE, value[0])
    store(line, place * PLACE + LANES, value[1])


@inlined
def times(a: Any, b: Any) -> Any:
    """The product of two complex vectors."""
    return a[0] * b[0] - a[1] * b[1], fma(a[0], b[1], a[1] * b[0])


@inlined
def add_products(sums: Any, array: np.ndarray, at: int, real: Any, imag: Any) -> Any:
    """Add the four real products of one complex number and a complex vector: rr, ii, ri and ir."""
    a, b = load_one(array, at), load_one(array, at + 1)
    return fma(a, real, sums[0]), fma(b, imag, sums[1]), fma(a, imag, sums[2]), fma(b, real, sums[3])


@inlined
def _root(roots: np.ndarray, power: int) -> Any:
    return load_one(roots, 2 * power), load_one(roots, 2 * power + 1)


@subroutine
def fft(line: np.ndarray, radices: np.ndarray, roots: np.ndarray) -> int:
    """Stockham's FFT of the first half of a line of `2 size` places. Returns the place where it now
    starts."""
    size = len(roots) // 2
    source, target, stride = 0, size, 1
    for radix in radices:
        apart = size // radix
        for first in range(0, apart, stride):
            for at in range(source + first, source + first + stride):
                to = target + radix * first + (at - source - first)
                if radix == 4:
                    a, b = read(line, at), read(line, at + apart)
                    c, d = read(line, at + 2 * apart), read(line, at + 3 * apart)
                    a, c = (a[0] + c[0], a[1] + c[1]), (a[0] - c[0], a[1] - c[1])
                    b, d = (b[0] + d[0], b[1] + d[1]), (b[1] - d[1], d[0] - b[0])
                    write(line, to, (a[0] + b[0], a[1] + b[1]))
                    b, c, d = (
                        (c[0] + d[0], c[1] + d[1]),
                        (a[0] - b[0], a[1] - b[1]),
                        (c[0] - d[0], c[1] - d[1]),
                    )
                    if first:
                        b, c = times(b, _root(roots, first)), times(c, _root(roots, 2 * first))
                        d = times(d, _root(roots, 3 * first))
                    write(line, to + stride, b)
                    write(line, to + 2 * stride, c)
                    write(line, to + 3 * stride, d)
                    continue
                for k in range(radix):
                    total, power = read(line, at), 0
                    for j in range(1, radix):
                        power += k * apart - (size if power + k * apart >= size else 0)
                        term = times(read(line, at + j * apart), _root(roots, power))
                        total = total[0] + term[0], total[1] + term[1]
                    write(line, to + k * stride, times(total, _root(roots, k * first)))
        source, target, stride = target, source, stride * radix
    return source


@lru_cache(maxsize=8)
def wave_table(size: int, period: float, most: int) -> np.ndarray:
    """`(frequencies / 2, size // 2 + 1, 2, 2)` cosines and sines of 0 to `most` cycles in `period` places."""
    turns = np.arange(2 * (most // 2 + 1)).reshape(-1, 1, 2) * np.arange(size // 2 + 1)[:, None] / period
    table = np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)], axis=-1)
    table[:, 0] /= 2  # the centre is its own mirror image
    return table.astype(np.float32)


@subroutine
def wave_sums(line: np.ndarray, size: int, waves: np.ndarray, sums: np.ndarray) -> None:
    """Place 2k of `sums` gets Σ line × cos kx, and place 2k + 1 gets Σ line × sin kx, with x from `size //
    2`.

    The line is folded in place about that centre, which halves the work. It has room for one more place.
    """
    centre, zero = size // 2, splat(0.0)
    write(line, size, (zero, zero))
    for x in range(centre + 1):
        a, b = read(line, centre + x), read(line, centre - x)
        write(line, centre - x, (a[0] - b[0], a[1] - b[1]))
        write(line, centre + x, (a[0] + b[0], a[1] + b[1]))
    for pair in range(len(waves)):
        c = s = next_c = next_s = (zero, zero)
        for x in range(centre + 1):
            even, odd, at = read(line, centre + x), read(line, centre - x), 4 * (pair * (centre + 1) + x)
            c, s = _add(c, even, load_one(waves, at)), _add(s, odd, load_one(waves, at + 1))
            next_c = _add(next_c, even, load_one(waves, at + 2))
            next_s = _add(next_s, odd, load_one(waves, at + 3))
        for place, total in enumerate((c, s, next_c, next_s)):
            write(sums, 4 * pair + place, total)


@inlined
def _add(total: Any, value: Any, factor: Any) -> Any:
    return fma(value[0], factor, total[0]), fma(value[1], factor, total[1])


@in_place
def crop_and_transpose(
    images: np.ndarray,
    large: tuple[np.ndarray, np.ndarray, np.ndarray],
    small: tuple[np.ndarray, np.ndarray, np.ndarray],
    factors: np.ndarray,
    out: np.ndarray,
) -> None:
    """`(n, box, width)` to `(n, width, size)`. A run of `PLACE` columns travels as one line.

    `large` and `small` are the arguments of `fft`, for the box and for the size.
    """
    (n, box, width), size, zero = images.shape, out.shape[2], splat(0.0)
    long, short = large[0], small[0]
    for i in range(n):
        for first in range(0, width, PLACE):
            left = min(first, width - PLACE)
            for y in range(box):
                start = (i * box + y) * width + left
                write(long, y, (load(images, start), load(images, start + LANES)))
            at = fft(*large)
            for y in range(size):
                write(short, y, (zero, zero))
            for k in range(len(factors) // 2):
                harmonic, factor = k - size // 2, (load_one(factors, 2 * k), load_one(factors, 2 * k + 1))
                a = times(read(long, at + (harmonic + box if harmonic < 0 else harmonic)), factor)
                to = size - harmonic if harmonic > 0 else -harmonic  # reversed, so that an FFT goes back
                b = read(short, to)
                write(short, to, (a[0] + b[0], a[1] + b[1]))
            at = fft(*small)
            for x in range(PLACE):
                row = out[i, left + x]
                for y in range(size):
                    row[y] = short[np.uintp((at + y) * PLACE + x)]
