"""The page's pictures as JPEG sheets, each a column of tiles."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..runtime.threads import spans, thread_map
from .content import ClassAverages, MaskPicture, Report
from .packing import pack_codes, packed_size
from .pixels import grey_levels, jpeg_sheet

_TILES_PER_SHEET = 128  # the browser decodes a sheet only when one of its tiles is pointed at
_QUALITIES = ((80, 90), (50, 75), (30, 50), (10, 20))  # (noisy images, averages), best first
_FEW_PICTURES = 2000  # for more, the best quality is not worth trying


def pack_pictures(report: Report, budget: int) -> dict[str, Any]:
    """Thumbnails and strips, at the best quality that fits in `budget` bytes, or else the lowest."""
    count = 0 if report.thumbnails is None else len(report.thumbnails.indices)
    for image_quality, average_quality in _QUALITIES if count <= _FEW_PICTURES else _QUALITIES[1:]:
        packed: dict[str, Any] = {"thumbnails": None, "strips": []}
        if report.thumbnails is not None:
            packed["thumbnails"] = {
                "perSheet": _TILES_PER_SHEET,
                "images": _sheets(report.thumbnails.images, image_quality),
                "averages": _sheets(report.thumbnails.averages, average_quality),
            }
        for strip in report.strips:
            # One grey scale for the whole strip, so that a change of density shows.
            whole = strip.frames.reshape(1, -1, strip.frames.shape[-1])
            packed["strips"].append(
                {
                    "group": str(strip.group),
                    "coordinate": int(strip.coordinate),
                    "values": [f"{value:.3g}" for value in strip.values],
                    "sheet": _sheet(whole, average_quality),
                }
            )
        if packed_size(packed) <= budget:
            break
    return packed


def pack_classes(classes: ClassAverages, budget: int) -> dict[str, Any]:
    """With every particle's class, if that fits in `budget` bytes."""
    codes = pack_codes(classes.numbers)
    return {
        "sheet": _sheet(classes.images, _QUALITIES[0][1]),
        "sizes": np.bincount(classes.numbers, minlength=len(classes.images)).tolist(),
        "codes": codes if packed_size(codes) <= budget else None,
    }


def pack_mask(mask: MaskPicture) -> dict[str, Any]:
    """Places are in shares of the picture's side."""
    size = len(mask.mean_image)
    return {
        "sheet": _sheet(mask.mean_image[None], _QUALITIES[0][1]),
        "centre": (size // 2 + 0.5) / size,
        "diameter": float(mask.diameter_px or 0) / size,
        "width": str(mask.width),
    }


def _sheets(images: np.ndarray, quality: int) -> list[dict[str, str]]:
    return list(thread_map(lambda span: _sheet(images[span], quality), spans(len(images), _TILES_PER_SHEET)))


def _sheet(images: np.ndarray, quality: int) -> dict[str, str]:
    return jpeg_sheet(grey_levels(np.asarray(images, dtype=np.float32)), quality)
