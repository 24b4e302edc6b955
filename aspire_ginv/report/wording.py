"""A result in words: the finding for the top of the page, and a methods paragraph with its references."""

from __future__ import annotations

import re
from typing import Any

from ..heterogeneity.states.wording import UNRESOLVED
from .bending import about_bending, bending_method
from .comparison import about_conditions, about_intervals, conditions_method, difference_rows
from .numbers import Facts, count_of, counted, listed, percent, share_range, signed, spelt
from .processing import data_method, maps_method, resolution_caveat
from .residues import about_model_fsc, about_residues, model_method, residues_of
from .subunits import about_subunits, subunit_cells, subunit_headline, subunit_method

FSC_THRESHOLD = 0.143  # Rosenthal and Henderson's
_MOST_LISTED = 4  # shares or resolutions in one sentence; more are left to the table
_LEAST_SLIDE = 1.0  # Å; less would not show in a map, and is left to the table
_REFERENCES = {
    "Vigder et al., 2026": "Vigder, Hoyos, Thong, Andén, Kileel and Moscovich (2026). Group invariant "
    "spectral embedding. arXiv:2607.08987",
    "Moscovich et al., 2020": "Moscovich, Halevi, Andén and Singer (2020). Cryo-EM reconstruction of "
    "continuous heterogeneity by Laplacian spectral volumes. Inverse Problems 36(2). arXiv:1907.01898",
    "Rosenthal and Henderson, 2003": "Rosenthal and Henderson (2003). Optimal determination of particle "
    "orientation, absolute hand, and contrast loss in single-particle electron cryomicroscopy. J. Mol. Biol. "
    "333, 721–745. doi:10.1016/j.jmb.2003.07.013",
    "Chen et al., 2013": "Chen et al. (2013). High-resolution noise substitution to measure overfitting and "
    "validate resolution in 3D structure determination by single particle electron cryomicroscopy. "
    "Ultramicroscopy 135, 24–35. doi:10.1016/j.ultramic.2013.06.004",
    "Cardone et al., 2013": "Cardone, Heymann and Steven (2013). One number does not fit all: mapping local "
    "variations in resolution in cryo-EM reconstructions. J. Struct. Biol. 184, 226–236. "
    "doi:10.1016/j.jsb.2013.08.002",
    "Tan et al., 2017": "Tan et al. (2017). Addressing preferred specimen orientation in single-particle "
    "cryo-EM through tilting. Nat. Methods 14, 793–796. doi:10.1038/nmeth.4347",
}


def put_in_words(facts: Facts) -> dict[str, Any]:
    methods = " ".join(_methods(facts))
    return {
        "headline": _headline(facts),
        "lines": finding_lines(facts),
        "doubts": _doubts(facts),
        "shares": [[f"{percent(row, 'share')}%", share_range(row)] for row in facts["states"]],
        "energies": [["0", ""], *map(_free_energy, facts["states"][1:])],
        "conditionShares": [
            f"{percent(row)}% ({share_range(row)})"
            for row in (facts.get("conditions") or {}).get("shares", [])
        ],
        "differences": difference_rows(facts),
        "subunits": subunit_cells(facts.get("subunits")),
        "methods": methods,
        "references": [text for key, text in _REFERENCES.items() if key in methods],
    }


def finding_lines(facts: Facts) -> list[str]:
    lines = (
        []
        if facts.get("ctfFailed")
        else [*_about_population(facts), *about_sampling(facts), *about_sharp_results(facts)]
    )
    lines += _about_wrong_defoci(facts)
    if junk := _junk(facts):
        verb = "looks like junk and is" if junk == 1 else "look like junk and are"
        lines.append(f"{junk:,} of the {facts['particles']:,} particles {verb} left out.")
    return lines


def about_sampling(facts: Facts) -> list[str]:
    """How the conditions differ, and what any intervals are taken over."""
    lines = about_conditions(facts)
    return [*lines, about_intervals(facts)] if len(facts["states"]) > 1 or facts["closed"] else lines


def about_sharp_results(facts: Facts) -> list[str]:
    """Which parts move, and the maps' resolutions."""
    lines = _about_bodies(facts)
    if facts["bodies"] and not lines and (facts.get("flex") or {}).get("rms_angstrom"):
        lines.append("No part was found that moves as one rigid piece.")
    elif facts["bodies"] and not lines:
        lines.append(
            "No part was found that moves as one rigid piece. The change may be a bend, density that comes "
            "and goes, or a fault of the data, so look at the maps before you call it a motion."
        )
    lines += [*about_bending(facts), *_about_state_moves(facts), *about_residues(facts)]
    if resolutions := _resolutions(facts):
        lines.append(f"Resolution: {resolutions}.")
    return [*lines, *about_model_fsc(facts)]


def _about_state_moves(facts: Facts) -> list[str]:
    rows = facts.get("stateMoves", [])
    return [about_state_move(row, facts["unit"], residues_of(facts, "moved", row["second"])) for row in rows]


def about_state_move(row: Facts, unit: str, residues: str | None = None) -> str:
    """Of a row of moves.csv."""
    first, second = (
        row[end].replace("subunit", "subunit state").replace("_", " ") for end in ("first", "second")
    )
    axis = ", ".join(f"{row[f'axis_{x}']:.2f}" for x in "xyz").replace("-", "−")
    named = f" ({residues})" if residues else ""
    return (
        f"From {first} to {second}, a part with {row['mass_share']:.0%} of the mass{named} rotates by "
        f"{row['turn_deg']:.0f}° about the axis ({axis}), and its centre moves "
        f"{row['travel_angstrom']:.0f} {unit}. That explains {row['explained']:.0%} of the change there."
        + ("" if row["unique"] else " The part has so few features that larger rotations fit as well.")
    )


def gather_alike(warnings: list[str]) -> list[str]:
    """Those that differ only in the number of a state or a body become one."""
    alike: dict[tuple[str, ...], dict[str, str]] = {}
    for text in warnings:
        parts = re.fullmatch(r"(.*?)\b(state|body)_([0-9]+)( .*)", text)
        key = parts.group(1, 2, 4) if parts else (text,)
        alike.setdefault(key, {})[parts[3] if parts else ""] = text
    gathered: list[str] = []
    for key, texts in alike.items():
        if len(texts) == 1:
            gathered += texts.values()
        else:
            before, kind, after = key
            plural = "states" if kind == "state" else "bodies"
            gathered.append(f"{before}{'each' if before else 'Each'} of {plural} {listed([*texts])}{after}")
    return gathered


def _doubts(facts: Facts) -> list[str]:
    """One for each finding that follows something other than the molecule, with what it follows most."""
    doubts = []
    for k, finding in enumerate(facts["followers"]):
        value, name = max(((values[k] or 0, name) for name, values in facts["follows"]), default=(0, ""))
        if value >= facts["strongly"]:
            verb, subject = ("follow", "they") if finding.endswith("states") else ("follows", "it")
            doubts.append(
                f"{finding.capitalize()} {verb} {name} (correlation {value:.2f}), so {subject} may come from "
                "the images or their alignment, and not from the molecule."
            )
    return doubts


def _headline(facts: Facts) -> str:
    states, closed = len(facts["states"]), facts["closed"]
    if facts.get("ctfFailed"):
        return "No finding: the CTF does not fit the images"
    if facts.get("subunits"):
        return subunit_headline(facts["subunits"])
    if states == 1 and facts.get("breaksSymmetry"):
        return f"{'A continuous motion' if closed else 'A change'} that breaks the symmetry"
    if not closed and states == 1 and facts["modes"]:
        return "One state, and no clear motion"
    if not closed:
        return (
            "Nothing moves above the noise"
            if states == 1
            else f"{spelt(states)} separate states".capitalize()
        )
    motions = "one continuous motion" if len(closed) == 1 else f"{spelt(len(closed))} independent motions"
    if closed == [True]:
        motions += ", through a full circle"
    return (motions if states == 1 else f"{spelt(states)} states and {motions}").capitalize()


def _about_population(facts: Facts) -> list[str]:
    if facts.get("subunits"):
        return about_subunits(facts)
    if len(facts["states"]) == 1 and facts.get("breaksSymmetry"):
        return [f"The molecule changes in a way that breaks its {facts['symmetry']} symmetry. {UNRESOLVED}"]
    if len(facts["states"]) > 1:
        return [f"{_shares(facts['states'])}, with 95% intervals."]
    if facts["closed"]:
        return ["The molecule changes shape smoothly: the particles do not fall into separate states."]
    if facts["modes"]:
        return ["The map varies a little between particles, but too faintly to tell states or a motion."]
    return [
        "The particles look like one rigid molecule, in one state. A smaller change may show with more "
        "particles, or with a mask round the part in question (--mask)."
    ]


def _shares(states: list[Facts]) -> str:
    first, *rest = [f"{percent(row, 'share')}% ({share_range(row)})" for row in states]
    if len(states) > _MOST_LISTED:
        return f"The largest state holds {first} of the particles, and the smallest {rest[-1]}"
    others = [f"state {number} holds {share}" for number, share in enumerate(rest, 2)]
    return listed([f"State 1 holds {first} of the particles", *others])


def _free_energy(state: Facts) -> list[str]:
    """Above the first state's, and its interval."""
    if state.get("free_energy_kt") is None:
        return ["", ""]
    energy, low, high = (state[f"free_energy_{end}"] for end in ("kt", "low", "high"))
    value, _, ends = signed(energy, low, high, "").partition(" ")
    return [value, f"95% interval: {ends[1:-1]} kT"]


def _about_bodies(facts: Facts) -> list[str]:
    sentences = []
    for body in (body for body in facts["bodies"] if body["axis"]):
        copies = f" in {body['copies']} copies" if body["copies"] > 1 else ""
        turn = "through a full circle" if body["fullCircle"] else f"by ±{body['turn_sd_deg']:.1f}°"
        shift = body["shift_sd_angstrom"]
        slide = f" and slides by ±{shift:.1f} {facts['unit']}" if shift >= _LEAST_SLIDE else ""
        spread = "" if body["fullCircle"] and not slide else " (standard deviation)"
        second = ", and moves in a second way too" if body["twoWays"] else ""
        name = ": ".join(filter(None, [f"body {body['body']}", residues_of(facts, "bodies", body["body"])]))
        sentences.append(
            f"A part with {body['mass_share']:.0%} of the mass{copies} ({name}) turns {turn}"
            f"{slide}{spread}{second}, which explains {body['explained'] or 0:.0%} of the change there."
        )
    return sentences


def _resolutions(facts: Facts) -> str:
    clauses = []
    for kind, plural, lead in (
        ("state", "states", ""),
        ("subunit", "subunit states", "from all copies of a subunit, "),
        ("body", "bodies", "with each body aligned by itself, "),
        ("straightened", "", "with every particle straightened, "),
    ):
        rows = [row for row in facts["maps"] if row["name"].startswith(kind) and row["resolution"]]
        values, doubtful = [row["resolution"] for row in rows], [row for row in rows if not row["validated"]]
        if len(rows) > _MOST_LISTED:
            span = f"{min(values):.1f} to {max(values):.1f} {facts['unit']} for the {len(rows)} {plural}"
            how_many = "none" if doubtful == rows else f"{len(doubtful)} not"
            limited = sum(bool(row.get("at_limit")) for row in rows)
            notes = [f"{limited} at the Nyquist limit"] * (limited > 0) + [f"{how_many} validated"] * bool(
                doubtful
            )
            clauses.append(lead + span + (f" ({', '.join(notes)})" if notes else ""))
        elif rows:
            whole = kind == "straightened" or (kind == "state" and len(facts["states"]) == 1)
            phrases = [
                f"{row['resolution']:.1f} {facts['unit']} for "
                + (
                    "the map of all particles"
                    if whole
                    else row["name"].replace("subunit", "its state").replace("_", " ")
                )
                + resolution_caveat(row)
                for row in rows
            ]
            clauses.append(lead + listed(phrases))
    return "; ".join(clauses)


def _about_wrong_defoci(facts: Facts) -> list[str]:
    count = facts.get("wrongDefocus", 0)
    return [f"Micrographs whose CTF fit had failed ({counted(count, 'particle')}) were left out."] * (
        count > 0
    )


def _junk(facts: Facts) -> int:
    """`facts` count every particle that has no state."""
    return int(facts["junk"] - facts.get("wrongDefocus", 0))


def _methods(facts: Facts) -> list[str]:
    states, motions, modes = facts["states"], len(facts["closed"]), facts["modes"]
    poses = "poses found from the particles" if facts["posesFound"] else "the consensus refinement's poses"
    sentences = [
        f"Heterogeneity among {facts['particles']:,} particles was analysed with aspire-ginv "
        f"{facts['version']} (Vigder et al., 2026; after Moscovich et al., 2020), with {poses} and "
        f"{facts['symmetry']} symmetry{', inside a focus mask' if facts['masked'] else ''}."
    ]
    sentences += [*data_method(facts), *_about_wrong_defoci(facts)]
    if junk := _junk(facts):
        sentences.append(f"Outliers ({counted(junk, 'particle')}) were left out.")
    if not facts.get("subunits"):
        sentences.append(
            "A linear model of the variation in 3D was fitted by expectation maximisation, and "
            f"{count_of(modes, 'mode')} stood above the noise in held-out particles."
        )
    if facts.get("subunits"):
        sentences += subunit_method(facts)
    elif facts.get("breaksSymmetry"):
        sentences.append(
            "The population was fitted to cross-fitted per-particle likelihoods, with "
            f"{count_of(motions, 'continuous motion')}. The variation broke the symmetry, so the number of "
            "states was not determined."
        )
    elif modes:
        count = "chosen by hand" if facts["statesGiven"] else "found from the data"
        sentences.append(
            "The population was fitted to cross-fitted per-particle likelihoods, and had "
            f"{count_of(len(states), 'state')}, a number {count}, and "
            f"{count_of(motions, 'continuous motion')}."
        )
    if len(states) > 1 and not facts.get("subunits"):
        sentences.append(f"{_shares(states)}, with 95% intervals.")
    if modes or facts.get("subunits"):
        sentences += [*conditions_method(facts), *about_sampling(facts)]
    if moves := _about_bodies(facts):
        sentences += ["Rigid bodies and their moves were fitted to the change of the map.", *moves]
    sentences += bending_method(facts)
    if moves := _about_state_moves(facts):
        sentences += ["A rigid move of one part was fitted to the difference of the states' maps.", *moves]
    return [*sentences, *maps_method(facts, _resolutions(facts)), *model_method(facts)]
