"""What the job that wrote a table knows of its particles, and the table does not."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class JobFacts:
    """`symmetry` is a name for `point_group`."""

    symmetry: str | None = None
    diameter_angstrom: float | None = None
    phase_flipped: bool = False
