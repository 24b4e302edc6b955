"""The `classes` command."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from ..errors import InputError
from . import options


@click.command()
@options.folder
@click.option(
    "-o",
    "--output",
    type=Path,
    required=True,
    metavar="FILE",
    help="An .mrcs stack. A STAR file goes beside it.",
)
@click.option(
    "--n",
    "count",
    type=click.IntRange(1, 1000),
    metavar="N",
    help="How many classes. [default: 50, or one for every 200 particles if that is fewer]",
)
@options.datadir
@options.threads
@options.overwrite
def classes(
    folder: Path, output: Path, count: int | None, datadir: Path | None, threads: int | None, overwrite: bool
) -> None:
    """Write aligned, CTF-corrected 2D class averages, largest first.

    DIR is a result of embed. Its input is read again. The STAR file gives each particle's class, angle
    and origin, as RELION's 2D classification does.
    """
    if output.suffix.lower() not in (".mrcs", ".mrc"):
        raise InputError(
            f"{output} is to be an MRC stack. End its name in .mrcs; the STAR file is written beside it."
        )

    from ..workflows.classes import write_classes

    with options.working(threads):
        print(write_classes(folder, output, count, datadir, overwrite), file=sys.stderr)
