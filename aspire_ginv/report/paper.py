"""Figures for a paper, as SVG whose text can be edited: the shares, the landscape and the FSC curves."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING, Any

import numpy as np

from .comparison_figures import draw_conditions
from .figure import svg_axes
from .numbers import map_title
from .wording import FSC_THRESHOLD

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLUE, _GREY, _RED = "#1f63b5", "#5c6878", "#d55e00"
_MOST_IN_LEGEND = 6  # curves in one column, below which the legend leaves the curves clear


def draw_figures(
    motion: dict[str, Any], curves: dict[str, tuple[np.ndarray, np.ndarray]]
) -> dict[str, bytes]:
    """Those that apply, by file name, from the page's data and each map's `(k,)` frequencies and FSC."""
    facts, landscape = motion["facts"], motion["landscape"]
    files: dict[str, io.BytesIO] = {}
    if len(facts["states"]) > 1:
        with svg_axes(files.setdefault("shares.svg", io.BytesIO()), 1) as (axes,):
            _draw_shares(axes, facts["states"])
    if facts.get("subunits"):
        with svg_axes(files.setdefault("subunits.svg", io.BytesIO()), 2) as (counts, couplings):
            _draw_counts(counts, facts["subunits"]["counts"])
            _draw_couplings(couplings, facts["subunits"]["coupling"])
    if landscape:
        with svg_axes(files.setdefault("landscape.svg", io.BytesIO()), 2) as panels:
            (_draw_profile if len(landscape["axes"]) == 1 else _draw_surface)(
                panels, landscape, motion["degrees"]
            )
    files |= draw_conditions(motion)
    if curves:
        with svg_axes(files.setdefault("fsc.svg", io.BytesIO()), 1) as (axes,):
            _draw_fsc(axes, curves, facts)
    return {name: file.getvalue() for name, file in files.items()}


def _draw_bars(axes: Axes, places: np.ndarray, rows: list[dict[str, Any]], label: str | None = None) -> None:
    share, low, high = 100 * np.array(
        [[row[name] for row in rows] for name in ("share", "share_low", "share_high")]
    )
    errors = np.clip([share - low, high - share], 0, None)
    axes.bar(places, share, 0.7, color="#a9c8ec", yerr=errors, capsize=2, label=label)
    axes.set(xticks=places[:: 1 + len(places) // 17], ylabel="Particles (%), with 95% interval")


def _draw_shares(axes: Axes, states: list[dict[str, Any]]) -> None:
    _draw_bars(axes, np.arange(1, len(states) + 1), states)
    axes.set(xlabel="State")


def _draw_counts(axes: Axes, counts: list[dict[str, Any]]) -> None:
    _draw_bars(axes, changed := np.arange(len(counts)), counts, "Found")
    expected = [100 * row["if_independent"] for row in counts]
    axes.plot(changed, expected, "o:", color=_RED, linewidth=0.8, markersize=3, label="If independent")
    axes.set(xlabel="Subunits changed from state 1")
    axes.legend(frameon=False, fontsize=7)


def _draw_couplings(axes: Axes, pairs: list[dict[str, Any]]) -> None:
    value, low, high = np.array([[row[f"coupling_{end}"] for row in pairs] for end in ("kt", "low", "high")])
    axes.axhline(0, color=_GREY, linewidth=0.6)
    axes.errorbar(
        range(len(pairs)), value, [value - low, high - value], fmt="o", color=_BLUE, capsize=2, ms=3
    )
    distances = (row["distance_angstrom"] for row in pairs)
    names = [
        f"{row['turn_deg']:.0f}°" + (f", {far:.0f} Å" if far else "") for row, far in zip(pairs, distances)
    ]
    axes.set_xticks(range(len(pairs)), names)
    axes.set(
        xlabel="Neighbouring subunits",
        ylabel="Coupling (kT), with 95% interval",
        xlim=(-0.5, len(pairs) - 0.5),
    )


def _draw_profile(panels: list[Axes], landscape: dict[str, Any], degrees: list[Any]) -> None:
    x = np.array(landscape["axes"][0])
    share, low, high, energy = (
        np.array(landscape[name], float) for name in ("share", "share_low", "share_high", "free_energy_kt")
    )
    with np.errstate(all="ignore"):  # F = -ln(share) + a constant, so the band's ends are the share's
        bands = [(100 * share, 100 * low, 100 * high), (energy, *(energy - np.log([high, low] / share)))]
    for axes, (line, *ends), label in zip(panels, bands, ("Particles in each step (%)", "Free energy (kT)")):
        axes.fill_between(x, *ends, color=_BLUE, alpha=0.25, linewidth=0)
        axes.plot(x, line, color=_BLUE, linewidth=1.2)
        axes.set(xlabel="Position along the motion", ylabel=f"{label},\nwith 95% band", xlim=x[[0, -1]])
        _add_degrees(axes.secondary_xaxis, "top", degrees[0])
    panels[0].set_ylim(0, min(panels[0].get_ylim()[1], 200 * share.max()))  # a band may soar in an empty tail
    for number, (place,) in enumerate(landscape["places"], 1):
        top = min(np.interp(place, x, high), 1.5 * share.max())
        panels[0].annotate(
            f"State {number}", (place, 100 * top), (0, 3), textcoords="offset points", ha="center"
        )
    if landscape["places"]:
        panels[0].set_ylim(0, 1.12 * panels[0].get_ylim()[1])


def _draw_surface(panels: list[Axes], landscape: dict[str, Any], degrees: list[Any]) -> None:
    x, y = landscape["axes"]
    grids = 100 * np.array(landscape["share"], float), np.array(landscape["free_energy_kt"], float)
    labels = ("Particles in each cell (%)", "Free energy (kT)")
    for axes, grid, label, colours in zip(panels, grids, labels, ("Blues", "viridis")):
        cells = axes.pcolormesh(x, y, grid, cmap=colours, rasterized=True)
        axes.figure.colorbar(cells, label=label)
        axes.set(xlabel="Position along motion 1", ylabel="Position along motion 2")
        _add_degrees(axes.secondary_xaxis, "top", degrees[0])
        _add_degrees(axes.secondary_yaxis, "right", degrees[1])


def _add_degrees(add_axis: Any, side: str, turn: tuple[int, float] | None) -> None:
    if turn:
        body, slope = turn
        axis = add_axis(side, functions=(lambda place: place * slope, lambda angle: angle / slope))
        (axis.set_xlabel if side == "top" else axis.set_ylabel)(f"Turn of body {body} (°)")


def _draw_fsc(axes: Axes, curves: dict[str, tuple[np.ndarray, np.ndarray]], facts: dict[str, Any]) -> None:
    unit = facts["unit"]
    for number, row in enumerate(facts["maps"]):
        name, curve = row["name"], curves[row["name"]]
        value = f", {row['resolution']:.1f} {unit}" if row["resolution"] else ""
        if value and row.get("at_limit"):
            value += " (Nyquist)"
        elif value and row["threshold"] != FSC_THRESHOLD:
            value += f" at {row['threshold']}"
        style = ("-", "--", ":")[number // 10 % 3]  # the colours repeat after ten
        axes.plot(*curve, style, linewidth=1.1, label=map_title(name, facts) + value)
    axes.axhline(FSC_THRESHOLD, color=_GREY, linewidth=0.6, linestyle=":")
    axes.set(
        xlabel=f"Spatial frequency (1/{unit})",
        ylabel="FSC, corrected for the mask",
        xlim=0,
        ylim=(-0.1, 1.03),
    )
    axes.set_yticks([0, FSC_THRESHOLD, 0.5, 1], ["0", str(FSC_THRESHOLD), "0.5", "1"])
    if len(curves) > _MOST_IN_LEGEND:
        axes.legend(frameon=False, fontsize=6, loc="center left", bbox_to_anchor=(1, 0.5))
    else:
        axes.legend(frameon=False, fontsize=7)
