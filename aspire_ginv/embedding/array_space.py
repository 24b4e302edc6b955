"""Point sets, and arrays under a group or feature map of the user's own."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.inputs.stack import Stack
from ..settings import Settings
from .graph.euclidean import EuclideanMetric
from .graph.metric import Metric
from .space import Space, leave_out


def group_dimension(group: Any) -> int | None:
    match = re.fullmatch(r"s?o([1-9]\d*)", group) if isinstance(group, str) else None
    return int(match[1]) if match else None


class ArraySpace(Space):
    """Point sets, or any array under the user's own group or feature map."""

    def __init__(self, items: np.ndarray, settings: Settings) -> None:
        from .points.group import Group

        self.settings, self.group, self._shape = settings, settings.group, items.shape[1:]
        self.item_bytes = 24 * int(np.prod(self._shape))
        leave_out(
            settings,
            ("size", "max_shift", "diameter", "symmetry"),
            "point sets, or to a group or feature map of your own",
        )
        if callable(settings.kernel):
            leave_out(settings, ("group", "quadrature"), "a feature map, which is invariant by itself")
        elif isinstance(self.group, Group):
            leave_out(settings, ("quadrature",), "a Group, which is its own quadrature")
            if settings.kernel not in ("min", "integral", "euclidean"):
                raise InputError(
                    f"With a Group, the kernel is min, integral or euclidean, not {settings.kernel}."
                )
        else:
            d = items.shape[-1]
            self.group = self.group or f"so{d}"
            if group_dimension(self.group) != d:
                raise InputError(
                    f"The group {self.group!r:.80} does not fit items of the shape {self._shape}. "
                    f"For point sets in {d} dimensions use so{d} or o{d}; for other data, a Group."
                )

    def measure(self, items: Any) -> Metric:
        # Imported here, so that a run on images does not wait for them.
        from .points.arrays import finite_items
        from .points.group import Group
        from .points.metrics import point_metric
        from .points.orbits import group_metric

        kernel = self.settings.kernel
        if isinstance(items, Stack) or items.shape[1:] != self._shape:
            raise InputError(
                f"The embedding was fitted on items of the shape {self._shape}. Give more of those."
            )
        if callable(kernel):
            features = np.asarray(kernel(items))
            if features.shape[:1] != items.shape[:1]:
                raise InputError(
                    f"The feature map must give a row for each of {len(items)} items, not {features.shape}."
                )
            features = features.reshape(len(items), -1)
            return EuclideanMetric(
                finite_items(
                    np.hstack([features.real, features.imag]) if np.iscomplexobj(features) else features
                )
            )
        if not isinstance(self.group, Group):
            return point_metric(
                items, kernel=kernel, mirrors=self.group[0] == "o", quadrature=self.settings.quadrature
            )
        if kernel == "euclidean":
            return EuclideanMetric(finite_items(items).reshape(len(items), -1))
        return group_metric(items, self.group)
