"""Particle images, up to an in-plane rotation."""

from __future__ import annotations

import copy
from contextlib import nullcontext
from typing import Any

import numpy as np

from ..errors import InputError
from ..images.frame import Frame, choose_frame, input_pixels, read_cropped
from ..images.lengths import given_diameter_px, shift_reach_px
from ..images.masking import particle_mask
from ..io.inputs.stack import Stack
from ..runtime.checkpoints import Checkpoints
from ..runtime.progress import stage
from ..settings import SMALLEST_SIZE_PX, Settings
from .graph.euclidean import EuclideanMetric
from .graph.metric import Metric
from .images.model import Coded, DenoisingModel, ImageModel, PlainModel
from .images.pca import MOST_COMPONENTS
from .kernels.bispectrum import BispectrumMetric
from .kernels.minimum import RotationMetric
from .kernels.steerable import as_real
from .space import Space, leave_out
from .warm_up import compiling_the_search

_WIDE_CONTRAST = 0.2  # deviation over mean: the molecule's own views and states differ by less
_FAINT_OUTSIDE = 0.3  # of the signal's length: less is the particle's own fringe

CONTRAST, OUTSIDE = "contrast", "what lies outside the particle"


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
        leave_out(settings, ("quadrature",), "images")
        self.frame = choose_frame(stack, settings.size)
        self._in_angstrom = stack.pixel_angstrom is not None
        size = self.frame.size_px
        if size < SMALLEST_SIZE_PX:
            raise InputError(
                f"The images of {stack.name} share a field only {size} px across, and {SMALLEST_SIZE_PX} is "
                "the least. Check their pixel sizes, or extract the particles in larger boxes."
            )
        self.reach_px = shift_reach_px(stack, settings, self.frame)
        self._diameter_px = given_diameter_px(stack, settings, self.frame)
        self.item_bytes = 8 * size**2 if settings.plain else 8 * MOST_COMPONENTS

    def fit(self, items: Stack, checkpoints: Checkpoints) -> tuple[Metric, np.ndarray | None]:
        settings = self.settings
        if settings.plain:
            with stage("coefficients"):
                self.model = PlainModel.fit(items, self.frame, centred=settings.kernel != "bispectrum")
                self.coded = self.model.code(items, checkpoints)
        else:
            with compiling_the_search() if settings.kernel in ("min", "integral") else nullcontext():
                self.model, self.coded = DenoisingModel.fit(
                    items, self.frame, self.reach_px, settings.seed, checkpoints, self._diameter_px
                )
        self.rotations = RotationMetric(self.coded.coefficients, self.model.frequencies, self.group == "o2")
        # Where each particle lies in its stored image, in the commonest input pixels.
        self._positions_px = self.coded.offsets_px * self.frame.zoom
        if items.origins_px is not None and not settings.plain:
            self._positions_px -= items.origins_px * input_pixels(items)[:, None] / self.frame.input_pixel
        statistics = None if settings.plain else self.coded.statistics
        return self._metric(items, self.frame, self.coded.coefficients), statistics

    def repeat(self, places: np.ndarray) -> None:
        """After `fit`: renumber the images, so that row `i` is the fitted image `places[i]`."""
        self.coded = Coded(*(values[places] for values in self.coded))
        self.rotations, self._positions_px = self.rotations.take(places), self._positions_px[places]

    @property
    def mean_image(self) -> np.ndarray | None:
        """After `fit`: the `(size, size)` mean of the centred particles, unmasked. None with `plain`."""
        return self.model.mean_image if isinstance(self.model, DenoisingModel) else None

    @property
    def mask(self) -> np.ndarray | None:
        """After `fit`: the `(size, size)` soft mask. None where the whole box is kept."""
        diameter_px = self.model.diameter_px if isinstance(self.model, DenoisingModel) else None
        return None if diameter_px is None else particle_mask(self.frame.size_px, diameter_px / 2)

    def nuisances(self) -> dict[str, np.ndarray]:
        """After `fit`: for `confounds`, whatever varies between the images enough to mislead."""
        found = {}
        if isinstance(self.model, DenoisingModel):
            inside, outside = self.coded.nuisances[:, 0], self.coded.nuisances[:, 1:]
            if inside.std() > _WIDE_CONTRAST * inside.mean():
                found[CONTRAST] = inside
            if self.model.outline.crowded or outside[:, 0].mean() > _FAINT_OUTSIDE * inside.mean():
                found[OUTSIDE] = outside
        return found

    def settings_used(self) -> dict[str, Any]:
        used: dict[str, Any] = {"size": self.frame.size_px, "max_shift": self.reach_px * self.frame.zoom}
        if isinstance(model := self.model, DenoisingModel):
            used["pca_components"] = len(model.frequencies)
            used["shift_spread"] = model.centring.spread_px * self.frame.zoom if model.centring else 0.0
            width = 2 * model.outline.mask_px * self.frame.pixel
            used["diameter"] = round(width, 3) if self._in_angstrom else None
            used["diameter_px"] = round(width / self.frame.input_pixel, 3)
        return used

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
