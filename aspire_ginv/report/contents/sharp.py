"""The report's view of sharp maps and rigid bodies, read from the folders that `maps` and `bodies` wrote."""

from __future__ import annotations

from itertools import product
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import mrcfile
import numpy as np
from scipy import ndimage

from ...heterogeneity.bodies.latents import proportion
from ...io.outputs.body_scripts import COMBINED_NAME
from ...io.outputs.body_table import MadeBodies, MadeBody
from ...io.outputs.directions import read_directions
from ...io.outputs.map_table import MadeMap, MadeMaps
from ...io.outputs.maps import mapped_volume
from ...io.outputs.tables import read_rows
from ...maps.fsc import cropped_spectrum, recentring, volume_of
from ...volumes.slabs import by_slabs
from ..quality import MapQuality
from ..render import contour_level
from ..sharp import SharpResults

_SIDE = 96  # voxels across the box, which leaves a molecule the 64 that its mesh has
_CELLS = (
    "particles",
    "symmetry",
    "copies",
    "b_factor",
    "at_limit",
    "worst_direction_angstrom",
    "best_direction_angstrom",
)
_LEAST_TURN_DEG = 0.5  # a body that only slides turns by less, and degrees are no scale for it


def add_state_maps(sharp: SharpResults, folder: Path, made: MadeMaps) -> None:
    sharp.warnings += made.warnings
    sharp.state_moves = [row._asdict() for row in made.moves]
    for row in made.maps:
        sharp.qualities.append(quality := read_quality(folder, row.name, row))
        if row.name.startswith("state_") and quality.volume is not None:
            sharp.state_maps[int(row.name.removeprefix("state_"))] = quality.volume


def add_bodies(sharp: SharpResults, folder: Path, made: MadeBodies, box: float) -> None:
    """`box` is the maps' side, in the unit of the bodies' table."""
    sharp.warnings += made.warnings
    with mrcfile.open(folder / COMBINED_NAME, header_only=True) as file:
        size = int(file.header.nx)
    sharp.bodies = [_body_facts(row, made, size // 2 * box / size) for row in made.bodies]
    if len(made.bodies) < 2:
        return
    sharp.qualities += [read_quality(folder, f"body_{row.body}", row) for row in made.bodies]
    regions = np.array(
        [_coarse(mapped_volume(folder / f"body_{row.body}_region.mrc")) for row in made.bodies]
    )
    sharp.combined = _bright(_coarse(mapped_volume(folder / COMBINED_NAME)) * regions.sum(axis=0).clip(0, 1))
    # A part that has swung out of its region keeps its colour, since the solvent goes to the nearest body.
    solvent = sharp.combined < contour_level(sharp.combined)
    nearest = ndimage.distance_transform_edt(solvent, return_distances=False, return_indices=True)
    sharp.regions = 1 + regions.argmax(axis=0)[tuple(nearest)]
    if (path := folder / "landscape.csv").exists():
        sharp.degrees = _degrees(np.genfromtxt(path, delimiter=",", names=True), made)
    if (path := folder / "differences.csv").exists():
        sharp.moves = read_rows(path, ("condition", "quantity", "along"))


def _body_facts(row: MadeBody, made: MadeBodies, centre: float) -> dict[str, Any]:
    facts = row._asdict() | {"axis": None, "fullCircle": row.body in made.full_circle}
    facts["twoWays"] = any(second.body == row.body for second in made.second_axes)
    if row.axis_x is not None:
        facts["axis"] = [facts[f"axis_{x}"] for x in "xyz"]
        facts["point"] = [getattr(row, f"point_{x}") - centre for x in "xyz"]
    return facts


def _degrees(landscape: np.ndarray, made: MadeBodies) -> dict[int, tuple[int, float]]:
    """For each position, the largest body whose turn is proportional to it, and the degrees to a unit."""
    found: dict[int, tuple[int, float]] = {}
    names, weights = landscape.dtype.names or (), landscape["share"]
    for number, row in product((1, 2), made.bodies):
        position, turn = f"position_{number}", f"turn_{row.body}_deg"
        turns = position in names and turn in names and row.turn_sd_deg >= _LEAST_TURN_DEG
        if turns and (slope := proportion(landscape[position], landscape[turn], weights)) is not None:
            found.setdefault(number, (row.body, slope))
    return found


def read_quality(folder: Path, name: str, row: MadeMap | MadeBody) -> MapQuality:
    """Of any map that a `MapWriter` wrote."""
    points = ElementTree.parse(folder / f"{name}_fsc.xml").getroot()
    frequencies, fsc = np.array([[float(point.findtext(axis, "nan")) for point in points] for axis in "xy"])
    own = MapQuality(name, row.resolution_angstrom, row.fsc_threshold, frequencies, fsc, row.validated)
    with mrcfile.open(folder / f"{name}.mrc", header_only=True) as file:
        size, pixel, origin = int(file.header.nx), float(file.voxel_size.x), float(file.header.origin.x)
    volume, mask = (mapped_volume(folder / f"{name}{part}.mrc") for part in ("", "_mask"))
    own.volume = _bright(_coarse(by_slabs(np.multiply, volume, mask)))
    own.cells = {key: getattr(row, key, None) for key in _CELLS} | {"box_px": size, "pixel": pixel}
    places = size // 2 + (np.arange(len(own.volume)) - len(own.volume) // 2) * size / len(own.volume)
    own.origin = origin + places[0] * pixel
    if (folder / f"{name}_locres.mrc").exists():  # release 0.3.0 wrote none
        own.local = mapped_volume(folder / f"{name}_locres.mrc")[np.ix_(*[np.rint(places).astype(int)] * 3)]
        own.directions = read_directions(folder, name)
        own.cells["particles"] = own.cells["particles"] or round(own.directions.particles.sum())
    return own


def _coarse(volume: np.ndarray) -> np.ndarray:
    """Fourier-cropped about the voxel `size // 2`, which moves no density."""
    if len(volume) <= _SIDE:
        return volume
    spectrum = cropped_spectrum(volume, _SIDE) * recentring(len(volume), _SIDE)
    return volume_of(spectrum) * np.float32(_SIDE / len(volume)) ** 3


def _bright(volume: np.ndarray) -> np.ndarray:
    return volume if (np.square(volume, dtype=float) * volume).sum() >= 0 else -volume
