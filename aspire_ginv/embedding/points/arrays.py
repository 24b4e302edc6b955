"""The check that every array of items passes before a metric is made of it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import InputError


def finite_items(data: Any) -> np.ndarray:
    """`data` as a finite float64 array of shape `(n, ...)`, which may share its memory."""
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InputError("The items differ in shape. Give one array, with the items along axis 0.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"Expected real numbers, found {array.dtype}. Store complex ones as two real parts.")
    if array.ndim < 2 or not array.size:
        raise InputError(f"Expected an array of items along axis 0, found one of shape {array.shape}.")
    bad = np.flatnonzero(~np.isfinite(array).reshape(len(array), -1).all(axis=1))
    if len(bad):
        raise InputError(f"Item {bad[0]} (counted from 0) has a NaN or infinite value. Remove or mend it.")
    return array.astype(np.float64, copy=False)
