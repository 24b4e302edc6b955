"""The conditions of `--conditions`: optics groups, a column's values, or parts of the micrographs' names."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...labels import factorize
from .micrographs import recorded_columns
from .stack import Stack
from .table import as_numbers, no_such_column
from .text import excerpt

_OPTICS_COLUMNS, _OPTICS_NAME = ("rlnOpticsGroup", "ctf/exp_group_id"), "rlnOpticsGroupName"
_NAME_COLUMNS = "rlnMicrographName", "location/micrograph_path", "cisTEMOriginalImageFilename"
_MOST_OPTICS_GROUPS = 8  # more are the holes of a beam shift, of which there are nine or more
_MOST_CONDITIONS = 20  # more than a figure could set side by side
_UNMATCHED = "other"


class Conditions(NamedTuple):
    names: list[str]  # in the table's order. Without conditions there is one, with no name.
    codes: np.ndarray  # (n,) each row's place among them
    source: str | None  # what marks them, in words

    @classmethod
    def none(cls, n: int) -> Conditions:
        return cls([""], np.zeros(n, int), None)


def read_conditions(stack: Stack, given: Any) -> Conditions:
    """`given` is a column, a regular expression, "none", `(n,)` labels, or None for the optics groups."""
    columns = recorded_columns(stack)
    if given is None:
        found = _optics_groups(columns)
        return found if found and 1 < len(found.names) <= _MOST_OPTICS_GROUPS else Conditions.none(len(stack))
    if not isinstance(given, str):
        if np.shape(given) != (len(stack),):
            raise InputError(
                f"conditions must be a column, a pattern, or one label for each of the {len(stack):,} rows "
                f"of {stack.name}, and has the shape {np.shape(given)}."
            )
        found = Conditions(*_labels(np.asarray(given)), "the labels given")
    elif given.lower() == "none":
        return Conditions.none(len(stack))
    elif (name := given if given in columns else given.removeprefix("_")) in columns:
        optics = _optics_groups(columns) if name in (*_OPTICS_COLUMNS, _OPTICS_NAME) else None
        found = optics or Conditions(*_labels(columns[name]), f"the column {name}")
    else:
        found = _by_pattern(stack, columns, given)
    if not 1 < len(found.names) <= _MOST_CONDITIONS:
        raise InputError(
            f"--conditions needs from 2 to {_MOST_CONDITIONS} conditions, and {stack.name} has "
            f"{len(found.names):,} by {found.source}, such as {excerpt(found.names[0])}. Choose another "
            "column or pattern."
        )
    return found


def _labels(values: np.ndarray) -> tuple[list[str], np.ndarray]:
    names, codes = factorize(values)
    return [name.removesuffix(".0") for name in names] if values.dtype.kind == "f" else names, codes


def _optics_groups(columns: dict[str, np.ndarray]) -> Conditions | None:
    """In the order of their numbers, as the optics table has them, and by their names."""
    values = next((columns[label] for label in _OPTICS_COLUMNS if label in columns), None)
    if values is None:
        return None
    numbers, codes = _labels(values)
    order = np.argsort(as_numbers(np.array(numbers, object)), kind="stable")
    names = numbers = [numbers[k] for k in order]
    if _OPTICS_NAME in columns:
        own, places = _labels(columns[_OPTICS_NAME][np.unique(codes, return_index=True)[1][order]])
        names = own if len(own) == len(order) else [f"{own[k]} ({n})" for k, n in zip(places, numbers)]
    return Conditions(names, np.argsort(order)[codes], "the optics groups")


def _by_pattern(stack: Stack, columns: dict[str, np.ndarray], text: str) -> Conditions:
    """A condition is named by what the pattern's brackets match, or else by the whole match."""
    if not columns:
        raise InputError(f"--conditions needs a table, and {stack.name} has none. Give a STAR or .cs file.")
    names, codes = factorize(next((columns[label] for label in _NAME_COLUMNS if label in columns), []))
    try:
        matches, fault = [re.search(text, name) for name in names], "matches no micrograph's name"
    except (re.error, OverflowError, RecursionError) as error:
        matches, fault = [], f"is not valid ({error})"
    parts = [match and ("_".join(filter(None, match.groups())) or match[0]) for match in matches]
    if not any(parts):
        example = f" A micrograph is named {excerpt(names[0])}." if names else ""
        raise InputError(
            f"--conditions: {stack.name} {no_such_column(text, list(columns))} As a regular expression, it "
            f"{fault}.{example}"
        )
    labels, places = factorize(part or _UNMATCHED for part in parts)
    return Conditions(labels, places[codes], f"the pattern {text} in the micrographs' names")
