"""The findings by chain and residue: in words, as a plot along the sequence, and as a backbone."""

from __future__ import annotations

import io
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..heterogeneity.residues.stretches import along_chains, linked
from ..io.inputs.atomic_model import AtomicModel
from .docking import about_docking
from .figure import svg_figure
from .numbers import Facts
from .packing import pack_steps

SEQUENCE_NAME = "residues.svg"
_STEPS_PER_ANGSTROM = 4
_LONGEST_BOND = 9.0  # Å between neighbours' C4′, and so far beyond that between their Cα
_MOST_STATES = 6  # curves, which more would hide
_MOST_TICKS = 12
_STATE_COLOURS = "#1f63b5", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#5c6878"


@dataclass
class ModelView:
    """Positions are `(n, 3)` in Å from the maps' centre, and all else is by residue.

    facts: `bodies` and `moved` name the residues of a body and of a move, by its number and by its second
        map. `changes` are those of density, `mobile` the residues that bend most, and `fsc` the model's.
    states, movies: the positions in each state by its number, and in steps along each motion.
    """

    facts: Facts
    model: AtomicModel
    rmsf: np.ndarray | None
    bodies: np.ndarray | None
    occupancies: dict[int, np.ndarray]
    states: dict[int, np.ndarray]
    movies: list[list[np.ndarray]]


def residues_of(facts: Facts, kind: str, key: object) -> str | None:
    """Of one of the `bodies`, or of a part that has `moved`, if there is a model."""
    return (facts.get("residues") or {}).get(kind, {}).get(str(key)) or None


def about_residues(facts: Facts) -> list[str]:
    """What comes and goes, and what bends most."""
    if not (own := facts.get("residues")):
        return []
    lines = []
    for change in own["changes"]:
        lacking, having = (
            change[end].replace("subunit", "subunit state").replace("_", " ") for end in ("lacking", "having")
        )
        copies = ", or at their copies in another subunit" if facts.get("subunits") else ""
        lines.append(
            f"{lacking.capitalize()} has less density than {having} at {change['residues']}{copies}."
            if change["modelled"]
            else f"{having.capitalize()} has more density than {lacking} beside {change['residues']}{copies}."
        )
    if mobile := own["mobile"]:
        lines.append(f"The RMSF is greatest, at up to {mobile['rmsf']:.1f} Å, in {mobile['residues']}.")
    return lines


def about_model_fsc(facts: Facts) -> list[str]:
    if not (fsc := (facts.get("residues") or {}).get("fsc")):
        return []
    which = "state 1's map" if len(facts["states"]) > 1 else "the map"
    how = "stays above 0.5 out to" if fsc["atLimit"] else "falls to 0.5 at"
    return [f"The FSC of the model and {which} {how} {fsc['resolution']:.1f} Å."]


def model_method(facts: Facts) -> list[str]:
    if not (docking := facts.get("docking")):
        return []
    uses = ["named the parts"]
    uses += ["settled the hand"] * (facts["posesFound"] and docking["hand_known"])
    uses += [f"gave the mask, round {docking['focus']}"] * bool(docking["focus"])
    return [
        about_docking(docking),
        *about_model_fsc(facts),
        f"It {', and '.join(uses)}. It was not refined, and was no reference for any map.",
        *about_residues(facts),
    ]


def pack_model(view: ModelView) -> dict[str, Any] | None:
    """For `model.js`. None without a polymer."""
    model, rows = view.model, np.flatnonzero(view.model.anchors >= 0)
    if not len(rows):
        return None
    atoms = model.anchors[rows]
    steps = np.linalg.norm(np.diff(model.positions[atoms], axis=0, prepend=np.inf), axis=1)

    def backbone(positions: np.ndarray) -> str:
        return pack_steps(np.rint(positions[atoms].T * _STEPS_PER_ANGSTROM))

    def moved(positions: np.ndarray) -> str | None:
        return None if np.array_equal(positions, model.positions) else backbone(positions)

    ticks, words = _ticks(model, rows)
    return {
        "unit": 1 / _STEPS_PER_ANGSTROM,
        "starts": np.flatnonzero(~linked(model)[rows] | (steps > _LONGEST_BOND)).tolist(),
        "mean": backbone(model.positions),
        "states": {str(k): moved(positions) for k, positions in view.states.items()},
        "movies": [list(map(moved, frames)) for frames in view.movies],
        "labels": [" ".join(own) for own in zip(model.chains[rows], model.names[rows], model.labels[rows])],
        "ticks": {"tickvals": ticks, "ticktext": words},
        "panels": [
            {
                "title": title,
                "curves": [{"name": name, "values": own.round(2).tolist()} for name, own in curves],
            }
            for title, curves in _panels(view, rows)
        ],
        "colours": _STATE_COLOURS,
    }


def draw_sequence(view: ModelView) -> dict[str, bytes]:
    rows = np.flatnonzero(view.model.anchors >= 0)
    if not len(rows) or not (panels := _panels(view, rows)):
        return {}
    starts = np.flatnonzero(~linked(view.model)[rows])
    with svg_figure(file := io.BytesIO()) as figure:
        figure.set_size_inches(7.0, 0.6 + 1.3 * len(panels))
        figure.set_layout_engine("constrained")
        for axes, (title, curves) in zip(
            figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0], panels
        ):
            for start, end in list(zip(starts, [*starts[1:], len(rows)]))[1::2]:
                axes.axvspan(start, end, color="#eef1f5", linewidth=0)
            for (name, values), colour in zip(curves, _STATE_COLOURS):
                axes.plot(values, color=colour, linewidth=0.6, label=name)
            axes.set(ylabel=title, xlim=(0, len(rows)), ylim=0)
            if title == "Body":
                axes.set(yticks=np.unique(curves[0][1]), ylim=(0.5, curves[0][1].max() + 0.5))
            if len(curves) > 1:
                axes.legend(
                    frameon=False, fontsize=7, ncols=len(curves), loc="lower right", bbox_to_anchor=(1, 0.95)
                )
        ticks, words = _ticks(view.model, rows)
        axes.set_xticks(ticks, words, parse_math=False)
        axes.set(xlabel="Chain and residue")
    return {SEQUENCE_NAME: file.getvalue()}


def _panels(view: ModelView, rows: np.ndarray) -> list[tuple[str, list[tuple[str, np.ndarray]]]]:
    """Each one's title, and its curves by name."""
    panels = [] if view.rmsf is None else [("RMSF (Å)", [("RMSF", view.rmsf[rows])])]
    if view.bodies is not None:
        panels.append(("Body", [("Body", view.bodies[rows])]))
    if states := list(view.occupancies.items())[:_MOST_STATES]:
        panels.append(
            ("Occupancy", [(f"State {k}", along_chains(view.model, own)[rows]) for k, own in states])
        )
    return panels


def _ticks(model: AtomicModel, rows: np.ndarray) -> tuple[list[int], list[str]]:
    """At round numbers where the chains are few, and otherwise at the starts of chains, kept well apart."""
    numbers, starts = model.numbers[rows], np.flatnonzero(~linked(model)[rows])
    step = next((own for own in (5, 10, 20, 50, 100, 200, 500) if own * _MOST_TICKS > len(rows)), 1000)
    few, ticks = len(starts) <= _MOST_TICKS / 2, [-len(rows)]
    for place in np.union1d(starts, np.flatnonzero((numbers % step == 0) & few)).tolist():
        if place - ticks[-1] > 0.7 * len(rows) / _MOST_TICKS:
            ticks.append(place)
    return ticks[1:], [f"{model.chains[rows[place]]} {numbers[place]}" for place in ticks[1:]]
