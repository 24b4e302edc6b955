"""Stretches of a model's sequence: found from evidence at each residue, and put in words."""

from __future__ import annotations

import numpy as np

from ...io.inputs.atomic_model import AtomicModel

_MOST_PHRASES, _MOST_RANGES, _MOST_CHAINS = 4, 5, 8  # in a sentence; the rest is left to the table
_WHOLE = 0.95  # of a chain's residues, from which it is named whole


def linked(model: AtomicModel) -> np.ndarray:
    """`(r,)` true where a residue follows on from the one before in a polymer, if only across a gap."""
    polymer = model.anchors >= 0
    return np.r_[False, polymer[1:] & polymer[:-1] & (model.chains[1:] == model.chains[:-1])]


def best_stretches(model: AtomicModel, gains: np.ndarray, cost: float) -> np.ndarray:
    """`(r,)` true for the residues of greatest total gain, less a `cost` for each border within a chain."""
    costs, leads, lead = (cost * linked(model)).tolist(), [], 0.0
    for gain, own in zip(gains.tolist(), costs):  # Viterbi's recursion, in the difference of its two scores
        leads.append(lead := gain + min(max(lead, -own), own))
    chosen, inside = np.zeros(len(gains), bool), False
    for row, after in reversed(list(enumerate([*costs[1:], 0.0]))):
        chosen[row] = inside = leads[row] > (-after if inside else after)
    return chosen & (model.masses > 0)


def along_chains(model: AtomicModel, values: np.ndarray) -> np.ndarray:
    """`(r,)` values, each averaged with those of the residues on either side."""
    before = linked(model)
    after = np.roll(before, -1)
    return (values + before * np.roll(values, 1) + after * np.roll(values, -1)) / (1.0 + before + after)


def name_residues(model: AtomicModel, chosen: np.ndarray) -> str:
    """Such as "residues 330–528 of chains A and B". Ligands are named only where no polymer is."""
    polymer = model.anchors >= 0
    among = polymer if (chosen & polymer).any() else model.masses > 0
    chains: dict[str, list[str]] = {}
    sizes: dict[str, int] = {}
    for chain in dict.fromkeys(model.chains[chosen & among].tolist()):
        rows = np.flatnonzero(among & (model.chains == chain))
        text = _in_one_chain(model, rows, chosen[rows])
        chains.setdefault(text, []).append(chain)
        sizes[text] = sizes.get(text, 0) + chosen[rows].sum()
    kept = sorted(chains, key=lambda text: -sizes[text])[:_MOST_PHRASES]
    phrases = [
        f"{text} of " * bool(text) + f"chain{'s' * (len(own) > 1)} {_joined(own, _MOST_CHAINS)}"
        for text, own in chains.items()
        if text in kept
    ]
    if others := sum(len(own) for text, own in chains.items() if text not in kept):
        phrases.append(f"parts of {others} more chain{'s' * (others > 1)}")
    return "; ".join(phrases)


def _in_one_chain(model: AtomicModel, rows: np.ndarray, chosen: np.ndarray) -> str:
    """Empty for all of a polymer."""
    labels = model.labels[rows]
    if model.anchors[rows[chosen]].min() < 0:
        names = model.names[rows[chosen]]
        return _joined([f"{name} {label}" for name, label in zip(names, labels[chosen])], _MOST_RANGES)
    if chosen.mean() >= _WHOLE:
        return ""
    edges = np.flatnonzero(np.diff(np.r_[0, chosen, 0])).reshape(-1, 2)
    longest = np.sort(np.argsort(-np.diff(edges)[:, 0], kind="stable")[:_MOST_RANGES])
    ranges = [labels[a] + f"–{labels[b - 1]}" * (b - a > 1) for a, b in edges[longest].tolist()]
    ranges += [f"{len(edges) - len(longest)} more stretches"] * (len(edges) > len(longest))
    return f"residue{'s' * bool(chosen.sum() > 1)} {_joined(ranges, len(ranges))}"


def _joined(words: list[str], most: int) -> str:
    words = words if len(words) <= most else [*words[: most - 1], f"{len(words) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
