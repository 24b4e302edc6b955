"""The lengths that a user or a job gives, checked, and in the frame's pixels."""

from __future__ import annotations

import math

from ..errors import InputError
from ..io.inputs.stack import Stack
from ..settings import Settings
from .frame import Frame

# Of the box. A particle that fills half of it would leave it by a longer shift than the second.
_DEFAULT_REACH, _LONGEST_REACH = 0.1, 0.25
_NARROWEST_MASK_PX = 4  # a narrower one is a diameter in the wrong unit


def shift_reach_px(stack: Stack, settings: Settings, frame: Frame) -> float:
    """The largest offset that is searched, along each axis."""
    if settings.max_shift is None:
        return 0 if settings.plain else _DEFAULT_REACH * frame.size_px
    longest_px = _LONGEST_REACH * frame.size_px
    if settings.max_shift / frame.zoom > longest_px + 1e-6:
        raise InputError(
            f"max_shift (--max-shift) is {settings.max_shift:g} px, over a quarter of the box of "
            f"{stack.name}. Give {longest_px * frame.zoom:g} or less."
        )
    return settings.max_shift / frame.zoom


def given_diameter_px(stack: Stack, settings: Settings, frame: Frame) -> float | None:
    """The user's, or else the job's if it makes a mask in this box."""
    if settings.diameter is None:
        job_px = (stack.diameter_angstrom or 0) / frame.pixel
        fits = stack.pixel_angstrom is not None and _NARROWEST_MASK_PX <= job_px < frame.size_px
        return job_px if fits else None
    if stack.pixel_angstrom is None:
        raise InputError(
            f"diameter (--diameter) is in Å, and {stack.name} records no pixel size. Give that too "
            "(--pixel-size), or leave the diameter to be found."
        )
    if settings.diameter < _NARROWEST_MASK_PX * frame.pixel:
        raise InputError(
            f"diameter (--diameter) is {settings.diameter:g} Å, next to nothing in the "
            f"{frame.size_px * frame.pixel:g} Å box of {stack.name}. Give it in Å, and "
            f"{math.ceil(_NARROWEST_MASK_PX * frame.pixel):g} or more."
        )
    return settings.diameter / frame.pixel
