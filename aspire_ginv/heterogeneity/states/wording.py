"""The finding, in a sentence or two."""

from __future__ import annotations

from typing import Any

from .population import Population

UNTRUSTED = "No state or motion is claimed, because the CTF does not fit the images."
UNRESOLVED = "No states of the subunits could be told apart, which does not show that there are none."
_NAMED = 6  # shares: more would not be read in a sentence


def finding(population: Population, modes: int, asked: int | None, broken: bool = False) -> str:
    """`modes` are significant, and `asked` is the count of states that the user gave, if any.

    If the change has `broken` the symmetry, it may hide states.
    """
    table, closed = population.states, population.closed
    count = len(table["share"])
    if count == 1 and broken:
        motion = ", and is given as one continuous motion: position_1" if closed else ""
        return f"The change breaks the symmetry{motion}. {UNRESOLVED}"
    if count == 1 and not closed:
        if modes:
            return "One state, and no motion that could be placed: what varies is too faint to tell."
        refusal = (
            f" Noise was not cut into the {asked} states that were asked for." if (asked or 1) > 1 else ""
        )
        return f"One state, and no motion above the noise.{refusal}"
    if count == 1:
        states = "One state."
    else:
        rows = zip(table["share"][:_NAMED], table["share_low"], table["share_high"])
        shares = [f"{share:.1%} ({100 * low:.1f} to {100 * high:.1f})" for share, low, high in rows]
        shares += [f"{count - _NAMED} smaller"] * (count > _NAMED)
        as_asked = ", as asked" if asked else ""
        states = f"{count} states{as_asked}, with 95% intervals: {', '.join(shares[:-1])} and {shares[-1]}."
    if len(closed) == 1:
        return f"{states} One continuous motion{', which goes full circle' if closed[0] else ''}: position_1."
    if closed:
        names = [f"position_{k}{' (a full circle)' if ring else ''}" for k, ring in enumerate(closed, 1)]
        return f"{states} {len(closed)} independent motions: {', '.join(names[:-1])} and {names[-1]}."
    return f"{states} No continuous motion."


def about_refused_count(asked: int, symmetry: str) -> str:
    return (
        f"The {asked} states that were asked for were not made, since a change that breaks the {symmetry} "
        "symmetry would give them false shares."
    )


def about_search(record: dict[str, Any], unit: str) -> str | None:
    """How far poses that were found can be trusted, from run.json's `motion`."""
    if (search := record.get("poses")) is None:
        return None
    limit = ", which is as far as the search looks" if search["at_limit"] else ""
    return (
        f"Two independent starts, on separate halves of the particles, agree to {search['resolution']:.0f} "
        f"{unit}{limit}, and on the poses of {search['agreeing']:.0%} of the particles."
    )
