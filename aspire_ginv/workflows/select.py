"""From an output folder and a choice of rows to a subset file."""

from __future__ import annotations

from contextlib import nullcontext
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..heterogeneity.result import MotionResult
from ..io.inputs.cryosparc.result_group import write_result_group
from ..io.inputs.indices import read_indices, stack_id
from ..io.outputs.atomic import atomic_file
from ..io.outputs.particle_star import STAR_NAME
from ..io.outputs.provenance import input_places
from ..io.outputs.results import result_names
from ..io.outputs.subset import WRITERS, ResultColumns, cryosparc_rows
from ..io.outputs.where import evaluate_where, names_a_subunit


def write_subset(
    folder: Path,
    output: Path,
    *,
    where: str | None = None,
    indices: Path | None = None,
    invert: bool = False,
    overwrite: bool = False,
) -> tuple[int, int]:
    """Write the chosen rows of a result, in input order. Returns how many were chosen, and of how many.

    Where a change breaks the symmetry, their poses lay them in one orientation.
    """
    if (where is None) == (indices is None):
        raise InputError("Give either --where or --indices, and not both.")
    writer = WRITERS.get(output.suffix.lower())
    if writer is None:
        raise InputError(f"{output} is of no known kind. End the name with .star, .cs, .pkl or .txt.")
    source = ResultColumns(folder)
    if "motion" in source.run and not names_a_subunit(where or ""):
        source = MotionResult(folder, result=source.result)
    inputs = [folder / name for name in (*result_names(None), STAR_NAME, *source.run.get("files", ()))]
    inputs += [indices] if indices else []
    inputs += [place for key in ("path", "passthrough") for place in input_places(folder, source.run, key)]
    for_cryosparc = output.suffix.lower() == ".cs"
    inputs += source.cryosparc.files if for_cryosparc else []
    with (
        atomic_file(output.with_suffix(".csg"), inputs, overwrite)
        if for_cryosparc
        else nullcontext() as group,
        atomic_file(output, inputs, overwrite) as draft,
    ):
        if indices is not None:
            digests = [source.run.get("input", {}).get(f"{kind}_digest", "") for kind in ("rows", "pixels")]
            chosen = read_indices(indices, source.n, stack_id(*digests))
        else:
            chosen = evaluate_where(where or "", source.column, source.n)
        rows = np.flatnonzero(chosen != invert)
        if not len(rows):
            raise InputError(
                f"None of the {source.n:,} rows of {folder} is chosen, so nothing was written. "
                f"Widen the selection; {folder / 'embedding.csv'} has the values."
            )
        writer(draft, source, rows)
        if group is not None:
            write_result_group(group, output.name, cryosparc_rows(source, rows))
    return len(rows), source.n
