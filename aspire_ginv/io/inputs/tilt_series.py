"""Telling a tilt series from single particles, in a table that does not say which it holds."""

from __future__ import annotations

import numpy as np

from ...labels import factorize
from .table import Table, as_numbers

_PARTICLE_COLUMNS = ("rlnGroupName", "rlnGroupNumber", "cisTEMParticleGroup")
_TILT_COLUMNS = ("rlnCtfBfactor", "rlnCtfScalefactor", "rlnMicrographPreExposure", "cisTEMPreExposure")


def about_tilt_series(table: Table) -> list[str]:
    """Each tilt has its own dose and scale, which recur in every particle's group of rows.

    Single particles have these columns too, but their values are each particle's own, or a
    micrograph's, and a micrograph is in one group.
    """
    columns = table.columns
    marks = [name for name in _TILT_COLUMNS if name in columns]
    for name in [name for name in _PARTICLE_COLUMNS if name in columns and marks]:
        labels, particles = factorize(columns[name])
        for mark in marks:
            values, tilts = np.unique(as_numbers(columns[mark]), return_inverse=True)
            pairs = len(np.unique(particles * len(values) + tilts))
            # Tilts to either side may share their values.
            if pairs >= max(2 * len(labels), 2 * len(values), 0.4 * len(table)):
                return [
                    f"{table.files[0]} looks like a tilt series: its {len(table):,} rows are the tilts of "
                    f"{len(labels):,} particles, by {name} and {mark}. Each tilt was taken for a particle, "
                    "so the coordinates may follow tilt and dose. Keep one tilt of each particle."
                ]
    return []
