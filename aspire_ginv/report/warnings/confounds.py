"""Warnings that a coordinate follows something other than the molecule."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...embedding.image_space import CONTRAST, OUTSIDE
from ...embedding.pipeline import Part
from ...io.inputs.particles import Particles
from ...io.inputs.stack import Stack
from ...labels import factorize

Quantities = dict[str, np.ndarray]  # by name: (n,) or (n, k) floats, or (n,) whole numbers that are labels

_DEFOCUS, _OPTICS, _MICROGRAPH = "defocus", "the optics group", "the micrograph"
_LEADING = 3  # coordinates that are checked
_STRONG = 0.5  # a correlation: a quarter of the variance
# The molecule's own views and states differ in contrast too, and the outside is measured only roughly.
_STRONG_FOR = {CONTRAST: 0.7, OUTSIDE: 0.4}

_ADVICE = {
    _DEFOCUS: "the microscope and not the molecule. Check whether the phases were flipped already "
    "(--phase-flipped), or select a narrower range of defocus and embed that.",
    _OPTICS: "the data collection and not the molecule. Check each group's pixel size and CTF, or embed "
    "the groups apart with --by.",
    _MICROGRAPH: "the ice and not the molecule. Look at the micrographs at either end of it, drop the poor "
    "ones with select, and embed again.",
    CONTRAST: "thick ice or empty picks and not the molecule. Look at its faint end, drop any junk with "
    "select, and embed again.",
    OUTSIDE: "neighbours or ice and not the molecule. Look at the mask in the report: try a smaller "
    "--diameter, or a larger one if the mask cuts the particle.",
}


def about_confounds(part: Part, items: Stack | np.ndarray, space: Any = None) -> Iterator[str]:
    """A space adds `Quantities` of its own, for all rows, if it has a method `nuisances`."""
    if part.placement is None or not isinstance(items, Stack):
        return
    quantities = recorded_quantities(items, part.rows)
    if hasattr(space, "nuisances"):
        quantities |= {name: values[part.rows] for name, values in space.nuisances().items()}
    yield from confound_warnings(part.placement.spectrum.eigenvectors, quantities)


def recorded_quantities(stack: Stack, rows: np.ndarray) -> Quantities:
    """The defocus, optics group and micrograph of these rows, as far as they are known."""
    found = {}
    if stack.ctf is not None:
        found[_DEFOCUS] = (stack.ctf.defocus_u_angstrom[rows] + stack.ctf.defocus_v_angstrom[rows]) / 2
    columns = stack.table.columns if isinstance(stack, Particles) else {}
    for name, labels in (
        (_OPTICS, ("rlnOpticsGroup", "ctf/exp_group_id")),
        (_MICROGRAPH, ("rlnMicrographName", "location/micrograph_uid", "location/micrograph_path")),
    ):
        if known := [columns[label] for label in labels if label in columns]:
            values = known[0][rows]
            found[name] = (
                factorize(values)[1] if values.dtype == object else np.unique(values, return_inverse=True)[1]
            )
    return found


def confound_warnings(
    coordinates: np.ndarray, quantities: Quantities, conditions: np.ndarray | None = None
) -> Iterator[str]:
    """One for each quantity that a leading column of the `(n, M)` coordinates follows."""
    explained = np.zeros(min(_LEADING, coordinates.shape[1]), bool)
    for name, strengths in follows(coordinates[:, :_LEADING], quantities, conditions).items():
        strong = strengths > max(_STRONG_FOR.get(name, _STRONG), 4 / np.sqrt(len(coordinates)))
        if name == _MICROGRAPH:  # which has one defocus and one optics group
            strong &= ~explained
        explained |= strong
        if strong.any():
            first = strong.argmax()
            yield (
                f"phi_{first + 1} follows {name} (rank correlation {strengths[first]:.2f}), so it may show "
                + _ADVICE.get(name, "that and not a change in the molecule.")
            )


def follows(
    coordinates: np.ndarray, quantities: Quantities, conditions: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """`(M,)` multiple rank correlations of the `(n, M)` finite coordinates with each quantity, from 0 to 1.

    What chance alone would give is taken off, which matters where there are many labels. With `(n,)`
    conditions, the correlations are within each, since the molecule may well differ between them.
    """
    strata = (
        np.zeros(len(coordinates), int)
        if conditions is None
        else np.unique(conditions, return_inverse=True)[1]
    )
    n, ranks = len(coordinates) - strata.max(initial=0), _centred_ranks(coordinates, strata)
    found = {}
    for name, values in quantities.items():
        if values.dtype.kind == "f":
            terms = _centred_ranks(values.reshape(len(strata), -1), strata)
            coefficients, _, freedoms, _ = np.linalg.lstsq(terms, ranks, rcond=None)
            fitted = ((terms @ coefficients) ** 2).sum(axis=0)
        else:
            values = np.unique(values * len(strata) + strata, return_inverse=True)[1]
            if strata.any() and values.max() == strata.max():
                continue  # these labels are the conditions
            sizes = np.bincount(values)
            fitted = np.array([(np.bincount(values, phi) ** 2 / sizes).sum() for phi in ranks.T])
            freedoms = len(sizes) - 1 - strata.max(initial=0)
        left = (1 - fitted / (ranks**2).sum(axis=0).clip(1)) * (n - 1) / max(1, n - 1 - freedoms)
        # Where nearly every row has a label of its own, nothing can be told.
        found[name] = np.sqrt(np.clip(1 - left, 0, 1)) * (n - 1 - freedoms >= min(n / 2, 100))
    return found


def _centred_ranks(columns: np.ndarray, strata: np.ndarray) -> np.ndarray:
    ranks = np.empty(columns.shape)
    for column, values in zip(ranks.T, columns.T):
        _, places, ties = np.unique(values, return_inverse=True, return_counts=True)
        column[:] = (np.cumsum(ties) - ties / 2)[places]
        column -= (np.bincount(strata, column) / np.bincount(strata))[strata]
    return ranks
