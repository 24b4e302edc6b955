"""Finished work, kept on disk so that a killed run can go on."""

from __future__ import annotations

import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .background import Later, at_once
from .records import Arrays, as_arrays, from_arrays
from .retry import may_pass, with_retries

T = TypeVar("T")


@dataclass(frozen=True)
class Checkpoints:
    """Named sets of arrays in a folder that belongs to one input and one set of settings.

    Without a folder, nothing is kept.
    """

    folder: Path | None = None
    prefix: str = ""
    later: Later = at_once  # for whoever saves what will not change again

    def within(self, name: str) -> Checkpoints:
        return replace(self, prefix=f"{self.prefix}{name}-")

    def load(self, name: str) -> Arrays | None:
        """The saved arrays, or None if they are absent or damaged."""
        if self.folder is None:
            return None
        path = self.folder / f"{self.prefix}{name}.npz"
        try:
            return with_retries(lambda: _read_arrays(path))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, name: str, arrays: Arrays) -> None:
        if self.folder is not None:
            path = self.folder / f"{self.prefix}{name}.npz"
            with_retries(lambda: _write_arrays(path, arrays), _may_come_back)

    def remember(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """Load `name`, or compute and save it. Either way the arrays are the same, to their layout.

        BLAS rounds by the order of an array in memory. So a run equals a resumed one only if it goes on
        from what this returns, and not from the objects that `compute` made it of.
        """
        arrays = self.load(name)
        if arrays is None:
            arrays = {key: np.asarray(value, order="C") for key, value in compute().items()}
            self.save(name, arrays)
        return arrays

    def remember_record(self, name: str, kind: type[T], compute: Callable[[], T]) -> T:
        """`remember`, for a record as in `records`."""
        return from_arrays(kind, self.remember(name, lambda: as_arrays(compute())))

    def remember_array(self, name: str, compute: Callable[[], ArrayLike]) -> np.ndarray:
        return self.remember(name, lambda: {"array": np.asarray(compute())})["array"]


def _read_arrays(path: Path) -> Arrays:
    with np.load(path) as saved:
        return dict(saved)


def _write_arrays(path: Path, arrays: Arrays) -> None:
    partial = path.with_suffix(".partial.npz")
    np.savez(partial, **arrays)  # type: ignore[arg-type]
    partial.replace(path)


def _may_come_back(error: BaseException) -> bool:
    return may_pass(error) or isinstance(error, FileNotFoundError)  # the run made the folder itself
