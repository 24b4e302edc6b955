"""Warnings that a coordinate follows something other than the molecule."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..inputs.stack import Stack
from .pipeline import Part

_LEADING = 3  # coordinates that are checked


def about_confounds(part: Part, items: Stack | np.ndarray) -> Iterator[str]:
    if part.placement is None or not isinstance(items, Stack) or items.ctf is None:
        return
    defocus = (items.ctf.defocus_u_angstrom + items.ctf.defocus_v_angstrom)[part.rows]
    for number, phi in enumerate(part.placement.spectrum.eigenvectors.T[:_LEADING], 1):
        if np.ptp(defocus) > 0:
            correlation = abs(np.corrcoef(_ranks(phi), _ranks(defocus))[0, 1])
            if correlation > max(0.5, 4 / np.sqrt(len(phi))):
                yield (
                    f"phi_{number} follows defocus (rank correlation {correlation:.2f}), so it may show the "
                    "microscope and not the molecule. Check whether the phases were flipped already."
                )


def _ranks(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values)
    return np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
