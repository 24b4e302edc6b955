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
    """Simulate a hinged molecule, and compare the four kernels on it."""
    from ..commands.demo import FIGURE_NAME, write_demo
    from ..runtime.progress import reporting

    with reporting(show_bars=True) as seconds:
        for line in write_demo(output, overwrite, seconds):
            print(line, file=sys.stderr)
    print(f"See {output / FIGURE_NAME} and {output / 'report.html'}", file=sys.stderr)
