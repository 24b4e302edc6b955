"""The hot loop that turns images into sections. Two real rows travel as one complex line."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..runtime.jit import compiled, in_place, inlined, subroutine
from .fourier import fft, fft_plan, read, times, wave_sums, wave_table, write
from .simd import LANES, PLACE, load_one, scratch, splat


class Filters(NamedTuple):
    """A spectrum's factors: two ramps, the sign of the sine of any `phases`, and any `tilts`."""

    along_x: np.ndarray
    along_y: np.ndarray
    phases: np.ndarray
    tilts: np.ndarray


class _Work(NamedTuple):
    """Lines to work in, and the `fft_plan`. `columns` carry the images from each pass to the next."""

    columns: np.ndarray
    line: np.ndarray
    factors: np.ndarray
    sums: np.ndarray
    radices: np.ndarray
    roots: np.ndarray


def filter_and_sample(
    images: np.ndarray, filters: Filters, mask: np.ndarray, field_px: float, radius: int
) -> np.ndarray:
    """`(n, 2 radius + 1, radius + 1)` at ky from `-radius` and kx from 0, in cycles across `field_px`."""
    size, out = images.shape[1], np.empty((len(images), 2 * radius + 1, radius + 1), np.complex64)
    waves = wave_table(size, field_px, radius)
    places = max(size // 2 + 1, radius + 1) * (size + 1), 2 * (size + 1), size, 4 * len(waves)
    work = _Work._make([*(scratch(count * PLACE) for count in places), *fft_plan(size)])
    _transform_images(images, filters, mask / np.float32(2 * size**2), waves, work, out)
    return out


@compiled
def flatten_images(images: np.ndarray, centres_px: np.ndarray, radius_px: float, tilt_share: float) -> None:
    """`masking.remove_planes`, and then a mean of 0 and a variance of 1, in place."""
    size, zero = images.shape[1], np.float32(0)
    reach, middle = np.float32(min(radius_px, size / 2) ** 2), size // 2
    axis = np.empty(size, np.float32)
    for x in range(size):
        axis[x] = x - middle
    for i in range(len(images)):
        pixels = images[i].ravel()
        _standardise(pixels)
        n = sx = sy = sxx = sxy = syy = sv = svx = svy = np.float64(0)
        for y in range(size):
            row, least = images[i, y], reach - (axis[y] - centres_px[i, 1]) ** 2
            count = along = squares = total = moment = zero
            for x in range(size):
                at = axis[x]
                weight = np.float32((at - centres_px[i, 0]) ** 2 >= least)
                count, along, squares = count + weight, along + weight * at, squares + weight * at * at
                total, moment = total + weight * row[x], moment + weight * at * row[x]
            up = axis[y]
            n, sx, sy, sv = n + count, sx + along, sy + count * up, sv + total
            sxx, sxy, syy = sxx + squares, sxy + along * up, syy + count * up * up
            svx, svy = svx + moment, svy + total * up
        n += 1e-6  # an origin may lie so far out that the zone is empty
        sxx, sxy, syy = sxx - sx * sx / n + 1e-3, sxy - sx * sy / n, syy - sy * sy / n + 1e-3
        svx, svy, share = svx - sv * sx / n, svy - sv * sy / n, tilt_share / (sxx * syy - sxy * sxy)
        along_x, along_y = (
            np.float32(share * (svx * syy - svy * sxy)),
            np.float32(share * (svy * sxx - svx * sxy)),
        )
        for y in range(size):
            row, level = images[i, y], along_y * axis[y]
            for x in range(size):
                row[x] -= level + along_x * axis[x]
        _standardise(pixels)


@subroutine
def _standardise(pixels: np.ndarray) -> None:
    """In double precision, where squares neither overflow nor vanish. A blank image becomes 0."""
    first, total, squares = np.float64(pixels[0]), 0.0, 0.0
    for k in range(len(pixels)):
        total += pixels[k] - first
        squares += (pixels[k] - first) ** 2
    mean = total / len(pixels)
    variance = squares / len(pixels) - mean**2
    level, scale = np.float32(first + mean), np.float32(min(variance**-0.5, 1e37) if variance > 0 else 0)
    for k in range(len(pixels)):
        pixels[k] = (pixels[k] - level) * scale


@in_place
def _transform_images(
    images: np.ndarray, filters: Filters, mask: np.ndarray, waves: np.ndarray, work: _Work, out: np.ndarray
) -> None:
    """`LANES` images at a time. The way back is the same FFT with the real and imaginary parts exchanged."""
    for first in range(0, len(images), LANES):
        lanes = min(LANES, len(images) - first)
        _transform_rows(images, first, lanes, work)
        _filter_columns(filters, first, lanes, work)
        _mask_and_sample_rows(mask, waves, out.shape[2] - 1, work)
        _sample_columns(waves, first, lanes, work, out)


@inlined
def _sides(work: _Work) -> tuple[int, int, int]:
    """The size, and the count and the length of the columns. An odd box gets a row to pair with its last."""
    size = len(work.roots) // 2
    return size, size // 2 + 1, size + 1


@subroutine
def _transform_rows(images: np.ndarray, first: int, lanes: int, work: _Work) -> None:
    (size, half, tall), (columns, line, _, _, radices, roots) = _sides(work), work
    for y in range(0, size, 2):
        for lane in range(LANES):
            image = images[first + min(lane, lanes - 1)]
            upper, lower = image[y], image[min(y + 1, size - 1)]
            for x in range(size):
                line[np.uintp(x * PLACE + lane)] = upper[x]
                line[np.uintp(x * PLACE + LANES + lane)] = lower[x]
        at = fft(line, radices, roots)
        for k in range(half):
            a, b = read(line, at + k), read(line, at + (size - k if k else 0))
            write(columns, k * tall + y, (a[0] + b[0], a[1] - b[1]))
            write(columns, k * tall + y + 1, (a[1] + b[1], b[0] - a[0]))


@subroutine
def _filter_columns(filters: Filters, first: int, lanes: int, work: _Work) -> None:
    (size, half, tall), (columns, line, factors, _, radices, roots) = _sides(work), work
    (along_x, along_y, phases, tilts), zero = filters, splat(0.0)
    for k in range(half):
        for lane in range(LANES):
            i = first + min(lane, lanes - 1)
            for y in range(size):
                factor = along_x[i, k] * along_y[i, y]
                if len(phases):
                    half_turns = np.int32(np.floor(phases[i, np.uintp(k * size + y)] * np.float32(1 / np.pi)))
                    sign = np.float32(1 - 2 * (half_turns & 1))
                    factor = np.complex64(complex(factor.real * sign, factor.imag * sign))
                if len(tilts):
                    factor *= tilts[i, np.uintp(k * size + y)]
                factors[np.uintp(y * PLACE + lane)] = factor.real
                factors[np.uintp(y * PLACE + LANES + lane)] = factor.imag
        for y in range(size):
            write(line, y, read(columns, k * tall + y))
        at = fft(line, radices, roots)
        for y in range(size):
            a = times(read(line, at + y), read(factors, y))
            write(line, y, (a[1], a[0]))
        at = fft(line, radices, roots)
        for y in range(size):
            a = read(line, at + y)
            write(columns, k * tall + y, (a[1], zero if k == 0 or 2 * k == size else a[0]))


@subroutine
def _mask_and_sample_rows(mask: np.ndarray, waves: np.ndarray, radius: int, work: _Work) -> None:
    (size, half, tall), (columns, line, _, sums, radices, roots) = _sides(work), work
    zero = splat(0.0)
    for y in range(0, size, 2):
        below = min(y + 1, size - 1)
        for k in range(half):
            a, b = read(columns, k * tall + y), read(columns, k * tall + below)
            write(line, size - k, (b[0] - a[1], a[0] + b[1]))
            write(line, k, (a[1] + b[0], a[0] - b[1]))
        at = fft(line, radices, roots)
        for x in range(size):
            a = read(line, at + x)
            write(line, x, (a[1] * load_one(mask, y * size + x), a[0] * load_one(mask, below * size + x)))
        wave_sums(line, size, waves, sums)
        for k in range(radius + 1):
            cos, sin = read(sums, 2 * k), read(sums, 2 * k + 1)
            write(columns, k * tall + y, (cos[0], zero - sin[0]))
            write(columns, k * tall + y + 1, (cos[1], zero - sin[1]))


@subroutine
def _sample_columns(waves: np.ndarray, first: int, lanes: int, work: _Work, out: np.ndarray) -> None:
    (size, _, tall), radius = _sides(work), out.shape[2] - 1
    columns, line, sums = work.columns, work.line, work.sums
    for k in range(radius + 1):
        for y in range(size):
            write(line, y, read(columns, k * tall + y))
        wave_sums(line, size, waves, sums)
        for lane in range(lanes):
            for y in range(radius + 1):
                at = np.uintp(2 * y * PLACE + lane)
                cos_real, cos_imag = sums[at], sums[at + np.uintp(LANES)]
                sin_real, sin_imag = sums[at + np.uintp(PLACE)], sums[at + np.uintp(PLACE + LANES)]
                out[first + lane, radius + y, k] = complex(cos_real + sin_imag, cos_imag - sin_real)
                out[first + lane, radius - y, k] = complex(cos_real - sin_imag, cos_imag + sin_real)
