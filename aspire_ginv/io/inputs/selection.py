"""The residues that --focus names, such as `A:986-995,B:ATP`."""

from __future__ import annotations

import re

import numpy as np

from ...errors import InputError
from .atomic_model import AtomicModel
from .text import excerpt

_RANGE = re.compile(r"(-?[0-9]{1,9})([A-Za-z]?)(?:[-–](-?[0-9]{1,9})([A-Za-z]?))?")
_MOST_LISTED = 12


def select_residues(model: AtomicModel, text: str, name: str) -> np.ndarray:
    """`(r,)` true for those named. A bare range is in the chain that was named last, or else in all.

    Each item must match a residue of the model, which the file `name` holds.
    """
    chosen, chain = np.zeros(len(model.names), bool), None
    items = re.split(r"[,;\s]+", re.sub(r"\s*([:–])\s*|\s+(-)\s+", r"\1\2", text).strip(" ,;"))
    for item in items:
        if ":" in item:
            chain, _, item = item.partition(":")
        elif item in model.chains and not (chain and _RANGE.fullmatch(item)):
            chain, item = item, ""
        elif not item or not _RANGE.fullmatch(item):
            chain = None
        if chain is not None and chain not in model.chains:
            raise InputError(
                f"--focus names the chain {excerpt(chain)}, and {name} has {_some(model.chains)}. Give one "
                "of those, as in A:986-995."
            )
        within = (model.masses > 0) & (True if chain is None else model.chains == chain)
        found = within if chain and not item else _matching(model, within, item)
        if not found.any():
            numbers, ligands = model.numbers[within], model.names[within & (model.anchors < 0)]
            span = f"residues {numbers.min()} to {numbers.max()}" if len(numbers) else "only water"
            raise InputError(
                f"--focus names {excerpt(item)}, which is not in {f'chain {chain} of ' if chain else ''}"
                f"{name}. That has {span}{f', and {_some(ligands)}' if len(ligands) else ''}. Give ranges "
                "or a ligand's name, as in A:986-995,B:ATP."
            )
        chosen |= found
    return chosen


def _matching(model: AtomicModel, within: np.ndarray, item: str) -> np.ndarray:
    """A name comes first, as some ligands' are numbers."""
    named, ends = within & (np.char.upper(model.names) == item.upper()), _RANGE.fullmatch(item)
    if named.any() or ends is None:
        return named
    first, first_code, last, last_code = ends.groups()
    if last is None:
        return within & (model.numbers == int(first)) & (model.codes == first_code.upper())
    after = (model.numbers > int(first)) | (model.numbers == int(first)) & (model.codes >= first_code.upper())
    at_last = (model.numbers == int(last)) & (model.codes <= (last_code.upper() or "~"))
    return within & after & ((model.numbers < int(last)) | at_last)


def _some(names: np.ndarray) -> str:
    unique = list(dict.fromkeys(names.tolist()))
    return ", ".join(unique[:_MOST_LISTED]) + ", …" * (len(unique) > _MOST_LISTED)
