"""The columns of states.csv and conditions.csv, from the shares and their influence values."""

from __future__ import annotations

import numpy as np

from ..differences import Table
from ..intervals import Estimate, Sampling


def share_table(sampling: Sampling, shares: Estimate) -> Table:
    """Of one set of states. A free energy is `−log` of a share over the first's, if neither may be 0."""
    low, high = sampling.share_interval(shares)
    each = np.eye(len(low))
    energies = shares.log().combined(each[0] - each)
    columns = (
        np.where((low > 0) & (low[0] > 0), [energies.values, *sampling.interval(energies)], np.nan) + 0.0
    )
    table = {"share": shares.values, "share_low": low, "share_high": high}
    return table | dict(zip(("free_energy_kt", "free_energy_low", "free_energy_high"), columns))


def by_condition(sampling: Sampling, tables: list[Table]) -> Table:
    """Each condition's table in turn, under its name. One that is all junk has no rows."""
    kept = np.flatnonzero(sampling.sizes())
    names = np.repeat(np.array(sampling.names)[kept], len(next(iter(tables[0].values()))))
    return {"condition": names} | {
        name: np.concatenate([tables[k][name] for k in kept]) for name in tables[0]
    }


def condition_table(sampling: Sampling, shares: Estimate) -> Table:
    k = len(shares.values) // len(sampling.names)
    own = (shares.take(slice(start, start + k)) for start in range(0, len(shares.values), k))
    return by_condition(
        sampling, [{"state": np.arange(1, k + 1)} | share_table(sampling, each) for each in own]
    )


def with_counts(table: Table, **counts: np.ndarray) -> Table:
    """The counts go before the free energies, whose columns came later."""
    energies = {name: values for name, values in table.items() if name.startswith("free_energy")}
    return {name: values for name, values in table.items() if name not in energies} | counts | energies
