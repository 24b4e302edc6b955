"""Whether part of the signal may have been subtracted from the images."""

from __future__ import annotations

from .micrographs import recorded_columns
from .particles import Particles
from .stack import Stack


def is_subtracted(stack: Stack) -> bool:
    """RELION names each image's original. Other programs leave no mark, but for the names of the stacks."""
    names = stack.table.stack_names if isinstance(stack, Particles) else []
    return "rlnImageOriginalName" in recorded_columns(stack) or any(
        "subtracted" in name.replace("\\", "/").rpartition("/")[2].lower().replace("unsubtracted", "")
        for name in names
    )
