"""What `aspire-ginv motion` adds to a finished page: sharp maps, rigid bodies, and figures for a paper."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .packing import as_base64, packed_size
from .paper import draw_figures
from .render import contour_level
from .surfaces import pack_body_picture, pack_grid, pack_series
from .wording import gather_alike, put_in_words

PAPER_NAMES = [
    "shares.svg",
    "subunits.svg",
    "landscape.svg",
    "conditions.svg",
    "condition_landscapes.svg",
    "fsc.svg",
    "methods.txt",
]
_SHARP_SIDE = 64  # voxels across a mesh; a finer one turns slowly without a graphics card
_MOST_BYTES = 8_000_000  # of meshes, since a small page opens sooner
_ADDED = ("sharpStates", "combined", "regions", "bodyPicture", "figures", "degrees")


@dataclass
class MapQuality:
    """A row of maps.csv, with its `(k,)` FSC at `(k,)` frequencies. The resolution is read at `threshold`."""

    name: str
    resolution: float | None
    threshold: float
    frequencies: np.ndarray
    fsc: np.ndarray
    validated: bool = True


@dataclass
class SharpResults:
    """All maps are `[z, y, x]` cubes over the particles' whole box, in which the molecule is bright.

    state_maps: (s, s, s) each, by the state's number.
    bodies: the rows of bodies.csv, with `axis` and `point` as (x, y, z), the point from the box's centre.
    regions: (s, s, s) the number of the nearest body.
    combined: (s, s, s) every body at its mean place.
    degrees: a body's number and its turn for each unit of a position, by the position's number.
    moves: the rows of the bodies' differences.csv.
    state_moves: the rows of the maps' moves.csv.
    pending: what is still to be made, in words.
    """

    qualities: list[MapQuality] = field(default_factory=list)
    state_maps: dict[int, np.ndarray] = field(default_factory=dict)
    bodies: list[dict[str, Any]] = field(default_factory=list)
    regions: np.ndarray | None = None
    combined: np.ndarray | None = None
    degrees: dict[int, tuple[int, float]] = field(default_factory=dict)
    moves: list[dict[str, Any]] = field(default_factory=list)
    state_moves: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    pending: list[str] = field(default_factory=list)

    def facts(self) -> dict[str, Any]:
        """For `wording`."""
        maps = [
            {"name": q.name, "resolution": q.resolution, "threshold": q.threshold, "validated": q.validated}
            for q in self.qualities
        ]
        moves = {"degrees": self.moves, "stateMoves": self.state_moves}
        return {"maps": maps, "bodies": self.bodies, "pending": self.pending} | moves


def add_sharp(payload: dict[str, Any], sharp: SharpResults, budget: int) -> dict[str, bytes]:
    """Put `sharp` into a page's data, in place of any before it, and keep that within `budget` bytes.

    Returns the files for a paper, by name.
    """
    motion = payload["motion"]
    box = motion["box"]
    motion |= dict.fromkeys(_ADDED) | {"warnings": gather_alike(sharp.warnings)}
    motion["facts"] |= sharp.facts()
    words = motion["words"] = put_in_words(motion["facts"])
    motion["degrees"] = [sharp.degrees.get(number) for number, _ in enumerate(motion["facts"]["closed"], 1)]
    curves = {quality.name: (quality.frequencies, quality.fsc) for quality in sharp.qualities}
    if not sharp.pending:
        figures = draw_figures(motion, curves)
        motion["figures"] = [{"name": name, "bytes": as_base64(svg)} for name, svg in figures.items()]
    if sharp.regions is not None:
        motion["regions"] = pack_grid(sharp.regions, box / len(sharp.regions))
    if sharp.regions is not None and sharp.combined is not None:
        motion["bodyPicture"] = pack_body_picture(sharp.combined, sharp.regions)

    count = len(sharp.state_maps) + (sharp.combined is not None)
    room = min(budget - packed_size(payload), _MOST_BYTES)

    def series(maps: np.ndarray) -> dict[str, Any] | None:
        share, level = room * len(maps) // count, contour_level(maps.mean(axis=0))
        packed = pack_series(maps, box / maps.shape[-1], level, _SHARP_SIDE, share)
        return packed if "meshes" in packed else None

    if sharp.state_maps and (packed := series(np.array(list(sharp.state_maps.values())))):
        motion["sharpStates"] = packed | {"numbers": list(sharp.state_maps)}
    if sharp.combined is not None:
        motion["combined"] = series(sharp.combined[None])
    methods = "\n\n".join([words["methods"], *words["references"]]) + "\n"
    return {} if sharp.pending else figures | {"methods.txt": methods.encode()}
