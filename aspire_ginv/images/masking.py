"""The part of the box that holds the particle, and the background round it."""

from __future__ import annotations

import numpy as np


def _axes_px(size_px: int, centres_px: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """x and y from each centre, shaped to broadcast over `(size, size)` or `(n, size, size)`."""
    axis = (np.arange(size_px) - size_px // 2).astype(np.float32)
    if centres_px is None:
        return axis[None, :], axis[:, None]
    centres = centres_px.astype(np.float32)
    return axis[None, :] - centres[:, 0, None, None], axis[:, None] - centres[:, 1, None, None]


def soft_disc(
    size_px: int, radius_px: float, edge_px: float, centres_px: np.ndarray | None = None
) -> np.ndarray:
    """A float32 mask: 1 out to `radius_px`, and falling as a cosine to 0 over `edge_px` more.

    It is `(size, size)` about pixel `size // 2`, or `(n, size, size)` about `(n, 2)` (x, y) from there.
    """
    x, y = _axes_px(size_px, centres_px)
    beyond = np.clip((np.sqrt(x**2 + y**2) - np.float32(radius_px)) / np.float32(edge_px), 0, 1)
    return 0.5 + 0.5 * np.cos(np.float32(np.pi) * beyond)


def remove_planes(images: np.ndarray, radius_px: float, centres_px: np.ndarray | None = None) -> np.ndarray:
    """Take from each `(n, size, size)` float32 image, in place, the plane that fits it beyond `radius_px`.

    Centres are as for `soft_disc`. However large the radius, the corners of the box count as outside.
    """
    n, size, _ = images.shape
    x, y = _axes_px(size, centres_px)
    outside = (x**2 + y**2 >= min(radius_px, size / 2) ** 2).reshape(-1, size**2).astype(np.float32)
    planes = np.stack(np.broadcast_arrays(np.float32(size), *_axes_px(size, None))).reshape(3, -1) / size
    normal = (outside @ (planes[:, None] * planes).reshape(9, -1).T).reshape(-1, 3, 3)
    amounts = np.linalg.solve(normal, ((images.reshape(n, -1) * outside) @ planes.T)[:, :, None])
    images -= (amounts[:, :, 0] @ planes).reshape(images.shape)
    return images
