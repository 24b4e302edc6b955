"""Decide what kind of data was given, and choose its space."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.inputs.source import PosedSource, SourceStack, is_source
from ..io.inputs.stack import ArrayStack, Stack
from ..settings import SMALLEST_SIZE_PX, Settings
from .array_space import ArraySpace, group_dimension
from .image_space import ImageSpace
from .space import Space


def as_items(data: Any, settings: Settings) -> Stack | np.ndarray:
    """A stack if `data` is images under a built-in kernel, and otherwise an array."""
    if is_source(data):
        data = PosedSource(data) if settings.motion else SourceStack(data)
    own = callable(settings.kernel) or not isinstance(settings.group, str | None)
    if isinstance(data, Stack):
        return data.read_signed(np.arange(len(data))) if own else data
    if "aspire.image" in sys.modules and isinstance(data, sys.modules["aspire.image"].Image):
        data = data.asnumpy()
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InputError("The items differ in shape. Give one array, with an item in each row.") from error
    if array.ndim == 0:
        raise InputError(f"Expected an array, an ImageSource or read_particles(path), not {data!r:.80}.")
    points = array.ndim == 3 and (
        array.shape[2] < SMALLEST_SIZE_PX or group_dimension(settings.group) == array.shape[2]
    )
    return array if own or points else ArrayStack(array)


def space_for(items: Stack | np.ndarray, settings: Settings) -> Space:
    return ImageSpace(items, settings) if isinstance(items, Stack) else ArraySpace(items, settings)
