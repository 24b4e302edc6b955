"""The parts that the still pictures share. Sizes are fixed, because automatic layout is slow."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOUR_MAP = "viridis"
_NO_VALUE_COLOUR = "#b4bcc6"


def add_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Axes placed in inches."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def colour_limits(values: np.ndarray, clip: float = 0.005) -> tuple[float, float]:
    """The range of (n,) values without a share `clip` at each end, which would squeeze the rest."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return 0, 1
    low, high = np.quantile(finite, [clip, 1 - clip])
    if low == high:
        low, high = finite.min(), finite.max()
    return (low, high) if low < high else (low - 0.5, high + 0.5)


def draw_points(axes: Axes, points: np.ndarray, colour: np.ndarray, limits: tuple[float, float]) -> None:
    """(n, 2) points coloured by (n,) numbers, and grey where there is none."""
    area = float(np.clip(14_000 / max(len(points), 1), 2.5, 14))
    known = np.isfinite(colour)
    if not known.all():
        axes.scatter(points[~known, 0], points[~known, 1], s=area, color=_NO_VALUE_COLOUR, linewidths=0)
    x, y = points[known].T[:2]
    axes.scatter(
        x, y, s=area, c=colour[known], cmap=_COLOUR_MAP, vmin=limits[0], vmax=limits[1], linewidths=0
    )


def colour_bar(axes: Axes, limits: tuple[float, float], label: str) -> None:
    from matplotlib.colorbar import Colorbar
    from matplotlib.colors import Normalize

    Colorbar(axes, cmap=_COLOUR_MAP, norm=Normalize(*limits), label=shorten(label, 40))
    axes.spines[:].set_visible(False)


def shorten(text: str, length: int) -> str:
    """Keep the end, where file names differ."""
    return text if len(text) <= length else "…" + text[1 - length :]
