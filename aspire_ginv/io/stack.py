"""What the image code needs of any particle stack, wherever it is stored."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True)
class Ctf:
    """Each particle's contrast transfer function, in RELION's convention. Every field is `(n,)`.

    `power` says what the stored image holds: 1 for signal x CTF, 2 for signal x CTF² (premultiplied),
    0 for no CTF (corrected already, or none recorded). `flipped` marks power 1 images that hold
    signal x |CTF|.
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

    def take(self, indices: np.ndarray | slice) -> Ctf:
        return Ctf(*(getattr(self, field.name)[indices] for field in fields(self)))


class Stack(ABC):
    """Square images, read on demand, and what is known about each.

    Attributes:
        name: what to call the stack in a message, usually its file.
        box_px: `(n,)` side of each image.
        pixel_angstrom: `(n,)` pixel size, or None if unknown. Never None beside a `ctf`.
        ctf: each image's CTF, or None.
        origins_px: `(n, 2)` recorded (x, y) origins in each image's own pixels, or None.
            Moving an image by +origin centres it.
    """

    name: str
    box_px: np.ndarray
    pixel_angstrom: np.ndarray | None = None
    ctf: Ctf | None = None
    origins_px: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.box_px)

    @abstractmethod
    def read(self, indices: np.ndarray) -> np.ndarray:
        """`(len(indices), box, box)` finite float32 images, which must share one box. Thread-safe.

        Raises InputError, naming the image, if a pixel is NaN or infinite.
        """

    @abstractmethod
    def take(self, indices: np.ndarray) -> Stack:
        """These images alone: small enough to pickle and send to a worker in another folder."""
