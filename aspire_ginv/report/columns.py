"""The input's columns, packed to fit the room that is left on the page."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..labels import factorize
from .packing import pack_array, pack_codes, pack_labels, packed_size

_FEW = 20  # whole numbers with at most this many values, such as classes, are categories
_MISSING = 255  # the last code of one byte


def pack_columns(columns: dict[str, np.ndarray], budget: int) -> tuple[list[dict[str, Any]], list[str]]:
    """The (n,) columns that fit in `budget` bytes, and the names of those that do not.

    Numbers are rounded, last column first, before any column is left out; then the largest go.
    """
    packed = {name: _pack_column(values, name == "state") for name, values in columns.items()}
    sizes = {name: packed_size({"name": str(name), **column}) for name, column in packed.items()}
    for name in reversed(columns):
        if sum(sizes.values()) > budget and "values" in packed[name]:
            packed[name] = _rounded(columns[name])
            sizes[name] = packed_size({"name": str(name), **packed[name]})
    while sizes and sum(sizes.values()) > budget:
        del sizes[max(reversed(sizes), key=sizes.__getitem__)]
    kept = [{"name": str(name), **packed[name]} for name in sizes]
    return kept, [str(name) for name in columns if name not in sizes]


def _pack_column(values: np.ndarray, nominal: bool) -> dict[str, Any]:
    """`nominal` numbers are categories, however many there are."""
    if values.dtype.kind == "S":
        return _categories(np.char.decode(values, errors="replace"))
    if values.dtype.kind not in "iuf":
        return _categories(values)
    largest = np.abs(values[np.isfinite(values)].astype(float)).max(initial=0)
    if values.dtype.kind in "iu" and largest >= 2**53:  # identifiers, which JavaScript would round
        return _categories(values)
    known = ~np.isnan(values)
    whole = (
        largest < 2**53 and known.any() and (np.isfinite(values) & (values == np.round(values)))[known].all()
    )
    if whole:
        levels = np.unique(values[known])
        if nominal or len(levels) <= _FEW:
            labels, codes = [str(int(level)) for level in levels], np.searchsorted(levels, values)
            if known.all():
                return _labelled(labels, codes)
            return _labelled([*labels, "no value"], codes) | {"missing": len(labels)}
    elif (values == values[0]).all():
        return _labelled([f"{values[0]:.6g}"], np.zeros(len(values), np.intp))
    wide = largest > (2**24 if whole else np.finfo(np.float32).max)
    return {"values": pack_array(values, "f8" if wide else "f4")}


def _categories(values: np.ndarray) -> dict[str, Any]:
    return _labelled(*factorize(values))


def _labelled(labels: list[str], codes: np.ndarray) -> dict[str, Any]:
    """A constant column needs no (n,) codes, and nor does one whose values all differ."""
    implied = np.array_equal(codes, np.arange(len(codes)) % len(labels))
    return {"labels": pack_labels(labels), "codes": None if implied else pack_codes(codes)}


def _rounded(values: np.ndarray) -> dict[str, Any]:
    """A byte for each value. Half of the levels are quantiles, so an outlier cannot flatten the rest."""
    values = values.astype(float)
    finite = np.isfinite(values)
    ordered = np.sort(values[finite])
    levels = np.unique(ordered)
    exact = len(levels) <= _MISSING
    if not exact:
        quantiles = ordered[np.linspace(0, len(ordered) - 1, _MISSING // 2).astype(int)]
        levels = np.union1d(quantiles, np.linspace(ordered[0], ordered[-1], _MISSING // 2))
    codes = np.where(finite, np.searchsorted((levels[1:] + levels[:-1]) / 2, values), _MISSING)
    return {"levels": pack_array(levels, "f8"), "codes": pack_array(codes, "u1"), "rounded": not exact}
