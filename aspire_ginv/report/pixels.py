"""Images as grey levels, and as JPEG for the page."""

from __future__ import annotations

import io

import numpy as np
from PIL import Image

from .packing import as_base64


def grey_levels(images: np.ndarray) -> np.ndarray:
    """(m, h, w) images as uint8, each stretched over its own range."""
    low, high = (extreme(images, axis=(1, 2), keepdims=True) for extreme in (np.min, np.max))
    if not (np.isfinite(low).all() and np.isfinite(high).all()):
        return grey_levels(np.where(np.isfinite(images), images, 0))
    scaled = images - low
    scaled *= 255.5 / np.maximum(high - low, 1e-30)
    return scaled.astype(np.uint8)


def jpeg_sheet(tiles: np.ndarray, quality: int) -> dict[str, str]:
    """(m, h, w) grey or (m, h, w, 3) coloured uint8 tiles, one below another."""
    file = io.BytesIO()
    Image.fromarray(tiles.reshape(-1, *tiles.shape[2:])).save(file, "JPEG", quality=quality)
    return {"kind": "jpeg", "bytes": as_base64(file.getvalue())}
