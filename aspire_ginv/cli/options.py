"""Options that several commands share."""

from __future__ import annotations

from pathlib import Path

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
