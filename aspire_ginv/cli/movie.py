"""The `movie` command."""

from __future__ import annotations

import sys
from pathlib import Path

import click
from click.core import ParameterSource

from ..errors import InputError
from ..settings import LARGEST_SIZE_PX
from . import options


@click.command()
@options.folder
@click.option(
    "-o",
    "--output",
    type=Path,
    required=True,
    metavar="FILE",
    help="An .mrcs stack or, after --motion, the stem of numbered .mrc maps. A GIF goes beside it.",
)
@click.option(
    "--along",
    default="phi_1",
    metavar="COLUMN",
    help="position_K, state or phi_K. [default: phi_1, unless --motion found a position or several states]",
)
@click.option(
    "--frames", type=click.IntRange(min=2), metavar="N", help="[default: 12, or fewer for few particles]"
)
@click.option(
    "--size",
    type=click.IntRange(16, LARGEST_SIZE_PX),
    metavar="PX",
    help="Of each frame. [default: the embedding's]",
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
    size: int | None,
    group: str | None,
    datadir: Path | None,
    threads: int | None,
    overwrite: bool,
) -> None:
    """Write 3D maps, or 2D averages, along a motion or through the states.

    DIR is a result of embed. Its input is read again. After embed --motion, -o frames.mrc writes
    frames_001.mrc and so on, frames.gif, and frames.cxc for ChimeraX.
    """
    if output.suffix.lower() not in (".mrcs", ".mrc"):
        raise InputError(
            f"{output} is to be an MRC file. End its name in .mrcs or .mrc; the GIF is written beside it."
        )

    from ..workflows.movie import write_movie
    from ..workflows.opening import RunOptions

    asked = (
        None
        if click.get_current_context().get_parameter_source("along") is ParameterSource.DEFAULT
        else along
    )
    with options.working(threads):
        print(
            write_movie(folder, output, asked, frames, group, datadir, RunOptions(None, overwrite, size)),
            file=sys.stderr,
        )
