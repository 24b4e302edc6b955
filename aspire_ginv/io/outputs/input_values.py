"""Whether an input still holds the origins and optics that a result was made with.

Columns are compared as numbers, so a table may be saved again in another layout, or with further columns.
"""

from __future__ import annotations

import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...labels import factorize
from ..inputs.particles import Particles
from ..inputs.relion.particle_table import read_relion_table
from ..inputs.table import FLIPPED, as_numbers
from .particle_star import STAR_NAME

# The input's own columns that decide how an image is read. A result keeps its angles itself.
_APPLIED = re.compile(
    r"rln(Origin[XY](Angst)?|Defocus(U|V|Angle)|PhaseShift|Voltage|SphericalAberration|AmplitudeContrast"
    r"|Ctf(Bfactor|Scalefactor|DataAre\w+)|BeamTilt[XY]|(Odd|Even)Zernike|MagMat\d\d)|ginv(Sign|PhaseFlipped)"
    r"|cisTEM([XY]Shift|Defocus\w+|PhaseShift|Microscope\w+|AmplitudeContrast)"
    r"|ctf/(df\w+|phase_shift_rad|accel_kv|cs_mm|amp_contrast|bfactor|scale|(tilt|shift|trefoil|tetra)_A.*"
    r"|anisomag.*)|blob/sign|alignments\w+/(shift.*|psize_A|alpha(\[.*)?)"
)
_ONE_IF_ABSENT = ("rlnCtfScalefactor", "rlnMagMat00", "rlnMagMat11", "ginvSign")
_PIXEL = "the pixel size"
_RELATIVE, _ABSOLUTE = 1e-6, 1e-5  # ten times the rounding of single precision, and of six decimals


def value_checksums(particles: Particles) -> dict[str, float]:
    return {name: _checksum(values) for name, values in _applied_values(particles).items()}


def check_values(folder: Path, run: dict[str, Any], particles: Particles) -> None:
    recorded, now = run["input"].get("checksums"), _applied_values(particles)
    if isinstance(recorded, dict):
        absent = np.zeros(len(particles))
        changed = [name for name in now | recorded if _differs(now.get(name, absent), recorded.get(name, 0))]
    else:
        changed = _unlike_our_table(folder / STAR_NAME, particles, run.get("settings", {}).get("find_poses"))
    if changed:
        raise InputError(
            f"{particles.name} has changed since {folder} was made: it differs in {', '.join(changed[:4])}"
            f"{' and more' * (len(changed) > 4)}. Restore it, or embed again."
        )


def _applied_values(particles: Particles) -> dict[str, np.ndarray]:
    columns = {name: values for name, values in particles.table.columns.items() if _APPLIED.fullmatch(name)}
    if particles.pixel_angstrom is not None:
        columns[_PIXEL] = particles.pixel_angstrom
    return {name: _departures(name, values) for name, values in columns.items()}


def _departures(name: str, values: np.ndarray) -> np.ndarray:
    """`(n,)` finite floats, which are 0 where a cell says what its absence would."""
    if values.dtype == object:
        texts, codes = factorize(values)
        values = np.array([_text_as_number(text) for text in texts])[codes]
    return np.nan_to_num(as_numbers(values).clip(-1e30, 1e30)) - (name in _ONE_IF_ABSENT)


def _text_as_number(text: str) -> float:
    """A list of Zernike terms gives a weighted sum, and any other text a hash."""
    numbers = as_numbers(np.array(text.strip("[] ").replace(",", " ").split(), object))
    return _checksum(numbers) if np.isfinite(numbers).all() else zlib.crc32(ascii(text).encode()) / 2**22


def _checksum(values: np.ndarray) -> float:
    """The weights are pseudo-random, so that no edit cancels, and the same in every version of NumPy."""
    return float(values @ np.cos(np.arange(len(values), dtype=np.int64) ** 2 % 65521))


def _differs(values: np.ndarray, checksum: float) -> bool:
    tolerance = _RELATIVE * np.linalg.norm(values) + _ABSOLUTE * len(values) ** 0.5
    return bool(abs(_checksum(values) - checksum) > tolerance)


def _unlike_our_table(star: Path, particles: Particles, poses_found: bool) -> list[str]:
    """Earlier releases kept no checksums, but their particles.star repeats the input."""
    table = particles.table
    if not star.is_file() or len(kept := read_relion_table(star)) != len(table):
        return []
    if table.blocks:
        labels = [name for name in kept.relion | table.relion if _APPLIED.fullmatch(name) and name != FLIPPED]
    else:  # another program's other columns may have been converted in another way
        shared = (name for name in table.relion if name in kept.relion)
        labels = [name for name in shared if name.startswith(("rlnDefocus", "rlnOrigin"))]
    rewritten = "rlnOrigin.*" if poses_found else "rlnOrigin[XY]" if particles.pixel_size else ""

    def agrees(label: str) -> bool:
        before, after = (
            _departures(label, each[label]) if label in each else 0 for each in (kept.relion, table.relion)
        )
        return np.allclose(before, after, atol=1e-3)

    return [table.name_of(label) for label in labels if not (re.fullmatch(rewritten, label) or agrees(label))]
