"""The rotations of a molecule's point group, with the axes where RELION puts them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError

_HIGHEST_ORDER = 200  # of an axis
_GOLDEN = (1 + 5**0.5) / 2
_X, _Y, _Z = np.eye(3)
# Axes, as (order, direction), whose turns generate the group.
_POLYHEDRA: dict[str, list[tuple[int, Any]]] = {
    "T": [(3, _Z), (2, (0, 2**0.5, 1))],
    "Txyz": [(2, _Z), (3, (1, 1, 1))],  # ASPIRE's, with its twofold axes along x, y and z
    "O": [(4, _Z), (3, (1, 1, 1))],
    "I1": [(2, _X), (2, _Z), (5, (0, 1, _GOLDEN)), (3, (1, 1, 1))],
    "I2": [(2, _X), (2, _Z), (5, (1, 0, _GOLDEN)), (3, (1, 1, 1))],
    "I3": [(5, _Z), (2, (-1, 0, _GOLDEN))],
    "I4": [(5, _Z), (2, (1, 0, _GOLDEN))],
}


def point_group(name: str) -> np.ndarray:
    """`(g, 3, 3)` rotations of map coordinates (x, y, z), the identity first.

    For each R, the RELION poses `A` and `A @ R` give the same image. Dn has a twofold axis along x,
    and Dny, which is cryoSPARC's Dn, has it along y.
    """
    name = symmetry_name(name)
    if name in _POLYHEDRA:
        return _generated([_turn(axis, 2 * np.pi / order) for order, axis in _POLYHEDRA[name]])
    order = int(name[1:].removesuffix("y"))
    ring = np.array([_turn(_Z, 2 * np.pi * step / order) for step in range(order)])
    if name[0] == "C":
        return ring
    return np.concatenate([ring, ring @ _turn(_Y if name.endswith("y") else _X, np.pi)])


def recorded_group(settings: Mapping[str, Any]) -> np.ndarray:
    """`(g, 3, 3)` the group that a run used, from the `settings` of its run.json.

    Where `symmetry_axes` is a rotation Q, the particles' axes are not the named group's: each R is `Q R Qᵀ`.
    """
    group, axes = point_group(settings["symmetry"]), settings.get("symmetry_axes")
    return group if axes is None else np.array(axes) @ group @ np.array(axes).T


def symmetry_name(name: str) -> str:
    """The one spelling of a point group's name."""
    text = name.strip().upper() if isinstance(name, str) else ""
    if (polyhedron := "I2" if text == "I" else text.capitalize()) in _POLYHEDRA:
        return polyhedron
    if axial := re.fullmatch(r"C([0-9]{1,9})|D([0-9]{1,9})(Y?)", text):
        order = int(axial[1] or axial[2])
        if 1 <= order <= _HIGHEST_ORDER:
            return f"{text[0]}{order}{'y' if axial[3] and order % 2 else ''}"
        cause = f"has an axis of order {order:,}, and that must be from 1 to {_HIGHEST_ORDER}"
    elif re.fullmatch(r"C[IS]|S[0-9]+|[CD][0-9]+[VHD]|T[DH]|OH|I[1-5]?H", text):
        cause = "has a mirror or an inversion, which no protein has"
    else:
        cause = "is not a known point group"
    raise InputError(
        f"symmetry (--symmetry) {name!r:.80} {cause}. Give Cn, Dn, T, O, I or I1 to I4, such as C1 or D7."
    )


def _turn(axis: np.ndarray | tuple[float, ...], angle_rad: float) -> np.ndarray:
    cross = np.cross(np.eye(3), np.asarray(axis) / np.linalg.norm(axis))
    return np.eye(3) + np.sin(angle_rad) * cross + (1 - np.cos(angle_rad)) * cross @ cross


def _generated(generators: list[np.ndarray]) -> np.ndarray:
    found = [np.eye(3)]
    for rotation in found:  # which grows as it is walked
        for product in rotation @ np.array(generators):
            if np.abs(np.array(found) - product).max(axis=(1, 2)).min() > 1e-6:
                found.append(product)
    return np.array(found)
