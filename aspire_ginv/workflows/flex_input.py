"""What a result of --motion gives `flex` to work on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..errors import TooFewParticles
from ..heterogeneity.flex.fitting import MOST_CYCLES, FlexInput
from ..heterogeneity.result import MotionResult
from ..maps.halves import about_too_few
from ..volumes.window import Window

_FRAME_PX = 96  # holds the most cycles across a molecule that fills over half of its box
_NYQUIST_SHARE = 0.7  # beyond which nothing is fitted, so that the FSC has shells of its own


class States(NamedTuple):
    """Those that have enough particles for a map."""

    rows: np.ndarray  # (n,) of the result, in order
    numbers: np.ndarray  # (n,) each one's state, from 1
    groups: dict[int, np.ndarray]  # each state's point group
    skipped: dict[str, str]  # the other states' maps, and why


def states_to_straighten(result: MotionResult) -> States:
    halves, states = result.half_sets.halves, dict(enumerate(result.rows_by_state(), 1))
    reasons = {
        k: about_too_few(f"straightened_{k}", rows, halves, result.owners) for k, rows in states.items()
    }
    kept = {k: rows for k, rows in states.items() if not reasons[k]}
    if not kept:
        reason = about_too_few("The largest state", max(states.values(), key=len), halves, result.owners)
        raise TooFewParticles(result.folder, str(reason))
    symmetric = {k: len(states) == 1 or result.is_symmetric(rows, halves) for k, rows in kept.items()}
    # A motion that breaks the symmetry does so in every state's map, and yet leaves the straight maps whole.
    by_motion = result.record["positions"] and result.oriented is None and not any(symmetric.values())
    groups = {k: result.group if whole or by_motion else result.group[:1] for k, whole in symmetric.items()}
    rows = np.sort(np.concatenate(list(kept.values())))
    skipped = {f"straightened_{k}": reason for k, reason in reasons.items() if reason}
    return States(rows, result.own["state"][rows].astype(int), groups, skipped)


def ask_for_fields(result: MotionResult, states: States) -> FlexInput:
    box_px = int(result.particles.box_px.max())
    whole, posed = result.at_size(min(box_px, _FRAME_PX))
    field_px = Window.tight(whole.frame, whole.background, 3).field_px * box_px / whole.frame.size_px
    window = Window.tight(whole.frame, whole.background, min(MOST_CYCLES, int(_NYQUIST_SHARE * field_px / 2)))
    kinds = np.unique(_apart(result)[states.numbers - 1], return_inverse=True)[1]
    groups = [
        min((states.groups[k] for k in np.unique(states.numbers[kinds == kind])), key=len)
        for kind in range(kinds.max() + 1)
    ]
    classes = 2 * kinds + result.half_sets.halves[states.rows]
    rows, modes = states.rows, result.record["components"]
    return FlexInput(window, posed.take(rows), classes, result.owners[rows], groups, modes)


def _apart(result: MotionResult) -> np.ndarray:
    """`(states,)` the same for those that are only stretches of one motion, and so bend into each other."""
    count = result.record["states"]
    if result.run["format_version"] < 4 or result.oriented is not None:
        return np.arange(count)
    population = result.fit.population
    by_point = population.node_states.reshape(len(population.mixtures[0].points), -1)
    links = np.zeros((count, count), bool)
    links[by_point[:, :1], by_point] = True
    return connected_components(links, directed=False)[1]
