"""The tables of states and of the landscape, and the counts behind a selection, as the page takes them."""

from __future__ import annotations

from typing import Any

import numpy as np

from .packing import pack_codes

_AXES = ("position_1", "position_2")  # those that a landscape can have
_OPEN_STEPS, _CLOSED_STEPS = (
    20,
    100,
)  # to a unit of position, where a stretch may end; far finer than its error
_OPEN_LIMIT = 10  # standard deviations, which no particle's position reaches
_APART = 0.5  # of a position's variance between the states, above which they are named on the landscape


def table_rows(columns: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row)) for row in zip(*map(json_numbers, columns.values()))]


def pack_landscape(landscape: dict[str, np.ndarray], findings: dict[str, np.ndarray]) -> dict[str, Any]:
    """The grid's `axes`, and each column as a list, or with two positions as rows along `position_1`."""
    names = [name for name in _AXES if name in landscape]
    axes = [np.unique(landscape[name]) for name in names]
    order, shape = np.lexsort([landscape[name] for name in names]), [len(axis) for axis in axes[::-1]]
    columns = ("share", "share_low", "share_high", "free_energy_kt")
    return {
        "axes": [json_numbers(axis) for axis in axes],
        **{name: json_numbers(landscape[name][order].reshape(shape)) for name in columns},
        "places": _state_places(findings, names),
    }


def pack_tally(findings: dict[str, np.ndarray], closed: list[bool]) -> dict[str, Any]:
    """How many particles lie in each occupied cell of state × steps of the positions. Junk lies in none.

    Cell c of a position runs from (first + c) / steps up to the next, as `select` compares float32.
    """
    names = _AXES[: len(closed)]
    usable = np.isfinite([findings[name] for name in ("state", *names)]).all(axis=0)
    codes, axes = [findings["state"][usable].astype(np.intp)], []
    for name, circle in zip(names, closed):
        steps, first = (_CLOSED_STEPS, 0) if circle else (_OPEN_STEPS, -_OPEN_LIMIT * _OPEN_STEPS)
        edges = (np.arange(first + 1, steps + 1 if circle else -first) / steps).astype(np.float32)
        codes.append(np.searchsorted(edges, findings[name][usable], side="right"))
        axes.append({"steps": steps, "first": first})
    shape = [code.max(initial=0) + 1 for code in codes]
    cells, counts = np.unique(np.ravel_multi_index(codes, shape), return_counts=True)
    states, *places = np.unravel_index(cells, shape)
    return {
        "counts": pack_codes(counts),
        "states": pack_codes(states),
        "axes": [axis | {"cells": pack_codes(place)} for axis, place in zip(axes, places)],
    }


def _state_places(findings: dict[str, np.ndarray], names: list[str]) -> list[list[float]]:
    """Each state's median position, or none if the states share the landscape, as a ligand's do."""
    places = np.column_stack([findings[name] for name in names])
    usable = np.isfinite(places).all(axis=1) & np.isfinite(findings["state"])
    places, states = places[usable], findings["state"][usable].astype(np.intp) - 1
    if len(sizes := np.bincount(states)) < 2 or not sizes.all():
        return []
    medians = np.array([np.median(places[states == state], axis=0) for state in range(len(sizes))])
    left = ((places - medians[states]) ** 2).mean(axis=0)
    return json_numbers(medians) if (left < (1 - _APART) * places.var(axis=0)).any() else []


def json_numbers(values: np.ndarray) -> list[Any]:
    """To six digits, with None where JSON has no number."""
    if values.ndim > 1:
        return [json_numbers(row) for row in values]
    if values.dtype.kind in "iuU":
        return values.tolist()
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values.tolist()]
