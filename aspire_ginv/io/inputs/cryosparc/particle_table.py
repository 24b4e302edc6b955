"""cryoSPARC's particle tables."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from ....errors import InputError
from ....labels import factorize
from ..table import SIGN, Table
from .alignments import about_rival_poses, alignment_columns, alignments_in, telling_classes
from .global_ctf import FIELD_NAMES, aberration_columns
from .job import read_cryosparc_job
from .passthrough import find_passthrough, is_passthrough, joined_fields
from .records import as_fields, as_records, read_records
from .result_group import read_result_group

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
    "ctf/scale": ("rlnCtfScalefactor", 1),
    "ctf/ctf_fit_to_A": ("rlnCtfMaxResolution", 1),
    "ctf/cross_corr_ctffind4": ("rlnCtfFigureOfMerit", 1),
    "location/micrograph_psize_A": ("rlnMicrographPixelSize", 1),
}


def read_cryosparc_table(path: Path, passthrough: Path | None, search: bool = True) -> Table:
    """A `.cs` or `.csg` file. With `search`, a passthrough file that is not given is looked for."""
    owners = read_result_group(path) if ".csg" in (path.suffix.lower(), path.resolve().suffix.lower()) else {}
    main, *others = sorted(dict.fromkeys(owners.values()), key=is_passthrough) or [path]
    records = read_records(main)
    warnings: list[str] = []
    if passthrough is None and search and not others:
        passthrough = find_passthrough(main, records, warnings)
    others += [passthrough] if passthrough else []
    layers = _layers(main, records, others, owners)
    if others:
        records = as_records({name: values for layer in layers for name, values in layer.items()})
    columns = _flat_columns(records)
    files = list(dict.fromkeys([path, main, *others]))
    table = Table(files, *_image_places(path, columns, warnings), columns, records=records, warnings=warnings)
    table.passthrough, table.job = passthrough, read_cryosparc_job(main)
    table.own_names = {label: name for name, (label, _) in _RELION_NAMES.items()} | FIELD_NAMES
    with np.errstate(all="ignore"):  # values that are not finite are refused later, by row
        _add_relion_terms(table, layers)
    return table


def _layers(
    main: Path, records: np.ndarray, others: list[Path], owners: dict[str, Path]
) -> list[dict[str, np.ndarray]]:
    """The fields that each file adds to those before it, the job's own file first."""
    layers = {main: as_fields(records)} | {other: joined_fields(main, records, other) for other in others}
    sources = {name: file for file, layer in reversed(layers.items()) for name in layer}
    for name in sources:
        if name in layers.get(owner := owners.get(name.partition("/")[0], main), ()):
            sources[name] = owner
    order = sorted(layers, key=is_passthrough) if owners or is_passthrough(main) else layers
    return [{name: v for name, v in layers[file].items() if sources[name] == file} for file in order]


def _image_places(
    path: Path, columns: dict[str, np.ndarray], warnings: list[str]
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The stacks' names, and `(n,)` each row's stack and place in it."""
    paths, images = columns.get("blob/path"), columns.get("blob/idx")
    if paths is None or images is None or paths.dtype != object or images.dtype.kind not in "iu":
        raise InputError(
            f"{path} names no particle images: it lacks blob/path or blob/idx. {' '.join(warnings)}"
            f"{' ' * bool(warnings)}Give a table of extracted particles, or add --passthrough FILE."
        )
    images = images.astype(np.int64)
    if images.min() < 0:
        raise InputError(f"{path}, row {images.argmin() + 1}: blob/idx is negative. Export the table again.")
    return *factorize(name.removeprefix(">") for name in paths), images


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


def _add_relion_terms(table: Table, layers: list[dict[str, np.ndarray]]) -> None:
    columns, relion = table.columns, table.relion
    numbers = {name: values for name, values in columns.items() if values.dtype != object}
    for name, (label, factor) in _RELION_NAMES.items():
        if name in numbers:
            relion[label] = numbers[name].astype(float) * factor
    relion |= aberration_columns(numbers)
    if "rlnCtfScalefactor" in relion and not relion["rlnCtfScalefactor"].any():  # never filled in
        del relion["rlnCtfScalefactor"]
    for axis, side in (("x", 1), ("y", 0)):
        share, length = f"location/center_{axis}_frac", f"location/micrograph_shape[{side}]"
        if share in numbers and length in numbers:
            relion[f"rlnCoordinate{axis.upper()}"] = numbers[share].astype(float) * numbers[length]
    if "location/micrograph_path" in columns:
        relion["rlnMicrographName"] = columns["location/micrograph_path"]
    # -1 is the usual contrast, and RELION's. 0 is a field that was never filled in.
    if "blob/sign" in numbers and (numbers["blob/sign"] > 0).any():
        relion[SIGN] = np.where(numbers["blob/sign"] > 0, -1, 1)
    alignments = [alignments_in(layer) for layer in layers]
    aligned = alignment_columns(alignments, numbers.get("blob/psize_A", np.zeros(1)))
    if "rlnCtfScalefactor" in aligned:
        aligned["rlnCtfScalefactor"] *= relion.get("rlnCtfScalefactor", 1)
    relion |= aligned
    table.warnings += about_rival_poses(table.files[0], alignments[0])
    if classified := telling_classes(alignments):
        table.classes = classified.name, classified.values["class"]
