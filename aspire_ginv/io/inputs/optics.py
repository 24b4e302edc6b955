"""Each particle's CTF, contrast and origin, from its table."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .aberrations import with_aberrations
from .stack import Ctf
from .table import FLIPPED, SIGN, Table

_USUAL = {"rlnSphericalAberration": 2.7, "rlnAmplitudeContrast": 0.1}  # of most microscopes


def read_ctf(table: Table, pixel_known: bool, phase_flipped: bool) -> Ctf | None:
    defocus_u = table.numbers("rlnDefocusU", 0)
    defocus_v = table.numbers("rlnDefocusV") if "rlnDefocusV" in table.relion else defocus_u
    recorded = ((defocus_u != 0) | (defocus_v != 0)) & ("rlnDefocusU" in table.relion)
    corrected = table.numbers("rlnCtfDataAreCtfCorrected", 0) != 0
    if table.columns and not (recorded | corrected).all():
        table.warnings.append(_about_no_defocus(table, ~(recorded | corrected), recorded.any()))
    if not recorded.any() or not _has_optics(table, pixel_known):
        return None

    def within(label: str, low: float, high: float, unit: str) -> np.ndarray:
        values = table.numbers(label, _USUAL.get(label, 0.0))
        valid = (values >= low) & (values <= high)
        table.require(valid | ~recorded, label, f"from {low:,.0f} to {high:,.0f}{unit}")
        return np.where(valid, values, high)

    for label in ("rlnDefocusU", "rlnDefocusV"):
        within(label, -1e7, 1e7, " Å")
    ctf = Ctf(
        defocus_u,
        defocus_v,
        np.deg2rad(table.numbers("rlnDefocusAngle", 0) % 360),
        within("rlnVoltage", 1, 3000, " kV"),
        within("rlnSphericalAberration", -100, 100, " mm"),
        within("rlnAmplitudeContrast", -1, 1, ""),
        np.deg2rad(table.numbers("rlnPhaseShift", 0) % 360),
        within("rlnCtfBfactor", -1e4, 1e6, " Å²") * recorded,
        recorded.astype(int),
        np.full(len(table), phase_flipped),
    )
    return with_aberrations(with_corrections(ctf, table), table)


def with_corrections(ctf: Ctf, table: Table) -> Ctf:
    """With what the table says has been done to the images already."""
    power = ctf.power * np.where(table.numbers("rlnCtfDataAreCtfPremultiplied", 0) != 0, 2, 1)
    power[table.numbers("rlnCtfDataAreCtfCorrected", 0) != 0] = 0
    flipped = (table.numbers("rlnCtfDataArePhaseFlipped", 0) != 0) | (table.numbers(FLIPPED, 0) != 0)
    return replace(ctf, power=power, flipped=(power == 1) & (flipped | ctf.flipped))


def _about_no_defocus(table: Table, lacking: np.ndarray, others_have: bool) -> str:
    if others_have:
        return (
            f"{table.files[0]} has no CTF in {lacking.sum():,} of its rows, from row {lacking.argmax() + 1}, "
            "so those images were not corrected. Give their defocus, or leave them out."
        )
    remedy = (
        "If a passthrough file holds it, put that beside the table, or give --passthrough."
        if table.records is not None
        else f"If the images have one, give a table with {table.name_of('rlnDefocusU')}."
    )
    return f"{table.files[0]} has no CTF, so none was corrected. {remedy}"


def _has_optics(table: Table, pixel_known: bool) -> bool:
    """Whether the table gives enough, beside defocus, for a CTF."""
    if not pixel_known or "rlnVoltage" not in table.relion:
        absent = "voltage" if pixel_known else "pixel size"
        remedy = f"Add {table.name_of('rlnVoltage')}" if pixel_known else "Give --pixel-size"
        table.warnings.append(
            f"{table.files[0]} gives defocus but no {absent}, so the CTF was not corrected. "
            f"{remedy} to correct it."
        )
        return False
    for label, value in _USUAL.items():
        if label not in table.relion:
            table.warnings.append(
                f"{table.files[0]} has no {table.name_of(label)}, so the usual {value} was assumed."
            )
    return True


def read_signs(table: Table) -> np.ndarray | None:
    """`(n,)` float32 factors that give every image the usual contrast, or None if all have it."""
    signs = table.numbers(SIGN, 1)
    table.require(np.abs(signs) == 1, SIGN, "1 or -1")
    return signs.astype(np.float32) if (signs < 0).any() else None


def read_origins(table: Table, pixel_angstrom: np.ndarray | None, zoom: np.ndarray) -> np.ndarray | None:
    """`(n, 2)` (x, y) origins in stored pixels, or None."""

    def pair(suffix: str) -> np.ndarray | None:
        labels = [f"rlnOrigin{axis}{suffix}" for axis in "XY"]
        if not any(label in table.relion for label in labels):
            return None
        values = [table.numbers(label, 0) for label in labels]
        for label, value in zip(labels, values):
            table.require(np.abs(value) < 1e6, label, "an offset within the image")
        return np.column_stack(values)

    in_angstrom = pair("Angst")
    if in_angstrom is not None and pixel_angstrom is not None:
        return in_angstrom / pixel_angstrom[:, None]
    if (in_pixels := pair("")) is not None:
        return in_pixels * zoom[:, None]
    if in_angstrom is not None and in_angstrom.any():
        table.warnings.append(
            f"{table.files[0]} gives origins in Å but no pixel size, so they were not applied. "
            "Give --pixel-size to apply them."
        )
    return None
