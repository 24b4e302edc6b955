"""The picture of each map's Fourier shell correlations."""

from __future__ import annotations

from math import ceil, sqrt
from pathlib import Path
from typing import NamedTuple

import numpy as np

_STYLES = {"unmasked": "#8a94a1", "masked": "#56b4e9", "phases randomised": "#d55e00", "corrected": "#28303c"}


class FscPanel(NamedTuple):
    title: str
    curves: np.ndarray  # (4, shells): unmasked, masked, randomised and corrected
    threshold: float


def write_fsc_figure(path: Path, panels: list[FscPanel], field: float, unit: str) -> None:
    """`field` is the box's width, in `unit`."""
    from matplotlib.figure import Figure

    columns = ceil(sqrt(len(panels)))
    rows = ceil(len(panels) / columns)
    width, height = 5.0 * columns, 3.6 * rows
    figure = Figure((width, height), dpi=110)
    figure.subplots_adjust(0.7 / width, 0.55 / height, 1 - 0.2 / width, 1 - 0.35 / height, 0.22, 0.35)
    for number, (title, curves, threshold) in enumerate(panels, 1):
        axes, frequencies = figure.add_subplot(rows, columns, number), np.arange(curves.shape[1]) / field
        for curve, (label, colour) in zip(curves, _STYLES.items()):
            axes.plot(frequencies, curve, color=colour, label=label, lw=2 if label == "corrected" else 1)
        axes.axhline(threshold, color="black", lw=0.6, ls="--")
        ticks = np.linspace(0, frequencies[-1], 6)[1:]
        axes.set_xticks(ticks, [f"{1 / tick:.1f}" for tick in ticks])
        axes.set(
            xlim=(0, ticks[-1]), ylim=(-0.15, 1.03), xlabel=f"Resolution ({unit})", ylabel="FSC", title=title
        )
        if number == 1:
            axes.legend(frameon=False, loc="best", fontsize="small")
    figure.savefig(path, format="png", metadata={"Software": None})
