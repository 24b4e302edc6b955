"""The `simulate` command."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from .. import __version__
from ..errors import InputError

_IMAGES_ONLY = ("all_views", "size", "max_shift", "ctf")


@click.command(context_settings={"show_default": True})
@click.option("-o", "--output", type=Path, required=True, metavar="DIR", help="Folder for the files.")
@click.option("--n", default=1000, metavar="N", help="Number of images or point sets.")
@click.option("--size", default=64, metavar="PX", help="Side of each image.")
@click.option(
    "--snr", type=float, metavar="S", help="Mean square signal over noise variance. [default: clean]"
)
@click.option(
    "--max-shift", default=0.0, metavar="PX", help="Largest offset from the centre along each axis."
)
@click.option("--ctf", is_flag=True, help="Give each image its own CTF.")
@click.option(
    "--all-views", is_flag=True, help="Show a moving molecule from all sides, with poses and a CTF."
)
@click.option(
    "--structure",
    type=Path,
    metavar="FILE",
    help="PDB or mmCIF. [default: an idealised Glucagon, or with --all-views an invented assembly]",
)
@click.option("--residue", default=19, metavar="R", help="Residue whose psi torsion turns.")
@click.option("--points", is_flag=True, help="Make point sets over a full circle, in place of images.")
@click.option("--seed", default=0, metavar="S", help="Seeds everything random.")
@click.option("--overwrite", is_flag=True, help="Replace a different simulation in DIR.")
def simulate(output: Path, points: bool, all_views: bool, overwrite: bool, **settings: Any) -> None:
    """Simulate a molecule that turns about one hinge.

    Writes particles.mrcs and particles.star, or points.npy, and the true torsions in truth.csv.
    --all-views adds refined.star, with poses and origins as a refinement leaves them.
    """
    if points:
        _refuse_image_flags()
        settings = {name: value for name, value in settings.items() if name not in _IMAGES_ONLY}
    elif all_views:
        del settings["ctf"]  # it always has one
        if not settings["structure"] and not _was_given("residue"):
            settings["residue"] = None

    from ..io.outputs.folder import OutputFolder
    from ..runtime.progress import reporting
    from ..simulate.files import write_simulation

    simulator, names = _simulator_and_files(points, all_views)
    structure = settings["structure"]
    with OutputFolder(
        output,
        names=[*names, "truth.csv"],
        inputs=[structure] if structure else [],
        fingerprint=_simulation_fingerprint(settings),
        overwrite=overwrite,
    ) as folder:
        if folder.finished:
            click.echo(f"{output} holds this simulation already.", err=True)
            return
        with reporting(show_bars=True):
            simulation = simulator(**settings)
        write_simulation(simulation, folder.staging)
        folder.publish()
    molecule = structure or (
        "an invented assembly" if settings["residue"] is None else "an idealised Glucagon"
    )
    what = f"{settings['n']:,} {'point sets' if points else 'images'} of {molecule}"
    click.echo(f"Simulated {what}: {output / names[0]}", err=True)


def _was_given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is not ParameterSource.DEFAULT


def _refuse_image_flags() -> None:
    for name in filter(_was_given, _IMAGES_ONLY):
        raise InputError(f"--{name.replace('_', '-')} is for images. Drop it, or drop --points.")


def _simulator_and_files(points: bool, all_views: bool) -> tuple[Callable[..., Any], list[str]]:
    """The function that simulates, and its files besides the truth. The one to embed comes first."""
    from ..simulate.all_views import simulate_all_views
    from ..simulate.point_sets import simulate_points
    from ..simulate.projections import simulate_images

    if points:
        return simulate_points, ["points.npy"]
    if all_views:
        return simulate_all_views, ["refined.star", "particles.star", "particles.mrcs"]
    return simulate_images, ["particles.star", "particles.mrcs"]


def _simulation_fingerprint(settings: dict[str, Any]) -> str:
    """Each simulator has its own set of settings. A structure counts by its atoms, not by its path."""
    from ..simulate.hinge import load_hinge

    structure, residue = settings["structure"], settings["residue"]
    atoms = b"" if residue is None else load_hinge(structure, residue).atoms_angstrom.tobytes()
    identity = (__version__, sorted((settings | {"structure": None}).items()), atoms)
    return hashlib.sha256(repr(identity).encode()).hexdigest()
