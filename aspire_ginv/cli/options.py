"""Options that several commands share."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

threads = click.option(
    "--threads",
    type=click.IntRange(min=1),
    metavar="N",
    help="For kernels, BLAS and FFT. [default: the job's CPUs]",
)
datadir = click.option("--datadir", type=Path, metavar="DIR", help="Look for the image stacks here first.")
overwrite = click.option(
    "--overwrite", is_flag=True, help="Replace a different result that is there already."
)
maps_scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Read and transform the images on this Dask cluster."
)
folder = click.argument("folder", metavar="DIR", type=Path)


def map_size(flag: str) -> Callable[..., Any]:
    text = "Fourier-crop the sharp maps to this box. [default: the particles' own]"
    return click.option(flag, type=click.IntRange(min=16), metavar="PX", help=text)


@contextmanager
def working(threads: int | None) -> Iterator[None]:
    """With this many threads, and progress bars."""
    from ..runtime.progress import reporting
    from ..runtime.threads import thread_limit

    with thread_limit(threads), reporting(show_bars=True):
        yield
