"""Sharp maps from Python."""

from __future__ import annotations

import os
import warnings
from numbers import Integral
from pathlib import Path

from ..commands.maps import maps_to_folder
from ..errors import EmbeddingWarning, InputError
from ..runtime.progress import reporting
from ..runtime.threads import thread_limit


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
        For each map its `name`, `particles`, `resolution_angstrom`, `b_factor`, `fsc_threshold` and
        `symmetry`. A state with too few particles is named in an `EmbeddingWarning`.
    """
    threads = None if n_jobs == -1 else n_jobs
    for name, value, least in (("size", size, 16), ("n_jobs", threads, 1)):
        if value is not None and not (isinstance(value, Integral) and value >= least):
            raise InputError(f"{name} is {value!r:.80}. Give a whole number from {least} on, or None.")
    with thread_limit(threads and int(threads)), reporting(show_bars=verbose):
        stacks = None if datadir is None else Path(datadir)
        made = maps_to_folder(
            Path(folder), Path(output), where, size and int(size), stacks, scheduler, overwrite
        )
    for message in made.warnings:
        warnings.warn(message, EmbeddingWarning, stacklevel=2)
    return [row._asdict() for row in made.maps]
