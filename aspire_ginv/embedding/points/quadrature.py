"""Weighted sums over a finite set of group elements, and an even set of rotations to sum over."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.spatial.transform import Rotation


def soft_minimum(batches: Iterable[tuple[np.ndarray, np.ndarray]], epsilon: float) -> np.ndarray:
    """`-ε log Σ w exp(-d / ε)` over batches of `(m,)` weights w and `(m, ...)` values d, which it spoils."""
    least: np.ndarray = np.array(np.inf)
    total: np.ndarray = np.array(0.0)
    for weights, values in batches:
        before, least = least, np.minimum(least, values.min(axis=0))
        values -= least
        # Terms past the cap are far below rounding, and subnormal results are slow.
        np.minimum(values, 300 * epsilon, out=values)
        values /= -epsilon
        kept = np.exp(-np.minimum(before - least, 300 * epsilon) / epsilon)
        total = total * kept + np.tensordot(weights, np.exp(values, out=values), 1)
    return least - epsilon * np.log(total)


def super_fibonacci(count: int) -> np.ndarray:
    """`(count, 3, 3)` rotations on a super-Fibonacci spiral (Alexa, CVPR 2022)."""
    steps = np.arange(count) + 0.5
    inner, outer = np.sqrt(steps / count), np.sqrt(1 - steps / count)
    # The two irrationals are √2 and the positive root of x⁴ = x + 4.
    alpha, beta = 2 * np.pi * steps / np.sqrt(2), 2 * np.pi * steps / 1.533751168755204
    quaternions = [inner * np.sin(alpha), inner * np.cos(alpha), outer * np.sin(beta), outer * np.cos(beta)]
    return Rotation.from_quat(np.column_stack(quaternions)).as_matrix()
