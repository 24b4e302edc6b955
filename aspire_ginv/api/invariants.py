"""Alignment and the bispectrum, for images given as pixels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..embedding.image_space import ImageSpace
from ..embedding.images.model import PlainModel
from ..embedding.kernels.alignment import best_rotations
from ..embedding.kernels.bispectrum import bispectrum_features
from ..embedding.spaces import as_items
from ..errors import InputError
from ..io.inputs.stack import Stack
from ..settings import Settings, check_whole


class Alignment(NamedTuple):
    """Mirror an image where `mirrored` (y to -y), then turn it by `angle_deg` from +x (columns) towards
    +y (rows), both about pixel `L // 2`. It then lies at the squared `distance` from its reference."""

    angle_deg: np.ndarray
    mirrored: np.ndarray
    distance: np.ndarray


def align(references: Any, images: Any, *, group: str = "so2", size: int | None = None) -> Alignment:
    """The rotation that best lays each image on its reference, by FFT and refined below the grid step.

    Each argument is one `(L, L)` image or `n` of them. The fields are `(n,)`, or scalars for one pair.
    """
    settings = Settings(group=group, plain=True, size=size)
    fixed, moving = _stack(references, settings), _stack(images, settings)
    if fixed.box_px[0] != moving.box_px[0] or (
        len(fixed) != len(moving) and 1 not in (len(fixed), len(moving))
    ):
        raise InputError(
            f"{len(fixed)} references of {fixed.box_px[0]} px do not pair with {len(moving)} images of "
            f"{moving.box_px[0]} px. Give one reference, or one for each image, of the same size."
        )
    model = PlainModel.fit(fixed, ImageSpace(fixed, settings).frame, centred=True)
    a, b = np.broadcast_arrays(model.code(fixed).coefficients, model.code(moving).coefficients)
    sides = [b, b.conj()] if group == "o2" else [b]
    angles, correlations = np.stack([best_rotations(a, side, model.frequencies) for side in sides], axis=1)
    side, pairs = correlations.argmax(axis=0), np.arange(len(a))
    norms = (np.abs(a.astype(complex)) ** 2 + np.abs(b.astype(complex)) ** 2).sum(axis=1)
    distances = np.maximum(norms - 2 * correlations[side, pairs], 0) * model.scale**2
    fields = np.degrees(angles[side, pairs]) % 360, side == 1, distances
    return Alignment(*(field[0] if _is_one(references) and _is_one(images) else field for field in fields))


def bispectrum(images: Any, *, size: int | None = None, max_frequency: int | None = None) -> np.ndarray:
    """`(n, features)` complex rotation invariants, or `(features,)` for one image. A mirror conjugates them.

    A 64 px image has 19 million, so crop to a small `size` or give a `max_frequency` (angular).
    Their squared distances are those of `distance_matrix(kernel="bispectrum")`, which stores none.
    """
    check_whole("max_frequency", max_frequency, 0)
    settings = Settings(plain=True, size=size)
    stack = _stack(images, settings)
    model = PlainModel.fit(stack, ImageSpace(stack, settings).frame, centred=False)
    kept = model.frequencies <= (np.inf if max_frequency is None else max_frequency)
    features = bispectrum_features(model.code(stack).coefficients[:, kept], model.frequencies[kept])
    features *= model.scale**3
    return features[0] if _is_one(images) else features


def _is_one(images: Any) -> bool:
    return getattr(images, "ndim", None) == 2


def _stack(images: Any, settings: Settings) -> Stack:
    stack = as_items(images[None] if _is_one(images) else images, settings)
    if not isinstance(stack, Stack):
        raise InputError(f"Expected square images of 8 px or more, not an array of the shape {stack.shape}.")
    return stack
