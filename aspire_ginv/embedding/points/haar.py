"""Haar means of `exp(2 <X, Y R> / ε)` over the rotations in one to three dimensions, without a grid."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import i0e

from ...runtime.jit import compiled

_STEP = 0.5  # of the trapezoid rule, whose relative error is then about 1e-7
_HUGE = 1e100  # a sharper peak than this changes no digit of the result


def soft_overlap(signed_values: np.ndarray, epsilon: float, mirrors: bool) -> np.ndarray:
    """`(e,)` values of `ε/2 log mean exp(2 <X, Y R> / ε)`, from `(e, d)` signed singular values of `XᵀY`."""
    proper = _over_rotations(signed_values, epsilon)
    if not mirrors:
        return proper
    flipped = signed_values.copy()
    flipped[:, -1] *= -1
    improper = _over_rotations(flipped, epsilon)
    lesser_share = np.expm1(-_in_exponent(np.abs(proper - improper), epsilon))
    return np.maximum(proper, improper) + epsilon / 2 * np.log1p(lesser_share / 2)


def _in_exponent(overlap: np.ndarray, epsilon: float) -> np.ndarray:
    return 2 * np.clip(overlap, 0, _HUGE * epsilon) / epsilon


def _over_rotations(values: np.ndarray, epsilon: float) -> np.ndarray:
    peak = values.sum(axis=1)
    if values.shape[1] == 1:
        return peak
    if values.shape[1] == 2:
        return peak + epsilon / 2 * np.log(i0e(_in_exponent(peak, epsilon)))
    s1, s2, s3 = values.T
    rates = [_in_exponent(rate, epsilon) for rate in ((s1 - s2) / 2, (s1 + s2) / 2, s2 + s3)]
    return peak + epsilon / 2 * np.log(_so3_means(*rates))


@compiled
def _so3_means(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """`(e,)` integrals of `½ i0e(a t) i0e(b (2 - t)) exp(-c t)` over t from 0 to 2.

    The integrand has layers of width 1/a, 1/c and 1/b at the ends. With t = 2 / (1 + exp(-x)) each
    is about 1 wide in x whatever ε is, and past them x is stretched so that the tails take few nodes.
    """
    means = np.empty(len(a))
    for pair in range(len(a)):
        low = -math.log(2 * (1 + a[pair] + c[pair])) - 1
        high = math.log(2 * (1 + b[pair])) + 1
        total = 0.0
        for node in range(int((high - low + 6) / _STEP) + 2):
            y = low - 3 + node * _STEP
            left, right = math.exp(low - y), math.exp(y - high)
            odds = math.exp(y - left + right)
            rest = 2 / (1 + odds)
            t = odds * rest
            if c[pair] * t > 30:
                break
            height = _i0e(a[pair] * t) * _i0e(b[pair] * rest) * math.exp(-c[pair] * t)
            total += height * t * rest * (1 + left + right)
        means[pair] = total * _STEP / 4
    return means


@compiled
def _i0e(x: float) -> float:
    """`exp(-x) I₀(x)` to 1e-10, because Numba cannot cache a call to SciPy's."""
    total = term = 1.0
    if x < 14:
        for k in range(1, 30):
            term *= x * x / (4 * k * k)
            total += term
            if term < 1e-11 * total:
                break
        return total * math.exp(-x)
    for k in range(1, 20):
        term *= (2 * k - 1) ** 2 / (8 * k * x)
        total += term
        if term < 1e-11:
            break
    return total / math.sqrt(2 * math.pi * x)
