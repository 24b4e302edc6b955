"""The conditions side by side, as SVG for a paper: their shares, and their landscapes."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, Any

import numpy as np

from .figure import svg_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#5c6878"  # Okabe and Ito's
_LONGEST_NAME = 24  # letters in a legend, beyond which it would crowd the panel out


def draw_conditions(motion: dict[str, Any]) -> dict[str, io.BytesIO]:
    """Those that apply, by file name, from the page's data."""
    files: dict[str, io.BytesIO] = {}
    if not (conditions := motion["facts"].get("conditions")):
        return files
    if len(motion["facts"]["states"]) > 1:
        with svg_axes(files.setdefault("conditions.svg", io.BytesIO()), 1) as (axes,):
            _draw_grouped_shares(axes, conditions)
    if profiles := motion["profiles"]:
        with svg_axes(files.setdefault("condition_landscapes.svg", io.BytesIO()), len(profiles)) as panels:
            for number, (axes, profile) in enumerate(zip(panels, profiles), 1):
                _draw_curves(axes, profile, conditions["names"])
                axes.set_xlabel(f"Position along {f'motion {number}' if len(profiles) > 1 else 'the motion'}")
    return files


def _draw_grouped_shares(axes: Axes, conditions: dict[str, Any]) -> None:
    names, bars = conditions["names"], {}
    for k, name in enumerate(names):
        if rows := [row for row in conditions["shares"] if row["condition"] == name]:
            share, low, high = 100 * np.array(
                [[row[key] for row in rows] for key in ("share", "share_low", "share_high")]
            )
            numbers = np.arange(1, len(rows) + 1)
            bars[name] = axes.bar(
                numbers + 0.8 * ((k + 0.5) / len(names) - 0.5),
                share,
                0.8 / len(names),
                color=_COLOURS[k % len(_COLOURS)],
                hatch=("", "///", "...")[k // len(_COLOURS)],
                yerr=np.clip([share - low, high - share], 0, None),
                error_kw={"linewidth": 0.8, "capsize": 1.5},
            )
    axes.set(xticks=numbers, xlabel="State", ylabel="Particles (%), with 95% interval")
    _name_conditions(axes, bars)


def _draw_curves(axes: Axes, profile: dict[str, Any], names: list[str]) -> None:
    x, lines, curves = np.array(profile["x"]), {}, profile["curves"]
    for curve in curves:
        style, k = divmod(names.index(curve["condition"]), len(_COLOURS))
        if "share_low" in curve:
            band = 100 * np.array([curve["share_low"], curve["share_high"]], float)
            axes.fill_between(x, *band, color=_COLOURS[k], alpha=0.22, linewidth=0)
        (lines[curve["condition"]],) = axes.plot(
            x, 100 * np.array(curve["share"]), ("-", "--", ":")[style], color=_COLOURS[k], linewidth=1.2
        )
    label = "Particles in each step (%)" + ",\nwith 95% band" * ("share_low" in curves[0])
    axes.set(ylabel=label, xlim=x[[0, -1]], ylim=(0, 135 * max(max(curve["share"]) for curve in curves)))
    _name_conditions(axes, lines)


def _name_conditions(axes: Axes, artists: dict[str, Any]) -> None:
    """The leading space keeps Matplotlib from dropping a name that starts with an underscore."""
    names = ["".join(letter if letter.isprintable() else "?" for letter in name) for name in artists]
    names = [f" {name}" if len(name) <= _LONGEST_NAME else f" …{name[-_LONGEST_NAME:]}" for name in names]
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if len(names) > 3 else {}
    axes.legend(artists.values(), names, frameon=False, fontsize=7, **place)
