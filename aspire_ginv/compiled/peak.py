"""Compiled functions of `c[ℓ] = Σ_k conj(a[ℓ,k]) b[ℓ,k]`, for one vector of image pairs at a time.

A *spectrum* is the flat float32 array `[ℓ][real, imaginary][lane]`, with an even number of frequencies.
The correlation of a with b turned by θ is `f(θ) = Σ Re c[ℓ] cos ℓθ + Im c[ℓ] sin ℓθ`.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from ..runtime.jit import inlined, subroutine
from .fourier import times
from .simd import (
    LANES,
    PLACE,
    at_least,
    fma,
    if_greater,
    load,
    load_one,
    maximum,
    minimum,
    scratch,
    splat,
    sqrt,
    store,
)


@cache
def angle_table(n_frequencies: int) -> np.ndarray:
    """`(angles / 3, n_frequencies, 3, 2)` cosines and sines on a quarter circle, one angle a frequency."""
    quarter = 3 * max(2, -(-(n_frequencies - 1) // 3))
    angles = (np.arange(quarter) + 0.5) * np.pi / (2 * quarter)
    phase = angles.reshape(-1, 1, 3) * np.arange(n_frequencies)[:, None]
    return np.stack([np.cos(phase), np.sin(phase)], axis=-1).astype(np.float32)


@inlined
def _add_terms(sums: Any, real: Any, imag: Any, table: np.ndarray, at: int) -> Any:
    return (
        fma(real, load_one(table, at), sums[0]),
        fma(imag, load_one(table, at + 1), sums[1]),
        fma(real, load_one(table, at + 2), sums[2]),
        fma(imag, load_one(table, at + 3), sums[3]),
        fma(real, load_one(table, at + 4), sums[4]),
        fma(imag, load_one(table, at + 5), sums[5]),
    )


@inlined
def _store_four(grid: np.ndarray, j: int, quarter: int, even: Any, odd: Any) -> Any:
    """The cosine and sine sums of even and odd ℓ give f at θ, -θ, π + θ and π - θ."""
    cos, sin, far_cos, far_sin = even[0] + odd[0], even[1] + odd[1], even[0] - odd[0], even[1] - odd[1]
    a, b, c, d = cos + sin, cos - sin, far_cos + far_sin, far_cos - far_sin
    store(grid, j * LANES, a)
    store(grid, (4 * quarter - 1 - j) * LANES, b)
    store(grid, (2 * quarter + j) * LANES, c)
    store(grid, (2 * quarter - 1 - j) * LANES, d)
    return maximum(maximum(a, b), maximum(c, d))


@inlined
def _fill_grid(spectrum: np.ndarray, base: int, table: np.ndarray, grid: np.ndarray) -> Any:
    """Write f at every grid angle, and return the largest."""
    triples, n_frequencies = table.shape[0], table.shape[1]
    zero, best = splat(0.0), splat(-np.inf)
    for triple in range(triples):
        even = odd = (zero, zero, zero, zero, zero, zero)
        for ell in range(0, n_frequencies, 2):
            at, row = base + ell * PLACE, 6 * (triple * n_frequencies + ell)
            even = _add_terms(even, load(spectrum, at), load(spectrum, at + LANES), table, row)
            at += PLACE
            odd = _add_terms(odd, load(spectrum, at), load(spectrum, at + LANES), table, row + 6)
        j, quarter = 3 * triple, 3 * triples
        best = maximum(best, _store_four(grid, j, quarter, (even[0], even[1]), (odd[0], odd[1])))
        best = maximum(best, _store_four(grid, j + 1, quarter, (even[2], even[3]), (odd[2], odd[3])))
        best = maximum(best, _store_four(grid, j + 2, quarter, (even[4], even[5]), (odd[4], odd[5])))
    return best


@inlined
def _fit_parabolas(grid: np.ndarray, count: int) -> Any:
    """Replace each two values of the grid by the height and position of any peak there. Returns the highest.

    Of two angles side by side, b and c, only one can be a local maximum.
    """
    nothing, one, half = splat(-np.inf), splat(1.0), splat(0.5)
    best, best_at, position = nothing, splat(0.0), splat(0.0)
    a, b = load(grid, (count - 1) * LANES), load(grid, 0)
    store(grid, count * LANES, b)
    for j in range(0, count, 2):
        c, d = load(grid, (j + 1) * LANES), load(grid, (j + 2) * LANES)
        before, here, after = if_greater(c, b, b, a), maximum(b, c), if_greater(c, b, d, c)
        slope = (after - before) * half
        offset = slope / maximum((here - before) + (here - after), splat(1e-30))
        peak = if_greater(maximum(before, after), here, nothing, fma(slope * half, offset, here))
        at = if_greater(c, b, position + one, position) + offset
        store(grid, j * LANES, peak)
        store(grid, (j + 1) * LANES, at)
        best, best_at = maximum(peak, best), if_greater(peak, best, at, best_at)
        a, b, position = c, d, position + splat(2.0)
    return best, best_at


@inlined
def _next_peak(grid: np.ndarray, count: int, ceiling: Any) -> Any:
    """The highest of the parabolas below `ceiling`."""
    best, best_at = splat(-np.inf), splat(0.0)
    for j in range(0, count, 2):
        peak = if_greater(ceiling, load(grid, j * LANES), load(grid, j * LANES), splat(-np.inf))
        best, best_at = maximum(peak, best), if_greater(peak, best, load(grid, (j + 1) * LANES), best_at)
    return best, best_at


@inlined
def _unit(angle: Any) -> Any:
    """Cosine and sine on [0, 2π]: a short series for a quarter of the angle, squared twice."""
    one, x = splat(1.0), (angle - splat(np.pi)) * splat(0.25)
    x2 = x * x
    cos = fma(
        fma(fma(fma(splat(1 / 40320), x2, splat(-1 / 720)), x2, splat(1 / 24)), x2, splat(-0.5)), x2, one
    )
    sin = fma(fma(fma(splat(1 / 362880), x2, splat(-1 / 5040)), x2, splat(1 / 120)), x2, splat(-1 / 6))
    z = (cos, x * fma(sin, x2, one))
    z = times(z, z)
    z = times(z, z)
    scale = fma(fma(z[0], z[0], z[1] * z[1]), splat(0.5), splat(-1.5))  # to length 1, and back by π
    return z[0] * scale, z[1] * scale


@inlined
def _refine(spectrum: np.ndarray, base: int, n_frequencies: int, position: Any, step: float) -> Any:
    """Height and angle of the peak near a grid position: Newton steps on f's Taylor series."""
    zero, one = splat(0.0), splat(1.0)
    angle = (position + splat(0.5)) * splat(step)
    unit = _unit(angle)
    phase, ell = (one, zero), zero
    d0 = d1 = d2 = d3 = d4 = zero  # derivatives, but for their signs
    for at in range(base, base + n_frequencies * PLACE, PLACE):
        real, imag = load(spectrum, at), load(spectrum, at + LANES)
        value, slope = fma(real, phase[0], imag * phase[1]), (imag * phase[0] - real * phase[1]) * ell
        ell2 = ell * ell
        d0, d2, d4 = d0 + value, fma(value, ell2, d2), fma(value, ell2 * ell2, d4)
        d1, d3 = d1 + slope, fma(slope, ell2, d3)
        phase, ell = times(phase, unit), ell + one
    tiny, low, high = splat(1e-30), splat(-step / 2), splat(step / 2)
    x = minimum(maximum(d1 / maximum(d2, tiny), low), high)
    slope = fma(fma(fma(d4 * splat(1 / 6), x, d3 * splat(-1 / 2)), x, zero - d2), x, d1)
    bend = fma(fma(d4 * splat(-1 / 2), x, d3), x, d2)
    x = minimum(maximum(x + slope / maximum(bend, tiny), low), high)
    gain = fma(fma(fma(d4 * splat(1 / 24), x, d3 * splat(-1 / 6)), x, d2 * splat(-1 / 2)), x, d1) * x
    return d0 + maximum(gain, zero), angle + if_greater(gain, zero, x, zero)


@inlined
def headroom(spectrum: np.ndarray, base: int, table: np.ndarray, grid: np.ndarray) -> Any:
    """How far `Σ|c[ℓ]|` stands above the peak at the least, judged by a short table's frequencies."""
    step = 2 * np.pi / (12 * table.shape[0])
    total = splat(0.0)
    for ell in range(table.shape[1]):
        real, imag = load(spectrum, base + ell * PLACE), load(spectrum, base + ell * PLACE + LANES)
        total = fma(sqrt(fma(real, real, imag * imag)), splat(1 - ell * ell * step * step / 8), total)
    return total - _fill_grid(spectrum, base, table, grid)


@subroutine
def highest(spectrum: np.ndarray, base: int, table: np.ndarray, grid: np.ndarray, floor: Any) -> Any:
    """The maximum of f and its angle, or -inf if no lane can reach its `floor`.

    `grid` is scratch space, from `new_grid`.
    """
    count, n_frequencies = 12 * table.shape[0], table.shape[1]
    step = 2 * np.pi / count
    best = _fill_grid(spectrum, base, table, grid)
    # A peak stands at most max|f''| step² / 8 above the grid.
    slack = splat(0.0)
    for ell in range(1, n_frequencies):
        real, imag = load(spectrum, base + ell * PLACE), load(spectrum, base + ell * PLACE + LANES)
        slack = fma(sqrt(fma(real, real, imag * imag)), splat(ell * ell * step * step / 8), slack)
    if not at_least(best + slack, floor):
        return splat(-np.inf), splat(0.0)
    # Refine every peak that may be the highest. A parabola misses by far less than the grid does.
    margin, height, angle = slack * splat(0.25), splat(-3e38), splat(0.0)
    estimate, position = _fit_parabolas(grid, count)
    while at_least(estimate + margin, height):
        peak, peak_angle = _refine(spectrum, base, n_frequencies, position, step)
        peak = if_greater(height, estimate + margin, height, peak)  # or one lane would affect another
        height, angle = maximum(peak, height), if_greater(peak, height, peak_angle, angle)
        estimate, position = _next_peak(grid, count, estimate)
    return height, angle


def new_grid(table: np.ndarray) -> np.ndarray:
    return scratch((12 * table.shape[0] + 1) * LANES)


@subroutine
def bispectrum_product(spectrum: np.ndarray, base: int, top: int) -> Any:
    """The inner product of two bispectra: `Re Σ c[ℓ1] c[ℓ2] conj(c[ℓ1+ℓ2])`, ℓ1 ≤ top / 2, ℓ1 + ℓ2 ≤ top."""
    total = splat(0.0)
    for first in range(top // 2 + 1):
        rr = ii = ri = ir = splat(0.0)
        for at in range(base, base + (top - first + 1) * PLACE, PLACE):
            real, imag = load(spectrum, at), load(spectrum, at + LANES)
            sum_real = load(spectrum, at + first * PLACE)
            sum_imag = load(spectrum, at + first * PLACE + LANES)
            rr, ii = fma(real, sum_real, rr), fma(imag, sum_imag, ii)
            ri, ir = fma(real, sum_imag, ri), fma(imag, sum_real, ir)
        at = base + first * PLACE
        total = fma(load(spectrum, at), rr + ii, fma(load(spectrum, at + LANES), ri - ir, total))
    return total
