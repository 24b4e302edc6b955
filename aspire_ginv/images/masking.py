"""The part of the box that holds the particle, and the background round it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

MASK_EDGE = 0.05  # of the box; a hard edge would ring, and a wide one let neighbours in


class Background(NamedTuple):
    """How `remove_planes` flattens the images of a stack."""

    radius_px: float
    tilt_share: float = 1.0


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


def remove_planes(
    images: np.ndarray, radius_px: float, centres_px: np.ndarray | None = None, tilt_share: float = 1.0
) -> np.ndarray:
    """Take from each `(n, size, size)` float32 image, in place, the plane that fits it beyond `radius_px`.

    Centres are as for `soft_disc`. However large the radius, the corners of the box count as outside.
    Of the plane's tilt, only `tilt_share` is removed.
    """
    size = images.shape[1]
    coefficients = _fit_planes(images, _beyond(size, radius_px, centres_px))
    coefficients[:, 1:] *= tilt_share
    images -= (coefficients @ _planes(size)).reshape(images.shape)
    return images


def fit_background(images: np.ndarray, radius_px: float, centres_px: np.ndarray | None) -> Background:
    """Learn how much of the tilt round a particle goes on beneath it.

    On level ice that tilt is noise, and removing it would tilt the particle.
    """
    images = images - images.mean(axis=(1, 2), keepdims=True)
    images /= np.abs(images).max(axis=(1, 2), keepdims=True).clip(1e-30)
    beyond = _beyond(images.shape[1], radius_px, centres_px)
    outer, inner = (_fit_planes(images, zone)[:, 1:] for zone in (beyond, ~beyond))
    return Background(radius_px, float(np.clip((outer * inner).sum() / ((outer**2).sum() + 1e-20), 0, 1)))


def _beyond(size_px: int, radius_px: float, centres_px: np.ndarray | None) -> np.ndarray:
    x, y = _axes_px(size_px, centres_px)
    return x**2 >= min(radius_px, size_px / 2) ** 2 - y**2


def _planes(size_px: int) -> np.ndarray:
    """`(3, size²)` a level, and a tilt along x and along y."""
    return (
        np.stack(np.broadcast_arrays(np.float32(size_px), *_axes_px(size_px, None))).reshape(3, -1) / size_px
    )


def _fit_planes(images: np.ndarray, zone: np.ndarray) -> np.ndarray:
    """`(n, 3)` least-squares coefficients of `_planes`, in one boolean zone or in one for each image."""
    planes, pixels = _planes(images.shape[1]), images.reshape(len(images), -1)
    weights = zone.reshape(-1, pixels.shape[1]).astype(np.float32)
    normal = (weights @ (planes[:, None] * planes).reshape(9, -1).T).reshape(-1, 3, 3)
    sums = pixels @ (planes * weights).T if len(weights) == 1 else (pixels * weights) @ planes.T
    # An origin may lie so far out that a zone is empty.
    return np.linalg.solve(normal + np.float32(1e-6) * np.eye(3, dtype=np.float32), sums[:, :, None])[:, :, 0]


def particle_mask(size_px: int, radius_px: float) -> np.ndarray:
    """`(size, size)` soft disc, which is at half its height at `radius_px`."""
    edge_px = MASK_EDGE * size_px
    return soft_disc(size_px, radius_px - edge_px / 2, edge_px)
