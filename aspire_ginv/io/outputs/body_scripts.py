"""Bodies as other programs take them: a script for ChimeraX, and a table for RELION's multi-body job."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..inputs.relion.star import Block, quote, write_star
from .body_table import MadeBodies
from .maps import CHIMERAX_NOTE

CHIMERAX_NAME, AXES_NAME, MULTIBODY_NAME = SCRIPT_NAMES = ("bodies.cxc", "axes.bild", "bodies.star")
COMBINED_NAME = "combined.mrc"
# Grey for the frame, then Okabe and Ito's colours, which the colour-blind tell apart.
_COLOURS = ("b4b9c2", "e69f00", "56b4e9", "009e73", "cc79a7", "0072b2", "d55e00", "f0e442")
_MODEL = 3700  # the script's first, far from those of a session that is already open
_ARROW = 0.3  # of the box, either way from the point
# RELION's priors must cover the consensus poses' own errors too.
_LEAST_SIGMA_DEG, _LEAST_SIGMA_PX = 3.0, 1.0
_MOST_SIGMA_DEG = 30.0  # its search is local, and spans three of these


def write_chimerax(folder: Path, made: MadeBodies, level: float, field: float, origin: float) -> None:
    """`field` is the box's width and `origin` the place of its first voxel, in the unit of the points."""
    lines = ["# Rigid bodies at their mean places, by aspire-ginv. A turn is right-handed about its arrow."]
    whole, region, axes = range(_MODEL, _MODEL + 3)
    lines += [CHIMERAX_NOTE, f"close #{whole}-{axes + len(made.bodies)}", f"open {COMBINED_NAME} id #{whole}"]
    for row in made.bodies:
        part = axes + row.body
        lines += [
            f"open body_{row.body}_region.mrc id #{region}",
            f"volume multiply #{whole} #{region} modelId #{part}",
            f"volume #{part} level {level:.5g} step 1 color #{_colour(row.body)}",
            f"rename #{part} body_{row.body}",
            f"close #{region}",
        ]
    arrows = [".comment Each body's axis"]
    for row in (row for row in (*made.bodies, *made.second_axes) if row.axis_x is not None):
        axis, point = np.array(row[4:10], float).reshape(2, 3)
        ends = (point + origin + np.array([[-1], [1]]) * _ARROW * field * axis).ravel()
        arrows.append(".color " + " ".join(f"{c / 255:.2f}" for c in bytes.fromhex(_colour(row.body))))
        arrows.append(".arrow " + " ".join(f"{x:.2f}" for x in (*ends, field / 200, field / 70, 0.93)))
    lines += [*[f"open {AXES_NAME} id #{axes}"] * (len(arrows) > 1), "lighting soft", "view"]
    for name, text in ((CHIMERAX_NAME, lines), (AXES_NAME, arrows)):
        (folder / name).write_text("\n".join(text) + "\n")


def write_multibody_star(folder: Path, final_folder: Path, made: MadeBodies, pixel: float) -> None:
    """The masks' paths are absolute, since RELION runs from its project's folder."""
    labels = ["rlnBodyMaskName", "rlnBodyRotateRelativeTo", "rlnBodySigmaAngles", "rlnBodySigmaOffsetAngst"]
    rows = []
    for row in made.bodies:
        mask = quote(str(final_folder.absolute() / f"body_{row.body}_mask.mrc"))
        anchor = 1 if row.body > 1 else min(2, len(made.bodies))
        angles = min(np.hypot(row.turn_sd_deg, _LEAST_SIGMA_DEG), _MOST_SIGMA_DEG)
        travel = 0 if row.body in made.full_circle else row.travel_sd_angstrom
        rows.append(f"{mask} {anchor} {angles:.1f} {np.hypot(travel, _LEAST_SIGMA_PX * pixel):.1f}")
    write_star(folder / MULTIBODY_NAME, [Block("", labels, rows)])


def _colour(body: int) -> str:
    return _COLOURS[1 + (body - 2) % (len(_COLOURS) - 1) if body > 1 else 0]
