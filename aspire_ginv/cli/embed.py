"""The `embed` command."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from ..settings import KERNELS, SEARCHES, Settings
from . import options


@click.command()
@click.argument("source", metavar="INPUT", type=Path)
@click.option("-o", "--output", type=Path, required=True, metavar="DIR", help="Folder for the results.")
@click.option("--motion", is_flag=True, help="Ignore the view too: find how the molecule moves, in 3D.")
@click.option("--mask", type=Path, metavar="FILE", help="With --motion: look for it only inside this map.")
@click.option(
    "--model", type=Path, metavar="FILE", help="With --motion: dock this PDB or mmCIF, and name its residues."
)
@click.option(
    "--focus", metavar="RESIDUES", help="With --motion: a mask round these of --model, as A:986-995,B:ATP."
)
@click.option("--find-poses", is_flag=True, help="With --motion: find poses even if the input has some.")
@click.option("--states", type=int, metavar="K", help="With --motion: this many. [default: from the data]")
@click.option(
    "--conditions",
    metavar="COLUMN|PATTERN|none",
    help="With --motion: compare these, or the parts of the micrographs' names that a regular expression "
    "matches. [default: the optics groups, if there are 2 to 8]",
)
@click.option(
    "--kernel", type=click.Choice(KERNELS), default="min", help="How to compare two particles. [default: min]"
)
@click.option(
    "--group",
    type=click.Choice(["so2", "o2", "so3", "o3"]),
    help="o2 and o3 also match mirror images. [default: so2 for images, so3 for points]",
)
@click.option("--dims", "n_components", type=int, metavar="M", help="Coordinates. [default: 8]")
@click.option(
    "--neighbors", "n_neighbors", type=int, metavar="K", help="Neighbours of each particle. [default: 30]"
)
@click.option("--epsilon", type=float, metavar="E", help="One bandwidth for all. [default: from the data]")
@click.option("--plain", is_flag=True, help="The paper's Algorithm 1: a dense graph, and no denoising.")
@click.option("--size", type=int, metavar="PX", help="Fourier-crop larger boxes to this. [default: 64]")
@click.option(
    "--max-shift",
    type=float,
    metavar="PX",
    help="Largest offset, in input pixels; 0 declares the particles centred. [default: a tenth of the box]",
)
@click.option(
    "--diameter", type=float, metavar="Å", help="Of the particle. [default: from the job or the data]"
)
@click.option(
    "--symmetry", metavar="GROUP", help="Cn, Dn, T, O or I, as in RELION. [default: the job's, or C1]"
)
@click.option("--by", metavar="class|view|COLUMN", help="Embed each group of particles by itself.")
@options.datadir
@click.option(
    "--passthrough", type=Path, metavar="FILE", help="A .cs file's passthrough, if it is not found."
)
@click.option("--pixel-size", type=float, metavar="Å", help="Of the stored images, whatever the files say.")
@click.option("--phase-flipped", is_flag=True, help="The images' phases have been flipped already.")
@click.option(
    "--search", type=click.Choice(SEARCHES), default="auto", help="For neighbours. [default: auto, by size]"
)
@options.threads
@click.option("--scheduler", metavar="ADDRESS", help="Read and search on this Dask cluster.")
@click.option("--seed", default=0, metavar="S", help="Seeds every random sample and start. [default: 0]")
@options.overwrite
def embed(output: Path, scheduler: str | None, overwrite: bool, **flags: Any) -> None:
    """Embed particle images or point sets.

    To see how the molecule moves, add --motion. Without it, the coordinates mostly show the view.

    INPUT is a .star, .cs, .csg, .mrcs, .mrc or .npy file, a .txt list of stacks, or a multi-model PDB or
    mmCIF file. After an interruption, the same command goes on where it stopped.
    """
    with opened(**flags) as (data, settings):
        from ..workflows.opening import RunOptions

        if settings.motion:
            from ..workflows.fitting import fit_to_folder

            lines = fit_to_folder(data, settings, output, RunOptions(scheduler, overwrite))
        else:
            from ..workflows.embed import embed_to_folder

            lines = embed_to_folder(data, settings, output, RunOptions(scheduler, overwrite))
        for line in lines:
            print(line, file=sys.stderr)


@contextmanager
def opened(
    source: Path,
    by: str | None,
    datadir: Path | None,
    passthrough: Path | None,
    pixel_size: float | None,
    phase_flipped: bool,
    threads: int | None,
    **chosen: Any,
) -> Iterator[tuple[Any, Settings]]:
    """The input and the settings that these flags give, with the threads and progress bars set up."""
    settings = Settings(**chosen)
    from ..runtime.cache import is_first_run
    from ..runtime.compiling import SEARCH_REHEARSAL, compiling_elsewhere
    from ..runtime.threads import thread_count

    # Begun before the heavy imports, which leave a core idle.
    points = settings.group in ("so3", "o3") or {".pdb", ".ent", ".cif"} & set(source.suffixes)
    searches = settings.kernel in ("min", "integral") and not (settings.motion or points)
    with compiling_elsewhere(
        SEARCH_REHEARSAL, searches and (threads or thread_count()) > 1 and is_first_run()
    ):
        from ..workflows.opening import open_input

        with options.working(threads):
            yield open_input(source, datadir, passthrough, pixel_size, phase_flipped, by, settings), settings
