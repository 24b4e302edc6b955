"""The data and the maps, as the methods and a paper's table of processing give them."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..io.inputs.stack import Stack
from ..maps.directional import CONE_DEG
from .numbers import Facts, listed, map_title
from .quality import LOCAL_PERCENTILES

PROCESSING_NAME = "table.csv"
# What the journals' table asks for, and no particle file tells. The author fills these in.
_UNKNOWN = "Microscope", "Detector", "Magnification", "Electron exposure (e⁻/Å²)"


def data_facts(stack: Stack, rows: np.ndarray, fitted_resolution: float) -> Facts:
    """The least and the greatest of each setting, among these rows."""
    values = {"box": stack.box_px[rows]}
    if stack.pixel_angstrom is not None:
        values["pixel"] = stack.pixel_angstrom[rows]
    if stack.ctf is not None and len(rows := rows[stack.ctf.power[rows] > 0]):
        ctf = stack.ctf.take(rows)
        values["defocus"] = (ctf.defocus_u_angstrom + ctf.defocus_v_angstrom) / 2e4
        values |= {"voltage": ctf.voltage_kv, "cs": ctf.spherical_aberration_mm}
    ends = {name: [float(own.min()), float(own.max())] for name, own in values.items()}
    return ends | {"fitted": float(fitted_resolution)}


def data_method(facts: Facts) -> list[str]:
    if not (data := facts.get("data")):
        return []
    pixel = f" of {_span(data['pixel'], '.4g')} Å" if "pixel" in data else ""
    return [
        f"The images were {_span(data['box'], '.0f')} pixels{pixel} across, and were used out to "
        f"{data['fitted']:.1f} {facts['unit']} for that analysis."
    ]


def maps_method(facts: Facts, resolutions: str) -> list[str]:
    """`resolutions` lists those of the maps, where they have a pixel size."""
    if not (maps := facts["maps"]):
        return []
    first, sentences = maps[0], []
    box = f", in a box of {first['box_px']} voxels" if "box_px" in first else ""
    box += f" of {first['pixel']:.4g} Å" if first.get("pixel") else ""
    sentences.append(f"Half maps were reconstructed without a new refinement{box}.")
    if plain := [row for row in maps if row.get("symmetry") == "C1" != facts["symmetry"]]:
        sentences.append(f"No symmetry was applied to {_which(plain, facts)}.")
    sentences.append(
        f"The mean of each pair was weighted by its FSC and low-pass filtered, {_sharpening(facts)}."
    )
    if resolutions:
        read = [row for row in maps if not row.get("at_limit")]
        usual, *strict = sorted({row["threshold"] for row in read or maps})
        reading = f" and read at {usual}" if read else ""
        reading += f", or at up to {strict[-1]} where not validated" if strict else ""
        sentences.append(
            "By the FSC (Rosenthal and Henderson, 2003), corrected for the mask by phase randomisation "
            f"(Chen et al., 2013){reading}, the resolution was {resolutions}."
        )
        if len(read) < len(maps):
            sentences.append("At the Nyquist limit, the FSC had not yet fallen to its threshold.")
        if not all(row["validated"] for row in maps):
            sentences.append(
                "Not validated means within the range in which both halves were fitted together."
            )
    if any(row.get("local") for row in maps):
        sentences.append(
            "Local resolution was read from the FSC in soft spheres (Cardone et al., 2013), and directional "
            f"resolution from that in cones of ±{CONE_DEG:.0f}° (Tan et al., 2017)."
        )
    return sentences


def processing_table(facts: Facts) -> bytes:
    """CSV with a column for each map. Its byte-order mark makes spreadsheets read the Å."""
    data, maps = facts.get("data") or {}, facts["maps"]
    shared = dict.fromkeys(_UNKNOWN, "") | {
        "Voltage (kV)": _span(data.get("voltage"), "g"),
        "Spherical aberration (mm)": _span(data.get("cs"), ".3g"),
        "Defocus range (µm)": _span(data.get("defocus"), ".1f"),
        "Pixel size (Å)": _span(data.get("pixel"), ".4g"),
        "Image size (pixels)": _span(data.get("box"), ".0f"),
        "Particle images analysed": facts["particles"],
    }
    columns = [shared | _map_cells(row, facts["symmetry"]) for row in maps] or [shared]
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(["Data collection and processing", *(map_title(row["name"], facts) for row in maps)])
    writer.writerows([label, *(column[label] for column in columns)] for label in columns[0])
    return text.getvalue().encode("utf-8-sig")


def _map_cells(row: Facts, symmetry: str) -> dict[str, Any]:
    """`symmetry` is the molecule's, which a body has too unless it comes in copies."""
    if (copies := row.get("copies") or 1) > 1:
        symmetry = f"{copies} copies under {symmetry}"
    resolution = row["resolution"] and f"{row['resolution']:.1f}{resolution_caveat(row)}"
    ends: list[Any] = [row.get(f"{end}_direction_angstrom") for end in ("best", "worst")]
    low, high = LOCAL_PERCENTILES
    return {
        "Images in the map, with any expansion by symmetry": row.get("particles"),
        "Symmetry imposed": row.get("symmetry") or symmetry,
        "Map size (voxels)": row.get("box_px"),
        "Voxel size (Å)": row.get("pixel") and f"{row['pixel']:.4g}",
        "Map resolution (Å)": resolution,
        "FSC threshold": "not reached" if row.get("at_limit") else row["threshold"],
        f"Local resolution, {low}th to {high}th percentile (Å)": _span(
            row.get("local") if resolution else None, ".1f"
        ),
        "Directional resolution (Å)": _span(ends if all(ends) else None, ".1f"),
        "Map sharpening B-factor (Å²)": f"{row['b_factor']:.0f}" if row.get("b_factor") else "none",
    }


def resolution_caveat(row: Facts) -> str:
    """What follows a map's resolution wherever that is quoted."""
    notes = ["the Nyquist limit"] * bool(row.get("at_limit")) + ["not validated"] * (not row["validated"])
    if row.get("pixel") and row["resolution"] > 0.99 * row["box_px"] * row["pixel"]:
        notes = ["the box's width, as its halves agree nowhere"]
    return f" ({', '.join(notes)})" if notes else ""


def _sharpening(facts: Facts) -> str:
    if not (sharpened := [row for row in facts["maps"] if row.get("b_factor")]):
        return "and was not sharpened"
    factors = _span([row["b_factor"] for row in sharpened], ".0f").replace("-", "−")
    others = [row for row in facts["maps"] if not row.get("b_factor")]
    but = f", except for {_which(others, facts)}" if others else ""
    return f"and sharpened with a B-factor of {factors} Å²{but}"


def _which(rows: list[Facts], facts: Facts) -> str:
    if len(rows) == len(facts["maps"]):
        return "any map"
    return listed([map_title(row["name"], facts).lower() for row in rows])


def _span(values: Iterable[float] | None, style: str) -> str:
    """From the least to the greatest, or one number if those read the same."""
    ordered = sorted(values or ())
    return " to ".join(dict.fromkeys(format(value, style) for value in ordered[:1] + ordered[-1:]))
