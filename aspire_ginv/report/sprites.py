"""The page's pictures as JPEG sheets, each a column of square tiles."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from PIL import Image

from .content import Report
from .packing import as_base64, packed_size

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


def grey_levels(images: np.ndarray) -> np.ndarray:
    """(m, h, w) images as uint8, each stretched over its own range."""
    low, high = (extreme(images, axis=(1, 2), keepdims=True) for extreme in (np.min, np.max))
    if not (np.isfinite(low).all() and np.isfinite(high).all()):
        return grey_levels(np.where(np.isfinite(images), images, 0))
    scaled = images - low
    scaled *= 255.5 / np.maximum(high - low, 1e-30)
    return scaled.astype(np.uint8)


def _sheets(images: np.ndarray, quality: int) -> list[dict[str, str]]:
    starts = range(0, len(images), _TILES_PER_SHEET)
    return [_sheet(images[start : start + _TILES_PER_SHEET], quality) for start in starts]


def _sheet(images: np.ndarray, quality: int) -> dict[str, str]:
    tiles = grey_levels(np.asarray(images, dtype=np.float32))
    file = io.BytesIO()
    Image.fromarray(tiles.reshape(-1, tiles.shape[-1])).save(file, "JPEG", quality=quality)
    return {"kind": "jpeg", "bytes": as_base64(file.getvalue())}
