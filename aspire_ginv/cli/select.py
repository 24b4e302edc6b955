"""`aspire-ginv select`."""

from __future__ import annotations

from pathlib import Path

import click


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--where", metavar="CONDITION", help="Keep the rows for which this is true.")
@click.option(
    "--indices",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="Keep these rows: indices from 0, as the report's lasso saves them, or a .pkl or .npy.",
)
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    required=True,
    type=click.Path(path_type=Path),
    help="A .star file, a .cs with its .csg (for .cs input), or indices as .pkl (cryoDRGN) or .txt.",
)
@click.option("--invert", is_flag=True, help="Keep all the other rows instead.")
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
def select(
    folder: Path, where: str | None, indices: Path | None, output: Path, invert: bool, overwrite: bool
) -> None:
    """Write a subset of the particles embedded in DIR.

    A condition compares index, phi_1, phi_2..., outlier_score, group or any column of the input:

    \b
      --where "phi_1 > 0 and outlier_score < 3"
      --where "abs(phi_2) < 0.5 or not 10000 < rlnDefocusU < 20000"
      --where "group in (3, 7) and rlnMicrographName != 'mics/bad.mrc'"
    """
    from ..workflows.select import write_subset

    chosen, n = write_subset(folder, output, where=where, indices=indices, invert=invert, overwrite=overwrite)
    click.echo(f"Wrote {chosen:,} of {n:,} rows to {output}", err=True)
