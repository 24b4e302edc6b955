"""cryoSPARC's particle tables and their passthrough files."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...labels import factorize
from ..npy import read_npy_header
from ..table import Table
from ..text import open_binary

_DEGREES = 180 / np.pi
_RELION_NAMES = {
    "blob/psize_A": ("rlnImagePixelSize", 1),
    "blob/shape[0]": ("rlnImageSize", 1),
    "ctf/df1_A": ("rlnDefocusU", 1),
    "ctf/df2_A": ("rlnDefocusV", 1),
    "ctf/df_angle_rad": ("rlnDefocusAngle", _DEGREES),
    "ctf/phase_shift_rad": ("rlnPhaseShift", _DEGREES),
    "ctf/accel_kv": ("rlnVoltage", 1),
    "ctf/cs_mm": ("rlnSphericalAberration", 1),
    "ctf/amp_contrast": ("rlnAmplitudeContrast", 1),
    "ctf/bfactor": ("rlnCtfBfactor", 1),
}
CLASS_FIELDS = ("alignments2D/class", "alignments3D/class")


def read_cryosparc_table(path: Path, passthrough: Path | None, search: bool = True) -> Table:
    """With `search`, a passthrough file that is not given is looked for beside the table."""
    records = _read_records(path)
    warnings: list[str] = []
    if passthrough is None and search:
        passthrough = _find_passthrough(path, records, warnings)
    if passthrough is not None:
        records = _join(path, records, passthrough)
    columns = _flat_columns(records)
    paths, images = columns.get("blob/path"), columns.get("blob/idx")
    if paths is None or images is None or paths.dtype != object or images.dtype.kind not in "iu":
        raise InputError(
            f"{path} names no particle images: it lacks blob/path or blob/idx. {' '.join(warnings)}"
            f"{' ' * bool(warnings)}Give a table of extracted particles, or add --passthrough FILE."
        )
    images = images.astype(np.int64)
    if images.min() < 0:
        raise InputError(f"{path}, row {images.argmin() + 1}: blob/idx is negative. Export the table again.")
    names, stack_of_row = factorize(name.removeprefix(">") for name in paths)
    files = [path, passthrough] if passthrough else [path]
    with np.errstate(all="ignore"):  # values that are not finite are refused later, by row
        relion = _in_relion_terms(columns)
    return Table(files, names, stack_of_row, images, columns, relion, records=records, warnings=warnings)


def _read_records(path: Path) -> np.ndarray:
    shape, _, dtype, offset = read_npy_header(path)
    if not dtype.names or not dtype.itemsize or len(shape) != 1:
        raise InputError(f"{path} holds an array without named fields. Give a cryoSPARC particle table.")
    if not shape[0]:
        raise InputError(f"{path} lists no particles: it has no rows. Give a table that does.")
    with open_binary(path) as file:
        return np.fromfile(file, dtype, shape[0], offset=offset)


def _uids(path: Path, records: np.ndarray) -> np.ndarray:
    if "uid" not in (records.dtype.names or ()) or records.dtype["uid"].kind not in "iu":
        raise InputError(f"{path} has no uid field, by which a passthrough file is joined. Export it again.")
    return records["uid"].astype(np.uint64)


def _find_passthrough(path: Path, records: np.ndarray, warnings: list[str]) -> Path | None:
    """The one passthrough file beside `path` that has all of its particles."""
    if "passthrough" in path.name.lower():
        return None
    sizes = {}
    for folder in (path.parent, path.resolve().parent):
        for other in sorted(folder.glob("*passthrough*.[cC][sS]")):
            try:
                theirs = _uids(other, _read_records(other))
            except InputError as error:
                warnings.append(f"A passthrough file was passed over: {error}")
                continue
            with suppress(InputError):
                if np.isin(_uids(path, records), theirs).all():
                    sizes[other.resolve()] = len(theirs)
    matches = [other for other, size in sizes.items() if size == len(records)] or list(sizes)
    if len(matches) > 1:
        warnings.append(
            f"Several passthrough files fit {path.name}, so none was read: "
            f"{', '.join(other.name for other in matches)}. Choose one with --passthrough."
        )
    return matches[0] if len(matches) == 1 else None


def _join(path: Path, records: np.ndarray, passthrough: Path) -> np.ndarray:
    extra = _read_records(passthrough)
    ours, theirs = _uids(path, records), _uids(passthrough, extra)
    order = np.argsort(theirs, kind="stable")
    rows = order[np.searchsorted(theirs[order], ours).clip(max=len(theirs) - 1)]
    if (missing := theirs[rows] != ours).any():
        raise InputError(
            f"{path}, row {missing.argmax() + 1}: uid {ours[missing.argmax()]} is not in {passthrough}. "
            "Give the passthrough file of the same job and output."
        )
    fields = {name: records[name] for name in records.dtype.names or ()}
    fields |= {name: extra[name][rows] for name in extra.dtype.names or () if name not in fields}
    joined = np.empty(len(records), [(name, v.dtype, v.shape[1:]) for name, v in fields.items()])
    for name, values in fields.items():
        joined[name] = values
    return joined


def _flat_columns(records: np.ndarray) -> dict[str, np.ndarray]:
    """`(n,)` columns. A field of several numbers becomes `name[0]`, `name[1]` and so on."""
    columns: dict[str, np.ndarray] = {}
    for name in records.dtype.names or ():
        values = records[name]
        if values.dtype.kind in "biuf" and values.ndim > 1:
            parts = values.reshape(len(values), values[0].size).T
            columns |= {f"{name}[{i}]": part for i, part in enumerate(parts)}
        elif values.dtype.kind in "biuf":
            columns[name] = values
        elif values.dtype.kind == "S" and values.ndim == 1:
            distinct, codes = factorize(os.fsdecode(value) for value in values.tolist())
            columns[name] = np.array(distinct, object)[codes]
        elif values.dtype.kind == "U" and values.ndim == 1:
            utf32 = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
            texts = [utf32[i : i + 1].tobytes().decode("utf-32-le", "replace") for i in range(len(values))]
            columns[name] = np.array([text.rstrip("\0") for text in texts], object)
    return columns


def _in_relion_terms(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    numbers = {name: values for name, values in columns.items() if values.dtype != object}
    relion = {
        label: numbers[name].astype(float) * factor
        for name, (label, factor) in _RELION_NAMES.items()
        if name in numbers
    }
    if "location/micrograph_path" in columns:
        relion["rlnMicrographName"] = columns["location/micrograph_path"]
    for name in reversed(CLASS_FIELDS):
        if name in numbers:
            relion["rlnClassNumber"] = numbers[name].astype(np.int64) + 1
    if "alignments3D/split" in numbers:
        relion["rlnRandomSubset"] = numbers["alignments3D/split"].astype(np.int64) + 1
    if all(f"alignments3D/pose[{i}]" in numbers for i in range(3)):
        relion |= _euler_angles(
            np.stack([numbers[f"alignments3D/pose[{i}]"] for i in range(3)]).astype(float)
        )
    for group in ("alignments3D", "alignments2D"):
        if all(f"{group}/shift[{i}]" in numbers for i in range(2)):
            # Shifts are in the pixels of the alignment, which may be older than the extraction.
            pixel = numbers.get(f"{group}/psize_A", np.zeros(1))
            pixel = np.where(pixel > 0, pixel, numbers.get("blob/psize_A", 0)).astype(float)
            for i, axis in enumerate("XY"):
                shift = numbers[f"{group}/shift[{i}]"].astype(float)
                if (pixel > 0).all():
                    relion[f"rlnOrigin{axis}Angst"] = shift * pixel
                else:
                    relion[f"rlnOrigin{axis}"] = shift
            break
    return relion


def _euler_angles(poses: np.ndarray) -> dict[str, np.ndarray]:
    """RELION's angles from `(3, n)` rotation vectors, whose matrices are the transposes of RELION's."""
    angle = np.linalg.norm(poses, axis=0)
    w, (x, y, z) = np.cos(angle / 2), poses * np.sinc(angle / (2 * np.pi)) / 2
    # From the quaternion, which leaves no special case at the poles.
    half_sum, half_difference = np.arctan2(z, w), np.arctan2(-x, y)
    return {
        "rlnAngleRot": (_DEGREES * (half_sum + half_difference) + 180) % 360 - 180,
        "rlnAngleTilt": _DEGREES * 2 * np.arctan2(np.hypot(x, y), np.hypot(w, z)),
        "rlnAnglePsi": (_DEGREES * (half_sum - half_difference) + 180) % 360 - 180,
    }
