"""What a particle picker returns by mistake."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter


def junk_images(count: int, size_px: int, rng: np.random.Generator) -> np.ndarray:
    """`(count, size, size)` empty picks, ice blobs, edges and aggregates in turn, free of noise.

    All but the empty picks have a root mean square between 0.7 and 2.5, where a particle's is 1.
    """
    y, x = (np.indices((size_px, size_px)) - size_px // 2) / size_px
    images = np.zeros((count, size_px, size_px), np.float32)
    for index in range(count):
        if index % 4 == 0:
            continue
        if index % 4 == 1:
            x0, y0 = rng.uniform(-0.2, 0.2, 2)
            shape = 1 - np.tanh((np.hypot(x - x0, y - y0) - rng.uniform(0.08, 0.25)) / 0.03)
        elif index % 4 == 2:
            angle = rng.uniform(0, 2 * np.pi)
            shape = np.tanh((x * np.cos(angle) + y * np.sin(angle) - rng.uniform(-0.25, 0.25)) / 0.03)
        else:
            lumps = gaussian_filter(rng.standard_normal(x.shape), size_px * rng.uniform(0.03, 0.08))
            shape = np.maximum(lumps - lumps.mean(), 0)
        images[index] = shape * rng.uniform(0.7, 2.5) / np.sqrt(np.mean(shape**2))
    return images
