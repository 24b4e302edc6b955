"""Rigid bodies from Python."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import EmbeddingWarning
from ..heterogeneity.result import MotionResult
from ..settings import check_whole
from ..workflows.bodies import bodies_to_folder
from ..workflows.opening import RunOptions
from .running import running

Mask = str | os.PathLike[str] | np.ndarray


def find_bodies(
    folder: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    mask: Mask | Sequence[Mask] | None = None,
    size: int | None = None,
    datadir: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> list[dict[str, object]]:
    """`aspire-ginv bodies`: write the rigid bodies of `folder`, a result of `embed --motion`.

    Args:
        mask: a part as a file or a cubic array, or a list of them, in place of the parts that would be found.
        size: Fourier-crop the maps to this box, in place of the particles' own.
        n_jobs: threads; None or -1 takes the job's CPUs.

    Returns:
        The rows of bodies.csv, with None in its empty cells. A change that is no rigid move is named in an
        `EmbeddingWarning`.
    """
    check_whole("size", size, 16)
    given = [] if mask is None else list(mask) if isinstance(mask, list | tuple) else [mask]
    masks = [one if isinstance(one, str | os.PathLike) else np.asarray(one) for one in given]
    with running(n_jobs, verbose):
        result = MotionResult(Path(folder), None if datadir is None else Path(datadir))
        made = bodies_to_folder(
            result, Path(output), RunOptions(scheduler, overwrite, size and int(size)), masks
        )
    for message in made.warnings:
        warnings.warn(message, EmbeddingWarning, stacklevel=2)
    return [row._asdict() for row in made.bodies]
