"""Which particles the page describes in full, and what it keeps of the others for the lasso."""

from __future__ import annotations

from typing import Any

import numpy as np

from .packing import pack_array, pack_codes

_FULL_LIMIT = 100_000  # particles whose columns still fit the page
_SAMPLE_SIZE = 30_000  # enough to fill a scatter, and it leaves the bytes to the lasso
_VALUE_LIMIT = 1_100_000  # float32 coordinates, 6 MB on the page
_EXTREMES = 50  # at each end of each axis, so that the sample shows the outliers
_MISSING = 65535  # the last code of two bytes


def choose_rows(axes: np.ndarray, group_codes: np.ndarray, pictured: np.ndarray) -> np.ndarray:
    """(k,) sorted rows of the (n, A) axes: all of them if they fit, and otherwise a sample.

    The sample holds the (m,) pictured rows, both ends of every axis, and a share of every group.
    """
    n, n_axes = axes.shape
    affordable = _VALUE_LIMIT // n_axes
    if n <= min(_FULL_LIMIT, affordable):
        return np.arange(n)
    size = min(_SAMPLE_SIZE, affordable)
    priority = np.random.default_rng(0).random(n)
    priority *= np.sqrt(np.bincount(group_codes))[group_codes]  # small groups get more than their share
    ends = min(_EXTREMES, size // (8 * n_axes))
    for values in axes.T:
        priority[np.argpartition(values, ends)[:ends]] = -1
        priority[np.argpartition(-values, ends)[:ends]] = -1
    priority[np.isnan(axes[:, 0])] = np.inf
    priority[pictured] = -2
    return np.sort(np.argpartition(priority, size)[:size])


def pack_everyone(axes: np.ndarray, group_codes: np.ndarray, budget: int) -> dict[str, Any] | None:
    """As many leading axes of all (n, A) rows as fit in `budget` bytes; None if fewer than two do.

    Values take 16 bits across the range of their own group, far finer than a pixel of the plot.
    """
    n, n_groups = len(axes), int(group_codes.max()) + 1
    groups = pack_codes(group_codes) if n_groups > 1 else None
    room = budget - (len(groups["bytes"]) if groups else 0)
    count = min(axes.shape[1], room // ((2 * n + 16 * n_groups) * 4 // 3 + 200))
    if count < 2:
        return None
    return {"groups": groups, "axes": [_quantise(values, group_codes, n_groups) for values in axes.T[:count]]}


def _quantise(values: np.ndarray, group_codes: np.ndarray, n_groups: int) -> dict[str, Any]:
    values = values.astype(float)
    low, high = np.full((2, n_groups), np.nan)
    np.fmin.at(low, group_codes, values)
    np.fmax.at(high, group_codes, values)
    step = np.where(high > low, (high - low) / (_MISSING - 1), 1)
    codes = np.nan_to_num(np.rint((values - low[group_codes]) / step[group_codes]), nan=_MISSING)
    return {"low": pack_array(low, "f8"), "step": pack_array(step, "f8"), "codes": pack_array(codes, "u2")}
