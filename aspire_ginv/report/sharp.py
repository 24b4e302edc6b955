"""What `aspire-ginv motion` adds to a finished page: sharp maps, rigid bodies, and figures for a paper."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..io.outputs.maps import map_bytes
from .bending import Bending, pack_fields
from .map_figures import MAP_FIGURE_NAMES, draw_map_figures, map_differences
from .packing import as_base64, packed_size
from .paper import draw_figures
from .processing import PROCESSING_NAME, processing_table
from .quality import MapQuality, local_shares, resolution_scale
from .render import contour_level
from .residues import SEQUENCE_NAME, ModelView, draw_sequence, pack_model
from .surfaces import pack_body_picture, pack_grid, pack_series
from .wording import gather_alike, put_in_words

PAPER_NAMES = [
    "shares.svg",
    "subunits.svg",
    "landscape.svg",
    "conditions.svg",
    "condition_landscapes.svg",
    "fsc.svg",
    SEQUENCE_NAME,
    *MAP_FIGURE_NAMES,
    "methods.txt",
    PROCESSING_NAME,
]
_SHARP_SIDE = 64  # voxels across a mesh; a finer one turns slowly without a graphics card
_MOST_BYTES = 8_000_000  # of meshes, since a small page opens sooner
_MOST_PICTURE_BYTES = 2_000_000  # of the maps' figures. Any beyond are in the paper's folder alone.
_LOCAL_SIDE = 32  # voxels of a local resolution, which is smooth
_ADDED = ("bending", "sharpStates", "combined", "regions", "bodyPicture", "figures", "degrees", "model")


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
    model: the findings by residue.
    bending: what `flex` found.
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
    model: ModelView | None = None
    bending: Bending | None = None
    warnings: list[str] = field(default_factory=list)
    pending: list[str] = field(default_factory=list)

    def facts(self) -> dict[str, Any]:
        """For `wording`."""
        maps = [quality.facts() for quality in self.qualities]
        moves = {
            "degrees": self.moves,
            "stateMoves": self.state_moves,
            "flex": self.bending and self.bending.facts,
            "residues": self.model and self.model.facts,
        }
        return {"maps": maps, "bodies": self.bodies, "pending": self.pending} | moves


def add_sharp(payload: dict[str, Any], sharp: SharpResults, budget: int) -> dict[str, bytes]:
    """Put `sharp` into a page's data, in place of any before it, and keep that within `budget` bytes.

    Returns the files for a paper, by name.
    """
    motion = payload["motion"]
    box = motion["box"]
    motion |= dict.fromkeys(_ADDED) | {"warnings": gather_alike(sharp.warnings)}
    motion["facts"] |= sharp.facts()
    motion["words"] = put_in_words(motion["facts"])
    motion["degrees"] = [sharp.degrees.get(number) for number, _ in enumerate(motion["facts"]["closed"], 1)]
    motion["model"] = sharp.model and pack_model(sharp.model)
    files = {} if sharp.pending else _add_paper(motion, sharp, budget - packed_size(payload))
    if sharp.regions is not None:
        motion["regions"] = pack_grid(sharp.regions, box / len(sharp.regions))
    if sharp.regions is not None and sharp.combined is not None:
        motion["bodyPicture"] = pack_body_picture(sharp.combined, sharp.regions)

    straight = None if sharp.bending is None else sharp.bending.volume
    count = len(sharp.state_maps) + (sharp.combined is not None) + (straight is not None)
    room = min(budget - packed_size(payload), _MOST_BYTES)

    def series(maps: np.ndarray) -> dict[str, Any] | None:
        share, level = room * len(maps) // count, contour_level(maps.mean(axis=0))
        packed = pack_series(maps, box / maps.shape[-1], level, _SHARP_SIDE, share)
        return packed if "meshes" in packed else None

    by_name = {quality.name: quality for quality in sharp.qualities}
    local = [_pack_local(by_name.get(f"state_{number}"), box) for number in sharp.state_maps]
    if sharp.state_maps and (packed := series(np.array(list(sharp.state_maps.values())))):
        motion["sharpStates"] = packed | {"numbers": list(sharp.state_maps), "local": local}
    if sharp.combined is not None:
        motion["combined"] = series(sharp.combined[None])
    if sharp.bending and straight is not None:
        fields = pack_fields(sharp.bending.fields, straight, contour_level(straight))
        room -= packed_size(fields)
        if packed := series(straight[None]):
            local = [_pack_local(by_name["straightened"], box)]
            motion["bending"] = fields | {"series": packed | {"local": local}}
    return files


def _add_paper(motion: dict[str, Any], sharp: SharpResults, room: int) -> dict[str, bytes]:
    """The files for a paper. The page shows their figures, and the maps' within a share of `room` bytes."""
    facts, words, maps = motion["facts"], motion["words"], sharp.qualities
    files = draw_figures(motion, {quality.name: (quality.frequencies, quality.fsc) for quality in maps})
    motion["figures"] = [{"name": name, "bytes": as_base64(svg)} for name, svg in files.items()]
    files |= draw_sequence(sharp.model) if sharp.model else {}  # the page has a plot of its own
    differences, room = map_differences(maps), min(room // 4, _MOST_PICTURE_BYTES)
    for name, svg in draw_map_figures(maps, differences, facts).items():
        files[name] = svg
        if len(text := as_base64(svg)) <= room:
            motion["figures"].append({"name": name, "bytes": text, "ofMaps": True})
            room -= len(text)
    for first, second, volume, _ in differences:
        voxel = motion["box"] / len(volume) if facts["unit"] == "Å" else None
        files[f"{second.name}_minus_{first.name}.mrc"] = map_bytes(volume, voxel, first.origin)
    methods = "\n\n".join([words["methods"], *words["references"]]) + "\n"
    return files | {"methods.txt": methods.encode(), PROCESSING_NAME: processing_table(facts)}


def _pack_local(quality: MapQuality | None, box: float) -> dict[str, Any] | None:
    """In hundredths of its colour scale."""
    if quality is None or quality.local is None or quality.local_range is None:
        return None
    scale, size = resolution_scale(*quality.local_range), len(quality.local)
    step = max(1, size // _LOCAL_SIDE)
    kept = size // 2 + step * np.arange(-(size // 2 // step), (size - 1 - size // 2) // step + 1)
    shares = local_shares(quality.local, scale)[np.ix_(kept, kept, kept)]
    return pack_grid(np.rint(100 * shares), box / size * step) | {"scale": scale}
