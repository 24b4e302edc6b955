"""The `motion` command."""

from __future__ import annotations

import copy
import sys
from pathlib import Path
from typing import Any

import click

from . import options
from .embed import embed, opened

_HIDDEN = {"motion", "kernel", "group", "epsilon", "plain", "by", "search"}  # implied, or for 2D alone


def _flags_of_embed() -> list[click.Parameter]:
    flags = [copy.copy(flag) for flag in embed.params]
    for flag in flags:
        if isinstance(flag, click.Option) and flag.help:
            text = flag.help.removeprefix("With --motion: ")
            flag.help, flag.hidden = text[0].upper() + text[1:], flag.name in _HIDDEN
    return flags


@click.command(params=_flags_of_embed())
@options.map_size("--map-size")
def motion(output: Path, scheduler: str | None, overwrite: bool, map_size: int | None, **flags: Any) -> None:
    """Find the states and motions, and write their maps, a movie and one report.

    INPUT is a .star, .cs, .csg, .mrcs, .mrc or .npy file of particles, or a .txt list of stacks. If it has no
    poses, they are found. After an interruption, the same command goes on where it stopped.
    """
    flags["motion"] = True
    with opened(**flags) as (data, settings):
        from ..workflows.motion import motion_to_folder
        from ..workflows.opening import RunOptions

        for line in motion_to_folder(
            data, settings, output, RunOptions(scheduler, overwrite, map_size, "--map-size")
        ):
            print(line, file=sys.stderr)
