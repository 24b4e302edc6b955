"""The `demo` command."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from . import options


@click.command()
@click.option(
    "-o", "--output", type=Path, default="demo", metavar="DIR", help="Folder for the files. [default: demo]"
)
@options.overwrite
def demo(output: Path, overwrite: bool) -> None:
    """Run `motion` on a simulated molecule, then compare the kernels on one view of a hinge."""
    from ..runtime.progress import reporting
    from ..workflows.demo import FIGURE_NAME, write_demo

    with reporting(show_bars=True):
        for line in write_demo(output, overwrite):
            print(line, file=sys.stderr)
    print(f"For the kernels, see {output / FIGURE_NAME} and {output / 'report.html'}", file=sys.stderr)
    print(f"For the subunits and their maps, open {output / 'motion/report.html'}", file=sys.stderr)
