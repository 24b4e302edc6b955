"""Displacement fields and a straightened map from Python."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

from ..errors import EmbeddingWarning
from ..heterogeneity.result import MotionResult
from ..settings import check_whole
from ..workflows.flex import flex_to_folder
from ..workflows.opening import RunOptions
from .running import running


def find_flex(
    folder: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    size: int | None = None,
    datadir: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> dict[str, object]:
    """`aspire-ginv flex`: find how the molecule in `folder` bends, and write its straightened map.

    Args:
        folder: a result of `embed --motion`.
        size: Fourier-crop the maps to this box, in place of the particles' own.
        n_jobs: threads; None or -1 takes the job's CPUs.

    Returns:
        What flex.json holds, such as each field's `rms_angstrom`; and `maps`, as `make_maps` returns them.
    """
    check_whole("size", size, 16)
    with running(n_jobs, verbose):
        result = MotionResult(Path(folder), None if datadir is None else Path(datadir))
        made = flex_to_folder(result, Path(output), RunOptions(scheduler, overwrite, size and int(size)))
    for message in made.maps.warnings:
        warnings.warn(message, EmbeddingWarning, stacklevel=2)
    return made.summary._asdict() | {"maps": [row._asdict() for row in made.maps.maps]}
