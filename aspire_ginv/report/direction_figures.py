"""Pictures of each map's directional FSC, and of the views that it was made from."""

from __future__ import annotations

from math import ceil, sqrt
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..io.outputs.directions import Directions
from ..maps.directional import cell_shares, nearest_direction, weakest_axis
from .figure import png_figure
from .quality import resolution_scale
from .render import RESOLUTION_COLOURS

if TYPE_CHECKING:
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

_DISC_PX = 128
_PANEL_INCH = 7.0, 1.9
_LINES = ("Whole map", "#28303c"), ("Worst", "#b2182b"), ("Best", "#2166ac")
Box = tuple[float, float, float, float]  # left, bottom, width and height


class DirectionPanel(NamedTuple):
    title: str
    directions: Directions
    threshold: float


def resolution_colours() -> Colormap:
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("resolution", RESOLUTION_COLOURS / 255)


def panel_boxes(count: int, inch: tuple[float, float]) -> tuple[tuple[float, float], np.ndarray]:
    """A figure's size, and `(count, 4)` each panel's left, bottom, width and height as shares of it."""
    columns = max(1, int(sqrt(count * inch[1] / inch[0])))
    rows, places = ceil(count / columns), np.arange(count)
    corners = np.column_stack([places % columns / columns, 1 - (places // columns + 1) / rows])
    return (inch[0] * columns, inch[1] * rows), np.c_[corners, np.tile([1 / columns, 1 / rows], (count, 1))]


def within(panel: np.ndarray, *box: float) -> Box:
    """A box in shares of a panel, as shares of the figure."""
    (left, bottom), (width, height) = panel[:2] + panel[2:] * box[:2], panel[2:] * box[2:]
    return left, bottom, width, height


def draw_scale(
    figure: Figure, box: Box, colours: Colormap | str, ends: tuple[float, float], unit: str = ""
) -> None:
    """A colour bar with its two ends. Matplotlib's own takes several times as long."""
    axes = figure.add_axes(box)
    axes.imshow(np.arange(64)[:, None], colours, aspect="auto", origin="lower", interpolation="none")
    axes.set_axis_off()
    for height, value in enumerate(ends):
        axes.text(
            1.4, height, f"{value:.1f} {unit}".strip(), va="center", fontsize=7, transform=axes.transAxes
        )


def write_direction_figure(path: Path, panels: list[DirectionPanel], unit: str) -> None:
    with png_figure(path, _PANEL_INCH, 120) as figure:
        draw_directions(figure, panels, unit)


def draw_directions(figure: Figure, panels: list[DirectionPanel], unit: str) -> None:
    """Sizes the figure too."""
    size, boxes = panel_boxes(len(panels), _PANEL_INCH)
    figure.set_size_inches(size)
    x, y = np.meshgrid(*[np.linspace(-1, 1, _DISC_PX)] * 2)
    # Lambert's projection, which keeps areas: z is at the centre, and the plane z = 0 on the rim.
    squares = np.minimum(x * x + y * y, 1)
    cells = nearest_direction(x * np.sqrt(2 - squares), y * np.sqrt(2 - squares), 1 - squares)
    for (title, own, threshold), box in zip(panels, boxes):
        axes = figure.add_axes(within(box, 0.07, 0.23, 0.3, 0.63))
        best, worst = own.resolution.min(), own.resolution.max()
        for curve, (label, colour), value in zip(own.curves, _LINES, (None, worst, best)):
            label += f", {value:.1f} {unit}" if value else ""
            axes.plot(own.frequencies, curve, color=colour, linewidth=1, label=label)
        axes.axhline(threshold, color="#5c6878", linewidth=0.6, linestyle=":")
        axes.set(xlim=(0, own.frequencies[-1]), ylim=(-0.15, 1.03), yticks=[0, 0.5, 1], title=title)
        axes.set(xlabel=f"Spatial frequency (1/{unit})", ylabel="FSC")
        axes.locator_params("x", nbins=4)
        late = own.curves[1, len(own.frequencies) // 2] > 0.5
        corner = (0, 0.25) if late else (1.1, 1.05)
        axes.legend(
            frameon=False,
            fontsize=6,
            loc="lower left" if late else "upper right",
            bbox_to_anchor=corner,
            handlelength=1,
        )

        axis = weakest_axis(own.mean_fsc)
        weakest = np.copysign(1, axis[2]) * axis[:2] / np.sqrt(1 + abs(axis[2]))

        views = own.particles / (own.particles.sum() * cell_shares())
        discs: list[tuple[np.ndarray, Colormap | str, tuple[float, float], str]] = [
            (
                own.resolution,
                resolution_colours(),
                resolution_scale(best, worst),
                f"Resolution ({unit}), ○ weakest",
            ),
            (views, "Blues", (0, max(2, views.max())), "Views, times even"),
        ]
        for left, (values, colours, (low, high), label) in zip((0.41, 0.71), discs):
            axes = figure.add_axes(within(box, left, 0.1, 0.21, 0.76), title=label)
            disc = np.ma.masked_where(squares >= 1, values[cells])
            axes.imshow(
                disc,
                colours,
                vmin=low,
                vmax=high,
                origin="lower",
                extent=(-1, 1, -1, 1),
                interpolation="none",
            )
            axes.set_axis_off()
            for name, (across, up) in zip("xyz○", ((0.92, 0), (0, 0.9), (0, 0), weakest)):
                axes.text(across, up, name, ha="center", va="center", fontsize=7)
            draw_scale(figure, within(box, left + 0.22, 0.18, 0.01, 0.6), colours, (low, high))
