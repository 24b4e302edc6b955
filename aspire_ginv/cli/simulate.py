"""The `simulate` command."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from .. import __version__
from ..errors import InputError

_IMAGES_ONLY = ("size", "max_shift", "ctf")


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
@click.option("--structure", type=Path, metavar="FILE", help="PDB or mmCIF. [default: an idealised Glucagon]")
@click.option("--residue", default=19, metavar="R", help="Residue whose psi torsion turns.")
@click.option("--points", is_flag=True, help="Make point sets over a full circle, in place of images.")
@click.option("--seed", default=0, metavar="S", help="Seeds everything random.")
@click.option("--overwrite", is_flag=True, help="Replace a different simulation in DIR.")
def simulate(output: Path, points: bool, overwrite: bool, **settings: Any) -> None:
    """Simulate a molecule that turns about one torsion.

    Writes particles.mrcs and particles.star, or points.npy, and the true torsions in truth.csv.
    """
    if points:
        for name in _IMAGES_ONLY:
            if click.get_current_context().get_parameter_source(name) is not ParameterSource.DEFAULT:
                raise InputError(f"--{name.replace('_', '-')} is for images. Drop it, or drop --points.")
            del settings[name]

    from ..outputs.folder import OutputFolder
    from ..runtime.progress import reporting
    from ..simulate.files import write_simulation
    from ..simulate.hinge import load_hinge
    from ..simulate.point_sets import simulate_points
    from ..simulate.projections import simulate_images

    structure = settings["structure"]
    atoms = load_hinge(structure, settings["residue"]).atoms_angstrom
    identity = (__version__, sorted((settings | {"structure": None}).items()), atoms.tobytes())
    names = ["points.npy"] if points else ["particles.star", "particles.mrcs"]
    with OutputFolder(
        output,
        names=[*names, "truth.csv"],
        inputs=[structure] if structure else [],
        fingerprint=hashlib.sha256(repr(identity).encode()).hexdigest(),
        overwrite=overwrite,
    ) as folder:
        if folder.finished:
            click.echo(f"{output} holds this simulation already.", err=True)
            return
        with reporting(show_bars=True):
            simulation = simulate_points(**settings) if points else simulate_images(**settings)
        write_simulation(simulation, folder.staging)
        folder.publish()
    what = (
        f"{settings['n']:,} {'point sets' if points else 'images'} of {structure or 'an idealised Glucagon'}"
    )
    click.echo(f"Simulated {what}: {output / names[0]}", err=True)
