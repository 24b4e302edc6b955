"""The `bodies` command."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from . import options


@click.command()
@options.folder
@click.option("-o", "--output", type=Path, required=True, metavar="DIR", help="The folder for the bodies.")
@click.option(
    "--mask",
    "masks",
    type=Path,
    multiple=True,
    metavar="FILE",
    help="One part, by hand. Repeat it for each. [default: the parts are found]",
)
@options.map_size("--size")
@options.datadir
@options.threads
@options.maps_scheduler
@options.overwrite
def bodies(
    folder: Path,
    output: Path,
    masks: tuple[Path, ...],
    size: int | None,
    datadir: Path | None,
    threads: int | None,
    scheduler: str | None,
    overwrite: bool,
) -> None:
    """Find which parts move and by how much, and write a sharp map of each.

    DIR is a result of embed --motion. Its input is read again.
    """
    from ..heterogeneity.result import MotionResult
    from ..workflows.bodies import about_bodies, bodies_to_folder
    from ..workflows.opening import RunOptions

    with options.working(threads):
        made = bodies_to_folder(
            MotionResult(folder, datadir), output, RunOptions(scheduler, overwrite, size), masks
        )
    for line in (*(f"Warning: {message}" for message in made.warnings), *about_bodies(made, output)):
        print(line, file=sys.stderr)
