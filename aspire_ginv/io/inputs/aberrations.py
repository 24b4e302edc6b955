"""The optics that matter at high resolution, from a table's RELION columns.

None is needed for a map, so one that cannot be read is left out with a warning.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...labels import factorize
from .stack import Ctf
from .table import Table, as_numbers

TILT = ("rlnBeamTiltX", "rlnBeamTiltY")
MAGNIFICATION = ("rlnMagMat00", "rlnMagMat01", "rlnMagMat10", "rlnMagMat11")
ODD, EVEN = "rlnOddZernike", "rlnEvenZernike"
_MOST_DISTORTION = 0.1  # real ones are a few percent, even where they stand in for a wrong pixel size
_MOST_TERMS = 49  # out to the twelfth order, where RELION fits the fourth
_LARGEST = 1e12  # so that a phase stays finite in single precision


def with_aberrations(ctf: Ctf, table: Table) -> Ctf:
    odd = _zernike_terms(table, ODD)
    if (tilt_mrad := _finite_columns(table, TILT, [0, 0])) is not None:
        # A tilt t gives the phase −2π Cs λ² k² (t·k).
        coma = -2e4 * np.pi * (ctf.spherical_aberration_mm * ctf.wavelength_angstrom**2)[:, None] * tilt_mrad
        odd = (
            np.zeros((len(table), 6)) if odd is None else np.pad(odd, [(0, 0), (0, max(0, 6 - odd.shape[1]))])
        )
        odd[:, :6] += coma_as_zernike(coma)
    scale = _finite_columns(table, ("rlnCtfScalefactor",), [1])
    return replace(
        ctf,
        scale=None if scale is None or not scale.any() else scale[:, 0].astype(np.float32),
        magnification=_magnification(table),
        odd_zernike=odd,
        even_zernike=_zernike_terms(table, EVEN),
    )


def coma_as_zernike(coma: np.ndarray) -> np.ndarray:
    """`(n, 2)` c of the phase k² (c·k) to `(n, 6)` odd terms, as k³ cos θ = (Z₃¹ + 2 Z₁¹) / 3."""
    x, y = coma.T / 3
    return np.column_stack([2 * y, 2 * x, 0 * x, y, x, 0 * x])


def _magnification(table: Table) -> np.ndarray | None:
    identity = np.array([1.0, 0, 0, 1])
    matrices = _finite_columns(table, MAGNIFICATION, identity.tolist())
    if matrices is None:
        return None
    # Some conversions from cryoSPARC leave its difference from the identity.
    matrices[np.abs(matrices).max(axis=1) < _MOST_DISTORTION] += identity
    if (wrong := np.abs(matrices - identity).max(axis=1) > _MOST_DISTORTION).any():
        _leave_out(table, MAGNIFICATION[0], wrong.argmax(), "part of a matrix near the identity")
        return None
    return None if (matrices == identity).all() else matrices.reshape(-1, 2, 2)


def _finite_columns(table: Table, labels: tuple[str, ...], usual: list[float]) -> np.ndarray | None:
    """`(n, labels)`, or None if they are all as `usual`."""
    if not table.relion.keys() & labels:
        return None
    values = np.tile(np.array(usual, float), (len(table), 1))
    for column, label in zip(values.T, labels):
        if label in table.relion:
            column[:] = as_numbers(table.relion[label])
            if not (sound := np.abs(column) < _LARGEST).all():
                _leave_out(table, label, sound.argmin(), "a number")
                return None
    return None if (values == usual).all() else values


def _zernike_terms(table: Table, label: str) -> np.ndarray | None:
    """`(n, terms)` from lists such as [0.1,0,-3]."""
    if label not in table.relion:
        return None
    texts, codes = factorize(table.relion[label])
    terms = np.zeros((len(texts), _MOST_TERMS))
    for code, text in enumerate(texts):
        numbers = as_numbers(np.array(text.strip("[] ").replace(",", " ").split(), object))
        if len(numbers) > _MOST_TERMS or not (np.abs(numbers) < _LARGEST).all():
            _leave_out(table, label, (codes == code).argmax(), "a list of numbers")
            return None
        terms[code, : len(numbers)] = numbers
    used = np.flatnonzero(terms.any(axis=0))
    return terms[:, : used[-1] + 1][codes] if len(used) else None


def _leave_out(table: Table, label: str, row: np.integer, expected: str) -> None:
    table.warnings.append(
        f"{table.where(row)}: {table.name_of(label)} is not {expected}, so it was applied to no particle. "
        "Correct it for maps at high resolution."
    )
