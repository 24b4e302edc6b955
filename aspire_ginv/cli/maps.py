"""The `maps` command."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from . import options


@click.command()
@options.folder
@click.option("-o", "--output", type=Path, required=True, metavar="DIR", help="The folder for the maps.")
@click.option("--where", metavar="CONDITION", help="Make one map of these particles, as select takes them.")
@options.map_size("--size")
@options.datadir
@options.threads
@options.maps_scheduler
@options.overwrite
def maps(
    folder: Path,
    output: Path,
    where: str | None,
    size: int | None,
    datadir: Path | None,
    threads: int | None,
    scheduler: str | None,
    overwrite: bool,
) -> None:
    """Write a sharp map of each state, with its half maps and resolution.

    DIR is a result of embed --motion. Its input is read again.
    """
    from ..heterogeneity.result import MotionResult
    from ..io.outputs.map_table import about_reading
    from ..workflows.maps import maps_to_folder
    from ..workflows.opening import RunOptions
    from ..workflows.state_moves import about_moves_made

    with options.working(threads):
        made = maps_to_folder(
            result := MotionResult(folder, datadir), output, RunOptions(scheduler, overwrite, size), where
        )
    for message in made.warnings:
        print(f"Warning: {message}", file=sys.stderr)
    for row in made.maps:
        facts = [f"{row.particles:,} particles", *([row.symmetry] if row.symmetry != "C1" else [])]
        if row.resolution_angstrom is not None:
            facts.append(about_reading(f"{row.resolution_angstrom:.1f} Å", row.fsc_threshold, row.at_limit))
        facts.append(f"sharpened by {row.b_factor:.0f} Å²" if row.b_factor else "not sharpened")
        print(f"{output / row.name}.mrc: {', '.join(facts)}", file=sys.stderr)
    for line in about_moves_made(made.moves, result.unit):
        print(line, file=sys.stderr)
