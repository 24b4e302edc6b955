"""The subunits' states, their counts and their couplings: as the page's data, and in words."""

from __future__ import annotations

from ..heterogeneity.subunits.finding import Subunits
from ..heterogeneity.thresholds import DIFFERENCE_P, MIN_COUPLING_KT
from .numbers import Facts, count_of, listed, percent, share_range, signed
from .populations import table_rows

_ALL_NAMED, _LEAST_SHARE = 6, 0.01  # counts; and among more, the share of those that are named


def subunit_facts(subunits: Subunits | None) -> Facts | None:
    if subunits is None:
        return None
    facts: Facts = {name: table_rows(subunits.tables[name]) for name in ("subunits", "counts", "coupling")}
    for row, sign in zip(facts["coupling"], subunits.cooperation):
        row["sign"] = int(sign)
    return facts | {"each": subunits.arrangement.count, "byPattern": subunits.space.orbits is not None}


def subunit_headline(own: Facts) -> str:
    signs = {row["sign"] for row in own["coupling"]} - {0}
    verdicts = {
        (): "with no sign of cooperation",
        (1,): "and neighbours cooperate",
        (-1,): "with negative cooperativity",
    }
    verdict = verdicts.get(tuple(signs), "with both positive and negative cooperativity")
    return f"Each subunit has {count_of(len(own['subunits']), 'state')}, {verdict}"


def about_subunits(facts: Facts) -> list[str]:
    """The shares, the counts beside those of independent subunits, and the couplings."""
    own = facts["subunits"]
    first, *others = (f"{percent(row)}% ({share_range(row)})" for row in own["subunits"])
    shares = [f"{first} of all subunits are in state 1"]
    shares += [f"{share} in state {number}" for number, share in enumerate(others, 2)]
    rows = own["counts"]
    if len(rows) > _ALL_NAMED:
        rows = [row for row in rows if max(row["share"], row["if_independent"]) >= _LEAST_SHARE]
    found, expected = (listed([f"{row[name]:.1%}" for row in rows]) for name in ("share", "if_independent"))
    kinds = "patterns, up to a symmetry rotation" if own["byPattern"] else "counts of changed subunits"
    return [
        f"Each of the {own['each']} subunits has {count_of(len(shares), 'state')}. With 95% intervals, "
        f"{listed(shares)}.",
        f"Particles with {listed([str(row['changed']) for row in rows])} subunits changed from state 1 "
        f"make up {found}. Independent subunits would give {expected}.",
        *_about_couplings(own["coupling"]),
        f"The molecule's {len(facts['states'])} states are its {kinds}. Any motion beside them is not given.",
    ]


def subunit_method(facts: Facts) -> list[str]:
    return [
        "The modes of one subunit were learnt from all its symmetry copies, and its number of states was "
        "found from cross-fitted likelihoods. All subunits of a particle were classified jointly, with their "
        "overlap in projection modelled, and contrast and pose integrated out. Shares were fitted to those "
        "likelihoods, and couplings are those of a Potts model of neighbouring subunits. A coupling of "
        f"{MIN_COUPLING_KT} kT or more was taken as significant at p < {DIFFERENCE_P}, with Bonferroni's "
        "correction.",
        *about_subunits(facts),
    ]


def subunit_cells(own: Facts | None) -> Facts | None:
    """For the page's two tables."""
    if own is None:
        return None
    verdicts = {1: "cooperate", 0: "not significant", -1: "anti-cooperate"}
    return {
        "shares": [f"{percent(row)}% ({share_range(row)})" for row in own["subunits"]],
        "couplings": [[_pair(row), _coupling(row), verdicts[row["sign"]]] for row in own["coupling"]],
    }


def _about_couplings(rows: list[Facts]) -> list[str]:
    verbs = {1: "cooperate", -1: "show negative cooperativity"}
    lines = [
        f"Subunits {_pair(row)} {verbs[row['sign']]}: a pair in the same state gains {_coupling(row)} over a "
        "pair that differs."
        for row in rows
        if row["sign"]
    ]
    if others := [f"{_coupling(row)} for those {_pair(row)}" for row in rows if not row["sign"]]:
        which = "other neighbours" if lines else "neighbours"
        lines.append(f"No cooperation was detected between {which}: the coupling is {listed(others)}.")
    return lines


def _pair(row: Facts) -> str:
    distance = "" if row["distance_angstrom"] is None else f" and {row['distance_angstrom']:.0f} Å"
    return f"{row['turn_deg']:.0f}°{distance} apart"


def _coupling(row: Facts) -> str:
    return signed(row["coupling_kt"], row["coupling_low"], row["coupling_high"], " kT")
