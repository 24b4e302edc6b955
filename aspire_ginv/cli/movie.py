"""The `movie` command."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from ..errors import InputError
from . import options


@click.command()
@click.argument("folder", metavar="DIR", type=Path)
@click.option(
    "-o", "--output", type=Path, required=True, metavar="FILE", help="An .mrcs stack. A GIF goes beside it."
)
@click.option("--along", default="phi_1", metavar="phi_K", help="The coordinate to follow. [default: phi_1]")
@click.option(
    "--frames", type=click.IntRange(min=2), metavar="N", help="[default: 12, or fewer for few particles]"
)
@click.option(
    "--group", metavar="LABEL", help="Which group of an embedding made with --by. [default: the largest]"
)
@options.datadir
@options.threads
@options.overwrite
def movie(
    folder: Path,
    output: Path,
    along: str,
    frames: int | None,
    group: str | None,
    datadir: Path | None,
    threads: int | None,
    overwrite: bool,
) -> None:
    """Write aligned, CTF-corrected averages along a coordinate.

    DIR is a result of embed. Its input is read again.
    """
    if output.suffix.lower() not in (".mrcs", ".mrc"):
        raise InputError(
            f"{output} is to be an MRC stack. End its name in .mrcs; the GIF is written beside it."
        )

    from ..commands.movie import write_movie
    from ..runtime.progress import reporting
    from ..runtime.threads import thread_limit

    with thread_limit(threads), reporting(show_bars=True):
        print(write_movie(folder, output, along, frames, group, datadir, overwrite), file=sys.stderr)
