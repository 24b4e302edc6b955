"""What the four experiments share: their options, and where tables and figures go."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from PIL import Image

ROOT = Path(__file__).resolve().parents[2]
KERNEL_TITLES = {
    "min": "minimum",
    "integral": "integral",
    "gram": "Gram matrix",
    "bispectrum": "bispectrum",
    "euclidean": "Euclidean",
}
GRAPHS = {"plain": True, "default": False}  # the value of `plain` for each


def parse_options(
    description: str | None, arguments: list[str] | None, data: tuple[str, str] | None = None
) -> argparse.Namespace:
    """`data` is the name of the experiment's input file, and what stands in for it if it is absent."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run of a few seconds; needs -o")
    parser.add_argument("-o", "--output", type=Path, help="write here, not to data/ and docs/figures/")
    parser.add_argument("--seed", type=int, default=0)
    if data:
        usual = ROOT.parent / "shared" / "data" / data[0]
        parser.add_argument(
            "--data",
            type=Path,
            default=usual if usual.is_file() else None,
            help=f"default: ../shared/data/{data[0]} or, without it, {data[1]}",
        )
    options = parser.parse_args(arguments)
    if options.quick and not options.output:
        parser.error("--quick needs -o, so that it does not replace the recorded results")
    if data:
        print(f"Data: {options.data.name if options.data else data[1]}\n")
    return options


def save(name: str, table: pd.DataFrame, figure: Figure, output: Path | None) -> None:
    csv, png = (output or ROOT / "data") / f"{name}.csv", (output or ROOT / "docs/figures") / f"{name}.png"
    for path in (csv, png):
        path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(csv, index=False, float_format="%.5g")
    figure.savefig(png, dpi=90)
    with Image.open(png) as picture:
        small = picture.convert("RGB").quantize(256, dither=Image.Dither.NONE)
    small.save(png, optimize=True)


def print_markdown(table: pd.DataFrame) -> None:
    """Print a table as the docs show it."""
    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    for row in rows:
        print("|", " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row), "|")


def scatter(
    axes: Axes, coordinates: np.ndarray, degrees: np.ndarray, span_deg: float = 360
) -> PathCollection:
    """The first two of `(n, m)` coordinates, coloured by an angle."""
    axes.set(xticks=[], yticks=[], box_aspect=1)
    colours = "hsv" if span_deg == 360 else "viridis"
    x, y = coordinates.T[:2]
    return axes.scatter(x, y, c=degrees, s=4, lw=0, cmap=colours, vmin=0, vmax=span_deg)
