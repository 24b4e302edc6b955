"""The `flex` command."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from . import options


@click.command()
@options.folder
@click.option("-o", "--output", type=Path, required=True, metavar="DIR", help="The folder for the fields.")
@options.map_size("--size")
@options.datadir
@options.threads
@options.maps_scheduler
@options.overwrite
def flex(
    folder: Path,
    output: Path,
    size: int | None,
    datadir: Path | None,
    threads: int | None,
    scheduler: str | None,
    overwrite: bool,
) -> None:
    """Find how the molecule bends, and write a map with every particle straightened.

    DIR is a result of embed --motion. Its input is read again.
    """
    from ..heterogeneity.result import MotionResult
    from ..workflows.flex import about_flex, flex_to_folder
    from ..workflows.opening import RunOptions

    with options.working(threads):
        result = MotionResult(folder, datadir)
        made = flex_to_folder(result, output, RunOptions(scheduler, overwrite, size))
    for line in (
        *(f"Warning: {text}" for text in made.maps.warnings),
        *about_flex(made, output, result.unit),
    ):
        print(line, file=sys.stderr)
