"""The `job.json` that cryoSPARC keeps in a job's folder."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from pathlib import Path

from ....errors import InputError
from ..symmetry import symmetry_name
from ..table import JobFacts
from ..text import open_binary


def read_cryosparc_job(table: Path) -> JobFacts:
    """A refinement's symmetry. The file lists only the parameters that the user has set."""
    path = table.resolve()
    with suppress(InputError, ValueError, LookupError, TypeError, RecursionError):
        with open_binary(path.with_name("job.json")) as file:
            job = json.load(file)
        if job["uid"] in re.split("[_.]", path.name):
            if "params_spec" in job:
                return JobFacts(cryosparc_symmetry(job["params_spec"]["refine_symmetry"]["value"]))
            return JobFacts(cryosparc_symmetry(job["spec"]["params"]["refine_symmetry"]))
    return JobFacts()


def cryosparc_symmetry(name: str) -> str:
    """The name for `point_group` of what cryoSPARC calls `name`. Its Dn and its I are not RELION's."""
    ours = symmetry_name(name)
    if name.strip().upper() == "I":
        return "I1"
    return symmetry_name(ours.removesuffix("y") + "y") if ours[0] == "D" else ours
