"""What the image code needs of any particle stack, wherever it is stored."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ...errors import InputError
from .symmetry import symmetry_name


def electron_wavelength(voltage_kv: np.ndarray) -> np.ndarray:
    """In Å, relativistic, with RELION's constants."""
    volts = 1e3 * voltage_kv.astype(float)
    return 12.2643247 / np.sqrt(volts * (1 + 0.978466e-6 * volts))


@dataclass(frozen=True)
class Ctf:
    """Each particle's contrast transfer function, in RELION's convention. Fields are `(n,)`.

    `power` says what the stored image holds: 1 for signal x CTF, 2 for signal x CTF² (premultiplied),
    0 for no CTF (corrected already, or none recorded). `flipped` marks power 1 images that hold
    signal x |CTF|.

    The last four are None where no particle has them. With the `(n, 2, 2)` `magnification` M, an image's
    frequency k is the specimen's Mk. The `(n, terms)` Zernike coefficients are in RELION's order, in
    radians at frequencies in 1/Å, and the odd ones include the beam tilt.
    """

    defocus_u_angstrom: np.ndarray
    defocus_v_angstrom: np.ndarray
    defocus_angle_rad: np.ndarray
    voltage_kv: np.ndarray
    spherical_aberration_mm: np.ndarray
    amplitude_contrast: np.ndarray
    phase_shift_rad: np.ndarray
    b_factor_angstrom2: np.ndarray
    power: np.ndarray
    flipped: np.ndarray
    scale: np.ndarray | None = None
    magnification: np.ndarray | None = None
    odd_zernike: np.ndarray | None = None
    even_zernike: np.ndarray | None = None

    @property
    def wavelength_angstrom(self) -> np.ndarray:
        return electron_wavelength(self.voltage_kv)

    @property
    def needs_flipping(self) -> np.ndarray:
        """`(n,)` true where the image holds signal x CTF, with the CTF's signs."""
        return (self.power == 1) & ~self.flipped

    def take(self, indices: np.ndarray | slice) -> Ctf:
        return replace(
            self, **{name: values[indices] for name, values in vars(self).items() if values is not None}
        )


class SmallCopies(Protocol):
    """Fourier crops that are kept once made. `frame` is the `images.frame.Frame` of those of every row."""

    frame: Any

    def read(self, stack: Stack, indices: np.ndarray, frame: Any) -> np.ndarray: ...


class Stack(ABC):
    """Square images, read on demand, and what is known about each.

    Attributes:
        name: what to call the stack in a message, usually its file.
        box_px: `(n,)` side of each image.
        pixel_angstrom: `(n,)` pixel size, or None if unknown. Never None beside a `ctf`.
        ctf: each image's CTF, or None.
        origins_px: `(n, 2)` recorded (x, y) origins in each image's own pixels, or None.
            Moving an image by +origin centres it.
        signs: `(n,)` float32 1 or -1, the factors that give all images one contrast, or None.
        symmetry: the point group that the particles' job names, or None.
        diameter_angstrom: the particle's diameter that their job names, or None.
        small_copies: set for a time by `embedding.small_copies`, or None.
    """

    name: str
    box_px: np.ndarray
    pixel_angstrom: np.ndarray | None = None
    ctf: Ctf | None = None
    origins_px: np.ndarray | None = None
    signs: np.ndarray | None = None
    symmetry: str | None = None
    diameter_angstrom: float | None = None
    small_copies: SmallCopies | None = None

    def __len__(self) -> int:
        return len(self.box_px)

    def symmetry_given(self, name: str | None) -> str | None:
        """For `point_group`: the user's name, as the poses' program means it, or else the job's."""
        return symmetry_name(name) if name else self.symmetry

    @abstractmethod
    def read(self, indices: np.ndarray) -> np.ndarray:
        """`(len(indices), box, box)` finite float32 images, which must share one box. Thread-safe.

        Raises InputError, naming the image, if a pixel is NaN or infinite.
        """

    def read_signed(self, indices: np.ndarray) -> np.ndarray:
        """As `read`, which gives the stored pixels, but with `signs` applied."""
        images = self.read(indices)
        if self.signs is not None:
            images *= self.signs[indices, None, None]
        return images

    def read_coarse(self, indices: np.ndarray, least_px: int) -> np.ndarray:
        """As `read`, for a use that needs neither the sign nor more than `least_px` across the image."""
        copies = self.small_copies
        if copies is None or copies.frame.size_px < least_px:
            return self.read(indices)
        return copies.read(self, indices, copies.frame)

    def expect(self, indices: np.ndarray) -> None:  # noqa: B027
        """A hint that these images will soon be read. It returns at once."""

    def image_ids(self) -> np.ndarray:
        """`(n,)` integers that are equal where rows name one stored image, as after symmetry expansion."""
        return np.arange(len(self))

    @abstractmethod
    def take(self, indices: np.ndarray) -> Stack:
        """These images alone: small enough to pickle and send to a worker in another folder."""

    def _known_about(self, indices: np.ndarray) -> tuple[np.ndarray | None, Ctf | None, np.ndarray | None]:
        """The pixel sizes, CTFs and origins of these images."""
        return (
            None if self.pixel_angstrom is None else self.pixel_angstrom[indices],
            None if self.ctf is None else self.ctf.take(indices),
            None if self.origins_px is None else self.origins_px[indices],
        )


class ArrayStack(Stack):
    """Images held in an `(n, box, box)` array, which is neither copied nor changed."""

    def __init__(
        self,
        images: np.ndarray,
        name: str = "the image array",
        pixel_angstrom: float | np.ndarray | None = None,
        ctf: Ctf | None = None,
        origins_px: np.ndarray | None = None,
    ) -> None:
        self._images = np.asarray(images)
        check_images(name, self._images.shape, self._images.dtype)
        n, box_px, _ = self._images.shape
        self.name, self.ctf = name, ctf
        self.box_px = np.full(n, box_px)
        self._numbers = np.arange(n)
        if pixel_angstrom is not None:
            sizes = np.asarray(pixel_angstrom, float)
            if sizes.shape not in ((), (n,)) or not (np.isfinite(sizes) & (sizes > 0)).all():
                raise InputError(f"{name}: give one positive pixel size, or one for each of the {n} images.")
            self.pixel_angstrom = np.full(n, sizes)
        if ctf is not None and (pixel_angstrom is None or len(ctf.power) != n):
            raise InputError(f"{name}: give a pixel size and one CTF for each of the {n} images, or no CTF.")
        if origins_px is not None:
            self.origins_px = np.asarray(origins_px, float)
            if self.origins_px.shape != (n, 2) or not np.isfinite(self.origins_px).all():
                raise InputError(f"{name}: the origins must be finite and of shape ({n}, 2).")

    def read(self, indices: np.ndarray) -> np.ndarray:
        indices = np.asarray(indices, np.intp)
        with np.errstate(over="ignore", invalid="ignore"):
            images = np.ascontiguousarray(self._images[indices], np.float32)
        check_finite(images, lambda i: f"{self.name}: image {self._numbers[indices[i]]} (counting from 0)")
        return images

    def take(self, indices: np.ndarray) -> ArrayStack:
        part = ArrayStack(self._images[indices], self.name, *self._known_about(indices))
        part._numbers = self._numbers[indices]
        return part


def check_images(name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse anything but one or more square, real images."""
    if dtype.kind not in "biuf":
        raise InputError(f"{name} holds values of type {dtype}. Give images with real-valued pixels.")
    if len(shape) != 3:
        raise InputError(f"{name} has shape {shape}. Give a stack of images, of shape (n, box, box).")
    if min(shape) < 1:
        raise InputError(f"{name} holds no images: its shape is {shape}. Give a stack with particles in it.")
    if shape[1] != shape[2]:
        raise InputError(
            f"{name} holds images of {shape[2]} x {shape[1]} px, which are not square. "
            "Extract the particles in square boxes."
        )


def check_finite(images: np.ndarray, describe: Callable[[int], str]) -> None:
    """Refuse NaN and infinity in `(n, box, box)` images. `describe(i)` names the i-th of them."""
    finite = np.isfinite(images).all(axis=(1, 2))
    if not finite.all():
        raise InputError(
            f"{describe(int(finite.argmin()))} has NaN or infinite pixels. "
            "Remove that particle, or extract it again."
        )
