"""The optimiser and sampling files that RELION writes beside a job's `*_data.star`."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import Path

from ....errors import InputError
from ..symmetry import symmetry_name
from ..table import JobFacts
from .star import Block, read_star, split_row, unquote

DATA_FILE = "rlnExperimentalDataStarFile"


def read_relion_job(table: Path, warnings: list[str]) -> JobFacts:
    """A table that is a link has the job of the file that it points to."""
    path = table.resolve()
    if not path.name.endswith("_data.star"):
        return JobFacts()
    optimiser = _job_file(path, "optimiser", warnings)
    if _run_name(optimiser.get(DATA_FILE, path.name)) != _run_name(path.name):
        return JobFacts()
    return job_facts(optimiser, table, warnings)


def job_facts(optimiser: dict[str, str], table: Path, warnings: list[str]) -> JobFacts:
    """From an optimiser file's values, and the sampling file beside its `table`."""
    sampling = _job_file(table.resolve(), "sampling", warnings)
    diameter, symmetry = _number_or_zero(optimiser, "rlnParticleDiameter"), None
    # A 2D classification writes C1, or nothing, whatever the molecule is.
    if _number_or_zero(sampling, "rlnIs3DSampling") and (name := sampling.get("rlnSymmetryGroup")):
        try:
            symmetry = symmetry_name(name)
        except InputError:
            warnings.append(f"The job of {table} has the symmetry {name[:80]!r}, which was not used.")
    flipped = _number_or_zero(optimiser, "rlnCtfDataArePhaseFlipped") == 1
    return JobFacts(symmetry, diameter if 0 < diameter < 1e5 else None, flipped)


def single_values(blocks: list[Block]) -> dict[str, str]:
    """The values of every table that has one row."""
    tables = (block for block in blocks if len(block.rows) == 1)
    return {k: unquote(v) for block in tables for k, v in zip(block.labels, split_row(block.rows[0]))}


def _job_file(table: Path, kind: str, warnings: list[str]) -> dict[str, str]:
    """The last iteration's file stands in for a final one, which not every version writes."""
    folder, root = table.parent, table.name.removesuffix("_data.star")
    path = folder / f"{root}_{kind}.star"
    if not os.path.exists(path):
        pattern = re.compile(f"{re.escape(root)}_it([0-9]+)_{kind}\\.star")
        iterations = []
        with suppress(OSError):
            iterations = [(int(m[1]), m[0]) for m in map(pattern.fullmatch, os.listdir(folder)) if m]
        if not iterations:
            return {}
        path = folder / max(iterations)[1]
    try:
        return single_values(read_star(path))
    except InputError as error:
        warnings.append(f"A file of the particles' job was passed over: {error}")
        return {}


def _run_name(data_file: str) -> str:
    """`run` for `Refine3D/job010/run_it012_data.star`."""
    return re.sub(r"(_it[0-9]+)?_data\.star$", "", data_file.rpartition("/")[2])


def _number_or_zero(values: dict[str, str], label: str) -> float:
    try:
        return float(values.get(label, 0))
    except ValueError:
        return 0.0
