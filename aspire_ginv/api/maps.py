"""Sharp maps from Python."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

from ..errors import EmbeddingWarning
from ..heterogeneity.result import MotionResult
from ..settings import check_whole
from ..workflows.maps import maps_to_folder
from ..workflows.opening import RunOptions
from .running import running


def make_maps(
    folder: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    where: str | None = None,
    size: int | None = None,
    datadir: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> list[dict[str, object]]:
    """`aspire-ginv maps`: write a sharp map of each state in `folder`, a result of `embed --motion`.

    Args:
        where: a condition, such as "position_1 > 1", for one map of those particles instead.
        size: Fourier-crop to this box, in place of the particles' own.
        n_jobs: threads; None or -1 takes the job's CPUs.

    Returns:
        For each map its `name`, `particles`, `resolution_angstrom`, `b_factor`, `fsc_threshold`, `symmetry`,
        `validated`, `at_limit`, `worst_direction_angstrom` and `best_direction_angstrom`. A state with too
        few particles is named in an `EmbeddingWarning`.
    """
    check_whole("size", size, 16)
    with running(n_jobs, verbose):
        result = MotionResult(Path(folder), None if datadir is None else Path(datadir))
        made = maps_to_folder(
            result, Path(output), RunOptions(scheduler, overwrite, size and int(size)), where
        )
    for message in made.warnings:
        warnings.warn(message, EmbeddingWarning, stacklevel=2)
    return [row._asdict() for row in made.maps]
