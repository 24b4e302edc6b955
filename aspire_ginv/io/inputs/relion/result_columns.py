"""The columns that a result adds to a STAR table, which may come back as an input."""

from __future__ import annotations

import re

import numpy as np

_NAMES = re.compile(
    r"ginv(Phi[0-9]+|OutlierScore|Group|State(Probability)?|Position[0-9]+(Error)?|Subunit[0-9]+|Changed)"
)


def is_result_column(label: str) -> bool:
    return _NAMES.fullmatch(label) is not None


def result_columns(
    coordinates: np.ndarray, outlier_score: np.ndarray, findings: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """By their names in a STAR file, which has no empty cell: junk is in state 0, with a probability of 0.

    Its subunits are in state 0 too, and −1 of them are changed.
    """
    columns = {f"ginvPhi{k}": phi for k, phi in enumerate(coordinates.T, 1)}
    columns["ginvOutlierScore"] = outlier_score
    for name, values in findings.items():
        kind = int if name in ("state", "changed") or name.startswith("subunit_") else np.float32
        columns["ginv" + name.title().replace("_", "")] = np.nan_to_num(
            values, nan=-(name == "changed")
        ).astype(kind)
    return columns
