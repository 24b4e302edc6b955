"""Counts, shares and lists as they stand in a sentence."""

from __future__ import annotations

import math
from typing import Any

Facts = dict[str, Any]  # as `motion.pack_motion` and `sharp.add_sharp` gather them

_NUMBER_WORDS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


def percent(row: Facts, name: str = "share") -> str:
    """With the decimals that tell the ends of a share's interval apart, and the share from none."""
    fineness = 100 * min(row["share_high"] - row["share_low"], row["share"])
    decimals = _decimals(fineness) if fineness > 0 else 0
    return f"{100 * row[name]:.{decimals}f}"


def share_range(row: Facts) -> str:
    return f"{percent(row, 'share_low')}–{percent(row, 'share_high')}%"


def signed(value: float, low: float, high: float, unit: str) -> str:
    """Such as "+1.3 kT (1.1 to 1.5)", with the decimals that tell the ends apart."""
    decimals = _decimals(high - low) if high > low else 1
    return f"{value:+.{decimals}f}{unit} ({low:.{decimals}f} to {high:.{decimals}f})".replace("-", "−")


def _decimals(width: float) -> int:
    """Up to three, so that this width spans at least three of the last."""
    return min(3, max(0, math.ceil(math.log10(3 / width))))


def count_of(count: int, noun: str) -> str:
    return f"{spelt(count)} {noun}{'s' * (count > 1)}"


def counted(count: int, noun: str) -> str:
    """In figures."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def map_title(name: str, facts: Facts) -> str:
    if name == "state_1" and len(facts["states"]) == 1:
        return "All particles"
    return name.replace("subunit", "subunit state").replace("_", " ").capitalize()


def spelt(count: int) -> str:
    return _NUMBER_WORDS[count] if count < len(_NUMBER_WORDS) else str(count)


def listed(phrases: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))
