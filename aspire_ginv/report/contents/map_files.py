"""The files of one finished map: itself, its halves, its mask, its curve and its particles."""

from __future__ import annotations

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...images.frame import Frame
from ...io.inputs.particles import Particles
from ...io.inputs.poses import euler_degrees
from ...io.inputs.relion.star import Block
from ...io.outputs.maps import write_map
from ...io.outputs.particle_star import write_posed_rows
from ...maps.sharpening import SharpMap
from ...volumes.posed import Posed

_VOLUMES = ("", "_half1", "_half2", "_mask")


def map_file_names(name: str) -> list[str]:
    """What `write_sharp_map` and `write_map_particles` write."""
    return [*(f"{name}{part}.mrc" for part in _VOLUMES), f"{name}_fsc.xml", f"{name}.star"]


def write_sharp_map(folder: Path, name: str, sharp: SharpMap, frame: Frame, in_angstrom: bool) -> None:
    """`in_angstrom` says whether the particles have a pixel size."""
    for part, volume in zip(_VOLUMES, (sharp.volume, *sharp.halves, sharp.mask)):
        write_map(folder / f"{name}{part}.mrc", volume, frame.pixel if in_angstrom else None, frame.origin)
    unit = "A" if in_angstrom else "px"
    curve = ElementTree.Element(
        "fsc",
        title=f"{name}, corrected for the mask",
        xaxis=f"Resolution ({unit}-1)",
        yaxis="Correlation Coefficient",
    )
    for shell, value in enumerate(sharp.curves.corrected):
        point = ElementTree.SubElement(curve, "coordinate")
        ElementTree.SubElement(point, "x").text = f"{shell / (frame.size_px * frame.pixel):.6f}"
        ElementTree.SubElement(point, "y").text = f"{value:.6f}"
    ElementTree.indent(curve)
    (folder / f"{name}_fsc.xml").write_bytes(ElementTree.tostring(curve) + b"\n")


def write_map_particles(
    path: Path, table: list[Block], posed: Posed, frame: Frame, rows: np.ndarray, halves: np.ndarray
) -> None:
    """These rows of a result's particles.star, `ResultColumns.star.blocks`, with their poses and halves.

    `posed` and `halves` cover the whole stack, as they did for `half_maps`.
    """
    assert isinstance(posed.stack, Particles)
    poses = euler_degrees(posed.poses[rows]), posed.origins_px(frame)[rows]
    write_posed_rows(path, table, posed.stack, rows, poses, halves[rows])
