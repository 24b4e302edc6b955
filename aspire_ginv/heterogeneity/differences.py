"""How each condition differs from the first: the rows of differences.csv."""

from __future__ import annotations

import numpy as np

from .intervals import Estimate, Sampling
from .thresholds import DIFFERENCE_P

Table = dict[str, np.ndarray]


def difference_table(
    sampling: Sampling, quantities: list[str], estimate: Estimate, are_shares: bool = False
) -> Table:
    """The estimate holds these quantities for one condition after another.

    A share's energy is the fall in its log odds. It is left out where either condition may lack the state.
    """
    count, q = len(sampling.names), len(quantities)
    contrasts = np.kron(np.eye(count)[1:] - np.eye(count)[0], np.eye(q))
    difference, energy = estimate.combined(contrasts), np.full((3, len(contrasts)), np.nan)
    if are_shares:
        low, high = sampling.share_interval(estimate)
        known = np.abs(contrasts) @ ((low <= 0) | (high >= 1)) == 0
        fall = estimate.log_odds().combined(-contrasts)
        energy[:, known] = np.array([fall.values, *sampling.interval(fall)])[:, known]
    low, high = sampling.interval(difference)
    table = {"condition": np.repeat(sampling.names[1:], q), "quantity": np.tile(quantities, count - 1)}
    table |= {"difference": difference.values, "difference_low": low, "difference_high": high}
    table |= dict(zip(("energy_kt", "energy_low", "energy_high"), energy))
    sizes = sampling.sizes()
    seen = np.repeat(sizes[0] * sizes[1:] > 0, q)  # all of a condition may be junk
    return {
        name: values[seen] for name, values in (table | {"p_value": sampling.p_values(difference)}).items()
    }


def joined_differences(sampling: Sampling, *tables: Table | None) -> Table | None:
    """Condition by condition. None if there is no row."""
    given = [table for table in tables if table and len(table["condition"])]
    if not given:
        return None
    whole = {name: np.concatenate([table[name] for table in given]) for name in given[0]}
    order = np.argsort([sampling.names.index(name) for name in whole["condition"]], kind="stable")
    return {name: values[order] for name, values in whole.items()}


def significant(p_values: np.ndarray) -> np.ndarray:
    """Which differences are claimed, with Bonferroni's correction for their number."""
    return np.asarray(p_values) * len(p_values) < DIFFERENCE_P
