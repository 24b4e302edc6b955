"""Finished work, kept on disk so that a killed run can go on."""

from __future__ import annotations

import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Checkpoints:
    """Named sets of arrays in a folder that belongs to one input and one set of settings.

    Without a folder, nothing is kept.
    """

    folder: Path | None = None
    prefix: str = ""

    def within(self, name: str) -> Checkpoints:
        return Checkpoints(self.folder, f"{self.prefix}{name}-")

    def load(self, name: str) -> Arrays | None:
        """The saved arrays, or None if they are absent or damaged."""
        if self.folder is None:
            return None
        try:
            with np.load(self.folder / f"{self.prefix}{name}.npz") as saved:
                return dict(saved)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, name: str, arrays: Arrays) -> None:
        if self.folder is not None:
            partial = self.folder / f"{self.prefix}{name}.partial.npz"
            np.savez(partial, **arrays)  # type: ignore[arg-type]
            partial.replace(self.folder / f"{self.prefix}{name}.npz")

    def remember(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """Load `name`, or compute and save it."""
        arrays = self.load(name)
        if arrays is None:
            arrays = compute()
            self.save(name, arrays)
        return arrays
