"""The conditions side by side, and what the intervals were taken over: as the page's data, and in words."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ..heterogeneity.differences import significant
from ..heterogeneity.states.population import ByCondition
from ..heterogeneity.thresholds import DIFFERENCE_P
from .numbers import Facts, listed, percent, share_range, signed, spelt
from .populations import json_numbers, table_rows

_MOST_CLAIMS = 4  # in sentences; more are left to the table


def sampling_facts(record: dict[str, Any], comparison: ByCondition | None) -> Facts:
    """From run.json's `motion`. `degrees` comes with the bodies."""
    facts: Facts = {"micrographs": record["micrographs"], "conditions": None, "degrees": []}
    if comparison is not None:
        circles = [f"position_{k}" for k, closed in enumerate(record["closed"], 1) if closed]
        differences = table_rows(comparison.differences or {})
        for row, claimed in zip(differences, significant(np.array([row["p_value"] for row in differences]))):
            row |= {"claimed": bool(claimed), "circle": row["quantity"] in circles}
        shares = table_rows(comparison.shares)
        facts["conditions"] = record["conditions"] | {"shares": shares, "differences": differences}
    return facts


def pack_profiles(comparison: ByCondition | None) -> list[dict[str, Any]]:
    """Along each position, each condition's share of the steps. Only a single position has a band."""
    if comparison is None or (table := comparison.landscapes) is None:
        return []
    axes, profiles = [name for name in table if name.startswith("position_")], []
    for axis in axes:
        steps, places = np.unique(table[axis], return_inverse=True)
        curves = []
        for name in dict.fromkeys(table["condition"].tolist()):
            own, columns = table["condition"] == name, ("share", "share_low", "share_high")
            sums = {
                key: np.bincount(places[own], table[key][own])
                for key in columns[: 3 if len(axes) == 1 else 1]
            }
            curves.append({"condition": name} | {key: json_numbers(values) for key, values in sums.items()})
        profiles.append({"x": json_numbers(steps), "curves": curves})
    return profiles


def about_intervals(facts: Facts) -> str:
    grids = " They leave out how grids differ, which one grid for each condition cannot show."
    return _about_clusters(facts) + grids * bool(facts.get("conditions"))


def _about_clusters(facts: Facts) -> str:
    counts, conditions = facts.get("micrographs") or [0], facts.get("conditions")
    if not any(counts):
        return (
            "The intervals take the particles as independent, since the table shows too few micrographs. "
            "Where ice favours a state, the true errors are larger."
        )
    lacking = [name for name, count in zip(conditions["names"], counts) if not count] if conditions else []
    but = f", but over the particles for {listed(lacking)}, with too few" if lacking else ""
    return f"The intervals are taken over {sum(counts):,} micrographs{but}."


def about_conditions(facts: Facts) -> list[str]:
    """Only what is significant after correction for the number of comparisons is claimed."""
    if not (conditions := facts.get("conditions")):
        return []
    names, rows = conditions["names"], conditions["differences"]
    opening = f"{spelt(len(names)).capitalize()} conditions, by {conditions['source']}: {listed(names)}."
    if not rows:
        return [f"{opening} No state or motion was found by which they could differ."]
    claimed = [row for row in rows if row["claimed"] and not _mirrors_another(row, rows)]
    if not claimed:
        level = f"p < {DIFFERENCE_P} over all comparisons"
        return [f"{opening} None differs significantly from {names[0]} ({level})."]
    strongest = sorted(claimed, key=lambda row: row["p_value"])[:_MOST_CLAIMS]
    lines = [_in_a_sentence(row, facts) for row in claimed if row in strongest]
    if more := len(claimed) - len(lines):
        lines.append(
            f"differences.csv has {spelt(more)} more that {'is' if more == 1 else 'are'} significant."
        )
    return [opening, *lines, *about_moves(facts), *_about_absent_states(conditions)]


def about_moves(facts: Facts) -> list[str]:
    """The significant shifts along a position, as the first body that follows it moves."""
    rows = (facts.get("conditions") or {}).get("differences", [])
    moves = [row | own for row in rows if row["claimed"] for own in _in_degrees(row, facts)[:1]]
    return [_in_a_sentence(row, facts) for row in moves[:_MOST_CLAIMS]]


def conditions_method(facts: Facts) -> list[str]:
    if not facts.get("conditions"):
        return []
    return [
        "The conditions shared one set of states and positions, and each had its own weights, after its "
        "envelope, noise spectrum and magnification had been fitted. A difference was taken as significant "
        f"at p < {DIFFERENCE_P}, with Bonferroni's correction."
    ]


def difference_rows(facts: Facts) -> list[list[str]]:
    """For the page's table: the condition, what differs, by how much, in kT, and whether significantly."""
    rows = (facts.get("conditions") or {}).get("differences", [])
    rows = [each for row in rows for each in (row, *(row | own for own in _in_degrees(row, facts)))]
    return [
        [
            row["condition"],
            _subject(row).capitalize(),
            _amount(row),
            _energy_change(row),
            "yes" * row["claimed"] or "no",
        ]
        for row in rows
    ]


def _mirrors_another(row: Facts, rows: list[Facts]) -> bool:
    """Of two states, what one gains the other loses."""
    kind, _, number = row["quantity"].rpartition("_")
    return (
        kind.endswith("state") and number == "1" and all(other["quantity"] != f"{kind}_3" for other in rows)
    )


def _in_a_sentence(row: Facts, facts: Facts) -> str:
    conditions = facts["conditions"]
    first, name = conditions["names"][0], row["condition"]
    amounts = ", or ".join(filter(None, [_amount(row), _energy_change(row)]))
    if row["quantity"].startswith("state_"):
        here, there = (
            next(
                own
                for own in conditions["shares"]
                if (own["condition"], f"state_{own['state']}") == (each, row["quantity"])
            )
            for each in (name, first)
        )
        return (
            f"{_subject(row).capitalize()} holds {percent(here)}% ({share_range(here)}) of {name} and "
            f"{percent(there)}% ({share_range(there)}) of {first}: {amounts}."
        )
    return f"From {first} to {name}, {_subject(row)} changes by {amounts}."


def _about_absent_states(conditions: Facts) -> list[str]:
    absent = [row for row in conditions["shares"] if row["share_low"] == 0][:_MOST_CLAIMS]
    if not absent:
        return []
    lacks = listed(
        [
            f"state {row['state']} in {row['condition']} (at most {percent(row, 'share_high')}%)"
            for row in absent
        ]
    )
    return [f"Not detected: {lacks}. Fitted envelopes, noise and magnifications do not explain that."]


def _in_degrees(row: Facts, facts: Facts) -> list[Facts]:
    key = row["condition"], row["quantity"]
    return [own for own in facts["degrees"] if (own["condition"], own["along"]) == key]


def _subject(row: Facts) -> str:
    if move := re.fullmatch(r"(turn|shift)_(\d+)(.*)_(deg|angstrom)", row["quantity"]):
        return f"the {move[1]} of body {move[2]}{move[3].replace('_', ' ')}"
    words = row["quantity"].replace("_", " ")
    return f"the mean of {words}" if words.startswith("position") else words


def _ends(row: Facts, scale: float = 1) -> tuple[float, float, float]:
    return scale * row["difference"], scale * row["difference_low"], scale * row["difference_high"]


def _amount(row: Facts) -> str:
    if "state_" in row["quantity"]:
        return signed(*_ends(row, 100), " percentage points")
    units = {
        "position": " of a circle" if row.get("circle") else " SD",
        "turn": "°",
        "shift": " Å",
        "coupling": " kT",
    }
    return signed(*_ends(row), units.get(row["quantity"].partition("_")[0], ""))


def _energy_change(row: Facts) -> str:
    return (
        ""
        if row["energy_kt"] is None
        else signed(row["energy_kt"], row["energy_low"], row["energy_high"], " kT")
    )
