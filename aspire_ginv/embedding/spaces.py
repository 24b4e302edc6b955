"""Decide what kind of data was given, and turn it into a metric for the graph."""

from __future__ import annotations

import copy
import re
import sys
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..errors import InputError
from ..graph.euclidean import EuclideanMetric
from ..graph.metric import Metric
from ..images.frame import Frame, choose_frame, input_pixels, read_cropped
from ..images.model import Coded, DenoisingModel, ImageModel, PlainModel
from ..images.pca import MOST_COMPONENTS
from ..inputs.source import SourceStack, is_source
from ..inputs.stack import ArrayStack, Stack
from ..kernels.minimum import BispectrumMetric, RotationMetric
from ..kernels.steerable import as_real
from ..runtime.checkpoints import Checkpoints
from ..runtime.progress import stage
from ..settings import SMALLEST_SIZE_PX, Settings

_DEFAULT_REACH = 0.1  # of the box
_LONGEST_REACH = 0.25


def as_items(data: Any, settings: Settings) -> Stack | np.ndarray:
    """A stack if `data` is images under a built-in kernel, and otherwise an array."""
    if is_source(data):
        data = SourceStack(data)
    own = callable(settings.kernel) or not isinstance(settings.group, str | None)
    if isinstance(data, Stack):
        return data.read(np.arange(len(data))) if own else data
    if "aspire.image" in sys.modules and isinstance(data, sys.modules["aspire.image"].Image):
        data = data.asnumpy()
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InputError("The items differ in shape. Give one array, with an item in each row.") from error
    if array.ndim == 0:
        raise InputError(f"Expected an array, an ImageSource or read_particles(path), not {data!r:.80}.")
    points = array.ndim == 3 and (
        array.shape[2] < SMALLEST_SIZE_PX or _dimension(settings.group) == array.shape[2]
    )
    return array if own or points else ArrayStack(array)


def _dimension(group: Any) -> int | None:
    match = re.fullmatch(r"s?o([1-9]\d*)", group) if isinstance(group, str) else None
    return int(match[1]) if match else None


def _leave_out(settings: Settings, names: tuple[str, ...], kind: str) -> None:
    for name in names:
        if getattr(settings, name):
            raise InputError(f"{name} does not apply to {kind}. Leave it out.")


class Space(ABC):
    """A kind of data under a group. The constructor checks the settings, and does no long work."""

    group: Any
    item_bytes: int  # held for each item while the graph is made

    @abstractmethod
    def measure(self, items: Any) -> Metric:
        """The metric on more items, after `fit`."""

    def fit(self, items: Any, checkpoints: Checkpoints) -> tuple[Metric, np.ndarray | None]:
        """The metric on the items, and any `(n, t)` traits that mark outliers."""
        return self.measure(items), None

    def align(
        self, metric: Any, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What lays item `columns[i]` on item `rows[i]`: `(e,)` degrees and mirror flags, `(e, 2)` px."""
        count = len(rows)
        turns = (
            metric.alignment(rows, columns)
            if hasattr(metric, "alignment")
            else (np.zeros(count), np.zeros(count, bool))
        )
        return turns[0], turns[1], np.zeros((count, 2))


def space_for(items: Stack | np.ndarray, settings: Settings) -> Space:
    return ImageSpace(items, settings) if isinstance(items, Stack) else ArraySpace(items, settings)


class ImageSpace(Space):
    model: ImageModel
    coded: Coded
    rotations: RotationMetric  # on the fitted images, whatever the kernel

    def __init__(self, stack: Stack, settings: Settings) -> None:
        self.settings, self.group = settings, settings.group or "so2"
        if self.group not in ("so2", "o2"):
            raise InputError(f"{stack.name} holds images, whose group is so2 or o2, not {self.group}.")
        if settings.kernel == "gram":
            raise InputError(
                f"{stack.name} holds images, and the gram kernel is for point sets. Use bispectrum."
            )
        _leave_out(settings, ("quadrature",), "images")
        self.frame = choose_frame(stack, settings.size)
        self._in_angstrom = stack.pixel_angstrom is not None
        size, zoom = self.frame.size_px, self.frame.zoom
        if size < SMALLEST_SIZE_PX:
            raise InputError(
                f"The images of {stack.name} share a field only {size} px across, and {SMALLEST_SIZE_PX} is "
                "the least. Check their pixel sizes, or extract the particles in larger boxes."
            )
        reach = 0 if settings.plain else _DEFAULT_REACH * size
        self.reach_px = reach if settings.max_shift is None else settings.max_shift / zoom
        if self.reach_px > _LONGEST_REACH * size + 1e-6:
            raise InputError(
                f"max_shift (--max-shift) is {settings.max_shift:g} px, over a quarter of the box of "
                f"{stack.name}. Give {_LONGEST_REACH * size * zoom:g} or less."
            )
        self.item_bytes = 8 * size**2 if settings.plain else 8 * MOST_COMPONENTS

    def fit(self, items: Stack, checkpoints: Checkpoints) -> tuple[Metric, np.ndarray | None]:
        settings = self.settings
        if settings.plain:
            with stage("coefficients"):
                self.model = PlainModel.fit(items, self.frame, centred=settings.kernel != "bispectrum")
                self.coded = self.model.code(items, checkpoints)
        else:
            self.model, self.coded = DenoisingModel.fit(
                items, self.frame, self.reach_px, settings.seed, checkpoints
            )
        self.rotations = RotationMetric(self.coded.coefficients, self.model.frequencies, self.group == "o2")
        # Where each particle lies in its stored image, in the commonest input pixels.
        self._positions_px = self.coded.offsets_px * self.frame.zoom
        if items.origins_px is not None and not settings.plain:
            self._positions_px -= items.origins_px * input_pixels(items)[:, None] / self.frame.input_pixel
        traits = None if settings.plain else self.coded.traits
        return self._metric(items, self.frame, self.coded.coefficients), traits

    def measure(self, items: Any) -> Metric:
        if not isinstance(items, Stack):
            raise InputError(
                f"The embedding was fitted on images, and these items have the shape {items.shape}."
            )
        frame, own = self.frame, choose_frame(items, self.frame.size_px)
        in_angstrom = self._in_angstrom and items.pixel_angstrom is not None
        ratio = own.pixel / frame.pixel if in_angstrom else own.zoom / frame.zoom
        if own.size_px != frame.size_px or abs(ratio - 1) > 0.01:
            raise InputError(
                f"The images of {items.name} do not cover the same field as those that were fitted, "
                f"{frame.size_px * frame.zoom:.0f} px. Give images of the same box and pixel size."
            )
        model = copy.copy(self.model)
        model.frame = own
        return self._metric(items, own, model.code(items).coefficients)

    def _metric(self, stack: Stack, frame: Frame, coefficients: np.ndarray) -> Metric:
        kernel, model = self.settings.kernel, self.model
        if kernel != "euclidean":
            kind = BispectrumMetric if kernel == "bispectrum" else RotationMetric
            return kind(coefficients, model.frequencies, self.group == "o2", model.scale)
        if not self.settings.plain:
            return EuclideanMetric(as_real(coefficients))
        pixels = read_cropped(stack, np.arange(len(stack)), frame) * np.float32(self.frame.zoom)
        return EuclideanMetric(pixels.reshape(len(stack), -1))

    def align(
        self, metric: Any, rows: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        angles_rad, mirrored = np.zeros(len(rows)), np.zeros(len(rows), bool)
        if self.settings.kernel != "euclidean":
            _, angles_rad, mirrored = self.rotations.correlate(self.rotations, rows, columns)
        here, there = (self._positions_px[ends] @ np.array([1, 1j]) for ends in (rows, columns))
        shifts = here - np.where(mirrored, there.conj(), there) * np.exp(1j * angles_rad)
        return np.degrees(angles_rad) % 360, mirrored, np.column_stack([shifts.real, shifts.imag])


class ArraySpace(Space):
    """Point sets, or any array under the user's own group or feature map."""

    def __init__(self, items: np.ndarray, settings: Settings) -> None:
        from ..points.group import Group

        self.settings, self.group, self._shape = settings, settings.group, items.shape[1:]
        self.item_bytes = 24 * int(np.prod(self._shape))
        _leave_out(settings, ("size", "max_shift"), "point sets, or to a group or feature map of your own")
        if callable(settings.kernel):
            _leave_out(settings, ("group", "quadrature"), "a feature map, which is invariant by itself")
        elif isinstance(self.group, Group):
            _leave_out(settings, ("quadrature",), "a Group, which is its own quadrature")
            if settings.kernel not in ("min", "integral", "euclidean"):
                raise InputError(
                    f"With a Group, the kernel is min, integral or euclidean, not {settings.kernel}."
                )
        else:
            d = items.shape[-1]
            self.group = self.group or f"so{d}"
            if _dimension(self.group) != d:
                raise InputError(
                    f"The group {self.group!r:.80} does not fit items of the shape {self._shape}. "
                    f"For point sets in {d} dimensions use so{d} or o{d}; for other data, a Group."
                )

    def measure(self, items: Any) -> Metric:
        # Imported here, so that a run on images does not wait for them.
        from ..points.arrays import finite_items
        from ..points.group import Group
        from ..points.metrics import point_metric
        from ..points.orbits import group_metric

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
