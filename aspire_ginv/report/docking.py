"""The docking of an atomic model, in words. `model` is run.json's record of it."""

from __future__ import annotations

from .numbers import Facts, count_of

_EXPANDED = {"assembly": "the operators of its assembly", "symmetry": "the map's symmetry"}


def about_docking(model: Facts) -> str:
    how = "lay in the map already" if model["in_place"] else "was docked as one rigid piece"
    if model["expanded"]:
        how += f", and {_EXPANDED[model['expanded']]} gave it {count_of(model['chains'], 'chain')}"
    return (
        f"The model {model['name']} {how}. Its correlation with the map is {model['correlation']:.2f}, "
        f"out to {model['resolution']:.1f} Å."
    )


def about_hand(model: Facts | None) -> str:
    """Of poses that were found."""
    return "The model settled the hand." if model and model["hand_known"] else "The hand is not determined."


def docking_warnings(model: Facts) -> list[str]:
    warnings = []
    if model["mirrored"]:
        warnings.append(
            f"The map has the wrong hand: only the mirror image of {model['name']} fits it. Given poses are "
            "never changed, so the models in model/ are mirror images, and the sense of each rotation is "
            "reversed. Names, shares and sizes hold. Refine again from a flipped map, or add --find-poses."
        )
    if model["ambiguous"]:
        stakes = ", and so is the place of the focus" if model["focus"] else ""
        warnings.append(
            f"{model['name']} fits the map as well in more than one way, so which chain is which is "
            f"arbitrary{stakes}. To choose, give a model that lies in the map already."
        )
    return warnings
