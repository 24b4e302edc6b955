"""What cryoSPARC's Global CTF Refinement found, in RELION's terms.

With k in 1/Å at the angle θ, its phases are

    odd = ±2π (−shift·k + λ² k² tilt·k + λ² k³ trefoil·(cos 3θ, sin 3θ) / 3)
    even = 2π λ³ k⁴ tetra·(cos 2θ, sin 2θ, cos 4θ / 4, sin 4θ / 4), of the sign of spherical aberration

and `anisomag` is the matrix less the identity. cryoSPARC does not document these; they are as other readers
of its files take them. Shift and tilt oppose, as alignment absorbs the linear part of a coma. The overall
sign of the odd phase is unconfirmed, so it is + unless the particles contradict that.
"""

from __future__ import annotations

import numpy as np

from ..aberrations import EVEN, MAGNIFICATION, ODD, TILT, coma_as_zernike
from ..stack import electron_wavelength

_MOST_TILT_RAD = 0.05  # more is coma in a microscope with next to no Cs, which a tilt cannot express

FIELD_NAMES = dict.fromkeys(TILT, "ctf/tilt_A") | dict.fromkeys(MAGNIFICATION, "ctf/anisomag")
FIELD_NAMES |= {ODD: "ctf/shift_A, ctf/tilt_A or ctf/trefoil_A", EVEN: "ctf/tetra_A"}


def aberration_columns(numbers: dict[str, np.ndarray], odd_sign: int = 1) -> dict[str, np.ndarray]:
    """RELION's columns from a table's `(n,)` ones, for the aberrations that any particle has."""
    if "ctf/accel_kv" not in numbers:
        return {}
    wavelength = electron_wavelength(numbers["ctf/accel_kv"])[:, None]
    none = np.zeros(len(wavelength))

    def field(name: str, width: int) -> np.ndarray:
        return np.column_stack([numbers.get(f"ctf/{name}[{i}]", none) for i in range(width)]).astype(float)

    columns: dict[str, np.ndarray] = {}
    if (distortion := field("anisomag", 4)).any():
        columns |= dict(zip(MAGNIFICATION, (distortion + [1, 0, 0, 1]).T))
    tilt = odd_sign * field("tilt_A", 2)
    cs_angstrom = 1e7 * numbers.get("ctf/cs_mm", none)[:, None].astype(float)
    as_tilt = np.abs(tilt) < _MOST_TILT_RAD * np.abs(cs_angstrom)
    if tilt[as_tilt].any():
        columns |= dict(zip(TILT, np.where(as_tilt, -1e3 * tilt / cs_angstrom, 0).T))
    odd = coma_as_zernike(np.where(as_tilt, 0, 2 * np.pi * wavelength**2 * tilt))
    odd[:, [1, 0]] -= odd_sign * 2 * np.pi * field("shift_A", 2)
    odd[:, [5, 2]] += odd_sign * 2 * np.pi / 3 * wavelength**2 * field("trefoil_A", 2)
    # k⁴ cos 2θ is (Z₄² + 3 Z₂²) / 4.
    tetra, even = np.pi / 2 * wavelength**3 * field("tetra_A", 4), np.zeros((len(none), 9))
    even[:, [7, 5, 8, 4]], even[:, [3, 1]] = tetra, 3 * tetra[:, :2]
    return columns | {label: _as_lists(terms) for label, terms in ((ODD, odd), (EVEN, even)) if _any(terms)}


def _any(terms: np.ndarray) -> bool:
    """Rows without a voltage, which have no CTF, give NaN."""
    return bool(np.nan_to_num(terms).any())


def _as_lists(terms: np.ndarray) -> np.ndarray:
    distinct, places = np.unique(np.nan_to_num(terms) + 0.0, axis=0, return_inverse=True)
    texts = ["[" + ",".join(f"{term:.9g}" for term in row) + "]" for row in distinct.tolist()]
    return np.array(texts, object)[places.ravel()]
