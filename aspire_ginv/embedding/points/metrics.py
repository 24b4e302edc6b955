"""Choose the metric for point sets."""

from __future__ import annotations

from numbers import Integral

import numpy as np

from ...errors import InputError
from ..graph.euclidean import EuclideanMetric
from ..graph.metric import Metric
from .arrays import finite_items
from .gram import GramMetric
from .procrustes import ProcrustesMetric, require_integrable

POINT_KERNELS = ("min", "integral", "gram", "euclidean")


def point_metric(points: np.ndarray, *, kernel: str, mirrors: bool, quadrature: int | None = None) -> Metric:
    """The metric of `kernel` on `(n, atoms, d)` point sets, each centred on the mean of its atoms.

    The group is O(d) with `mirrors` and SO(d) without, but the Gram matrix never tells mirror images
    apart. `quadrature` replaces the exact integral over SO(3) by that many super-Fibonacci rotations.
    """
    if kernel not in POINT_KERNELS:
        raise InputError(f"The kernel {kernel!r} is not for point sets. Use {', '.join(POINT_KERNELS)}.")
    points = finite_items(points)
    if points.ndim != 3:
        raise InputError(f"Point sets have the shape (sets, atoms, dimensions), not {points.shape}.")
    if quadrature is not None:
        if kernel != "integral" or points.shape[2] != 3:
            raise InputError("quadrature is for the integral kernel on points in 3 dimensions. Leave it out.")
        if not isinstance(quadrature, Integral) or quadrature < 1:
            raise InputError(f"quadrature must be a positive number of rotations, not {quadrature!r}.")
    if kernel == "integral":
        require_integrable(points.shape[2])
    centred = points - points.mean(axis=1, keepdims=True)
    if kernel == "euclidean":
        return EuclideanMetric(centred.reshape(len(centred), -1))
    if kernel == "gram":
        return GramMetric(centred)
    return ProcrustesMetric(centred, bool(mirrors), quadrature)
