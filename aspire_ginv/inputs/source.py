"""An ASPIRE `ImageSource` as a stack."""

from __future__ import annotations

import sys
import threading
from typing import Any

import numpy as np

from .stack import ArrayStack, Stack, check_finite

_lock = threading.Lock()  # a source's pipeline is not made for threads


def is_source(data: Any) -> bool:
    """Without importing ASPIRE: whoever holds a source has done that."""
    module = sys.modules.get("aspire.source.image")
    return module is not None and isinstance(data, module.ImageSource)


class SourceStack(Stack):
    """The images as the source gives them. As in ASPIRE's own steps, CTF correction is the source's job."""

    def __init__(self, source: Any) -> None:
        self._source = source
        self.name = f"the {type(source).__name__}"
        self.box_px = np.full(source.n, source.L)

    def read(self, indices: np.ndarray) -> np.ndarray:
        with _lock:
            images = np.array(self._source.images[np.asarray(indices)].asnumpy(), np.float32)
        check_finite(images, lambda i: f"{self.name}: image {indices[i]} (counting from 0)")
        return images

    def take(self, indices: np.ndarray) -> ArrayStack:
        return ArrayStack(self.read(indices), self.name)
