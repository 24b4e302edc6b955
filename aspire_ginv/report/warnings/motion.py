"""Reasons to read an analysis in 3D with care."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...embedding.image_space import CONTRAST
from ...heterogeneity.analysis import Analysis
from ...heterogeneity.modes.views import crowded_share
from ...heterogeneity.thresholds import MOST_CROWDED_SHARE
from ...io.inputs.directions import ENOUGH_SEEN, seen_share
from ...io.inputs.stack import Stack
from ..docking import docking_warnings
from .confounds import confound_warnings, recorded_quantities
from .gathering import about_carriers
from .inputs import about_input
from .posing import about_consensus, about_unused_symmetry
from .views import COMPARED_VIEWS, MOSTLY_THE_VIEW, follows_view

WHY_NOTHING_MOVES = (
    "No mode of variation held on particles that did not shape it, so the coordinates are noise. "
    "A smaller motion may show with more particles, or with --mask round the part."
)


def diagnose_motion(analysis: Analysis, stack: Stack) -> list[str]:
    rows = np.flatnonzero(analysis.consensus.used)
    coordinates = analysis.placed.coordinates[rows]
    quantities = recorded_quantities(stack, rows) | {CONTRAST: analysis.placed.statistics[rows, 0]}
    return [
        *about_input(stack),
        *about_consensus(analysis.consensus),
        *(docking_warnings(docked.record()) if (docked := analysis.consensus.docked) else ()),
        *_about_fit(analysis),
        *about_carriers(coordinates[:, : analysis.fit.model.components]),
        *confound_warnings(coordinates, quantities, analysis.sampling.conditions[rows]),
    ]


def _about_fit(analysis: Analysis) -> Iterator[str]:
    consensus, symmetry = analysis.consensus, analysis.consensus.input.symmetry
    if consensus.search is not None and consensus.input.focus is not None:
        yield (
            "The poses were found, so the map lies in an arbitrary orientation, and the mask may miss its "
            "part. Make the mask on this run's mean.mrc, and use it with this run's particles.star."
        )
    if consensus.search is None and symmetry != (
        consensus.input.stack.symmetry_given(consensus.input.settings.symmetry) or "C1"
    ):
        yield (
            f"{consensus.posed.stack.name} is expanded by the symmetry {symmetry}, so it was analysed with "
            "that, and each particle counts once."
        )
    directions = analysis.placed.poses[:, 2]
    # At random, since a stride could meet one copy of each particle in an expanded table.
    some = directions[np.random.default_rng(0).permutation(len(directions))[:COMPARED_VIEWS]]
    if (seen := seen_share(some, consensus.group)) < ENOUGH_SEEN:
        yield (
            f"The poses leave {1 - seen:.0%} of Fourier space unseen under the symmetry {symmetry}, so "
            "the maps are smeared and the modes may be false. If the particles were refined with a "
            "symmetry, give it with --symmetry: a subset does not record its job's."
        )
    if analysis.fit.population.closed and analysis.breaks_symmetry:
        yield (
            f"The motion breaks the symmetry {symmetry}, so its position is rough, and no states "
            "along it are claimed. Expand the symmetry, and embed with --symmetry C1 and a --mask round one "
            "subunit."
        )
    if consensus.ctf_failed:
        return
    if count := analysis.fit.model.remnants.shape[-1]:
        yield (
            f"The signal subtraction of {consensus.posed.stack.name} left remnants of the rest, which were "
            f"set aside: {count} {'mode' if count == 1 else 'modes'} outside the density that was kept. A "
            "partner that few particles have may go with them. To look for one, use the whole particles "
            "with --mask."
        )
    if not analysis.fit.model.components and analysis.fit.subunits is not None:
        yield "The subunits' change is too small for the modes of the whole, so the coordinates are noise."
    elif not analysis.fit.model.components:
        yield f"Nothing moves above the noise. {WHY_NOTHING_MOVES}"
    yield from _about_state_and_view(analysis, directions)
    if len(analysis.fit.population.states["share"]) > 1:
        yield from about_unused_symmetry(consensus)


def _about_state_and_view(analysis: Analysis, directions: np.ndarray) -> Iterator[str]:
    group, several = analysis.consensus.group, len(analysis.fit.population.states["share"]) > 1
    if several and analysis.crossfit.views is not None:
        yield (
            "The states lie differently in the ice: their shares differ between views, and were estimated "
            "view by view. A state that has few views gives a smeared map."
        )
    elif analysis.fit.model.components and (
        (share := follows_view(analysis.placed.coordinates, directions, group)[0]) > MOSTLY_THE_VIEW
    ):
        yield (
            f"phi_1 mostly follows the view (correlation {share:.2f}), so it may show faults of the poses or "
            "of the mean map and not a motion. Check the refinement, and --symmetry."
        )
    elif analysis.crossfit.views is not None:
        yield (
            "The molecule's shape differs between views. Those that show it best count for most in the "
            "landscape, and its band does not allow for that."
        )
    if not several and (share := crowded_share(directions, group)) > MOST_CROWDED_SHARE:
        yield (
            f"{share:.0%} of the particles lie in a few crowded views. If a state has a view of its own, the "
            "views cannot tell it apart from the shape of the mean map, so it may have been missed. More "
            "views, as from a tilted stage, would show it."
        )
