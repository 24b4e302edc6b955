"""The same particles at a finer resolution than that of a window's frame."""

from __future__ import annotations

from ..images.frame import choose_frame
from ..io.inputs.stack import Stack
from .window import Window


def finer_window(window: Window, stack: Stack, cycles: int) -> tuple[Window, float]:
    """Out to `cycles`, if the images hold them. With it, its frame's pixels for each of the given one's."""
    cycles = max(cycles, window.lattice.radius)
    frame = choose_frame(stack, 8 * int((2 * cycles + 2) * window.frame.size_px / window.field_px / 8 + 1))
    zoom = window.frame.pixel / frame.pixel
    background = window.background._replace(radius_px=window.background.radius_px * zoom)
    return Window.tight(frame._replace(stretch=window.frame.stretch), background, cycles), zoom
