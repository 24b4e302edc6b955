"""Which small copies `embed --motion` keeps, so that it reads each large image once."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext

import numpy as np

from ..images.copies import first_rows
from ..images.frame import choose_frame
from ..images.rings import choose_ring_sample
from ..images.small_copies import keeping_small_copies
from ..io.inputs.file_stack import FileStack
from ..io.inputs.stack import Stack
from ..settings import Settings


def reading_once(items: Stack | np.ndarray, settings: Settings) -> AbstractContextManager[None]:
    """Every image at `--size`, and at a finer pixel those whose Thon rings are checked."""
    if not (settings.motion and isinstance(items, FileStack)):
        return nullcontext()
    checked = choose_ring_sample(items, first_rows(items.image_ids())[0])
    return keeping_small_copies(items, choose_frame(items, settings.size), checked)
