"""A report as the data that the page's scripts read, within a budget of bytes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..labels import factorize, natural_order
from .columns import pack_columns
from .content import Report
from .packing import pack_array, pack_codes, packed_size
from .sample import choose_rows, pack_everyone
from .sprites import pack_classes, pack_mask, pack_pictures

_PICTURE_SHARE = 0.45  # holds 4,000 noisy pictures at a fair quality
_CLASS_SHARE = 0.2  # a byte for each of a million particles, with room to spare
_MAP_SHARE, _SAMPLED_MAP_SHARE = 0.25, 0.12  # of a larger stack, the lasso needs the rest
_SHARP_SHARE = 0.1  # kept free for what `sharp.py` adds later
_COLUMN_RESERVE = 45_000  # bytes for a rounded column of the sample
_COLUMNS_RESERVED = 50  # more than a RELION or cryoSPARC table has


def build_payload(report: Report, budget: int) -> dict[str, Any]:
    """Spend the bytes on pictures and coordinates, then on a complete lasso, then on columns."""
    n, n_coordinates = report.coordinates.shape
    axes = np.column_stack([report.coordinates, report.outlier_score]).astype(np.float32, copy=False)
    axes[~np.isfinite(axes)] = np.nan
    axes[np.isnan(axes[:, 0])] = np.nan
    labels, group_codes = ([""], np.zeros(n, np.intp)) if report.groups is None else factorize(report.groups)
    pictured = np.empty(0, np.intp) if report.thumbnails is None else np.asarray(report.thumbnails.indices)
    rows = choose_rows(axes, group_codes, pictured)
    names = [f"phi_{k + 1}" for k in range(n_coordinates)] + ["outlier_score"]
    map_share = _MAP_SHARE if len(rows) == n else _SAMPLED_MAP_SHARE

    payload: dict[str, Any] = {
        "title": str(report.title),
        "count": n,
        "stackId": report.stack_id,
        "grouped": report.groups is not None,
        "groups": _groups(report, labels, group_codes, embedded=~np.isnan(axes[:, 0])),
        "settings": list(_setting_rows(report.settings)),
        "warnings": [str(warning) for warning in report.warnings],
        "indices": pack_codes(rows),
        "groupCodes": pack_codes(group_codes[rows]),
        "axes": [{"name": name, "values": pack_array(v, "f4")} for name, v in zip(names, axes[rows].T)],
        "pictured": pack_codes(pictured),
        "everyone": None,
        "classes": report.classes and pack_classes(report.classes, int(budget * _CLASS_SHARE)),
        "mask": report.mask and pack_mask(report.mask),
        "motion": _motion_payload(report, int(budget * map_share)),
        **pack_pictures(report, int(budget * _PICTURE_SHARE)),
    }
    budget -= int(budget * _SHARP_SHARE) if report.motion else 0
    budget -= packed_size(payload) + packed_size([str(name) for name in report.columns])
    if len(rows) < n:
        reserve = _COLUMN_RESERVE * min(len(report.columns), _COLUMNS_RESERVED)
        payload["everyone"] = pack_everyone(axes, group_codes, budget - reserve)
        budget -= packed_size(payload["everyone"])
    columns = {name: np.asarray(values)[rows] for name, values in report.columns.items()}
    payload["columns"], payload["leftOut"] = pack_columns(columns, budget)
    return payload


def _motion_payload(report: Report, budget: int) -> dict[str, Any] | None:
    if report.motion is None:
        return None
    from .motion import pack_motion

    return pack_motion(report.motion, budget)


def _groups(report: Report, labels: list[str], codes: np.ndarray, embedded: np.ndarray) -> list[dict]:
    sizes, embedded_sizes = (np.bincount(c, minlength=len(labels)) for c in (codes, codes[embedded]))
    return [
        {
            "code": code,
            "label": label,
            "size": int(sizes[code]),
            "embedded": int(embedded_sizes[code]),
            "spectrum": [
                float(f"{v:.6g}") if np.isfinite(v) else None for v in report.spectra.get(label, ())
            ],
        }
        for code, label in sorted(enumerate(labels), key=lambda item: natural_order(item[1]))
    ]


def _setting_rows(settings: dict[str, Any], prefix: str = "") -> Iterator[list[str]]:
    for name, value in settings.items():
        if isinstance(value, dict):
            yield from _setting_rows(value, f"{prefix}{name}.")
        else:
            yield [f"{prefix}{name}", _as_text(value)]


def _as_text(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return ", ".join(map(_as_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    return "none" if value is None else str(value)
