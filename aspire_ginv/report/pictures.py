"""Still pictures of an embedding, and the GIF of a movie."""

from __future__ import annotations

import os
from math import ceil, sqrt
from typing import IO

import numpy as np
from PIL import Image

from .drawing import add_axes, colour_bar, colour_limits, draw_points, shorten
from .figure import png_figure
from .packing import factorise, natural_order
from .sprites import grey_levels

_MAX_PANELS = 9
_MAX_POINTS = 50_000
_GIF_SIZE_PX = 256
_GIF_FRAME_MS = 120


def write_scatter(
    path: str | os.PathLike[str],
    coordinates: np.ndarray,
    colour: np.ndarray,
    colour_label: str,
    groups: np.ndarray | None = None,
) -> None:
    """A PNG of phi_2 against phi_1, with a panel for each of the largest groups.

    coordinates: (n, M); rows of NaN are left out. With M = 1 the vertical axis is the input's order.
    colour: (n,) numbers.
    groups: (n,) labels.
    """
    single = coordinates.shape[1] == 1
    points = np.column_stack([coordinates, np.arange(len(coordinates))]) if single else coordinates[:, :2]
    embedded = np.flatnonzero(np.isfinite(points).all(axis=1))
    panels, n_groups = _largest_groups(embedded, groups)
    n_columns = ceil(sqrt(len(panels)))
    n_rows = ceil(len(panels) / n_columns)
    cell = (5.8, 5.0) if len(panels) == 1 else (3.4, 3.0)
    size = (n_columns * cell[0] + 1.2, n_rows * cell[1] + 0.3)
    limits = colour_limits(colour[embedded])

    with png_figure(path, size, dpi=120) as figure:
        for i, (label, rows) in enumerate(panels.items()):
            left, bottom = i % n_columns * cell[0], (n_rows - 1 - i // n_columns) * cell[1]
            axes = add_axes(figure, left + 0.85, bottom + 0.55, cell[0] - 0.95, cell[1] - 0.85)
            shown = _sample(points, rows, _MAX_POINTS // len(panels))
            draw_points(axes, points[shown], colour[shown], limits)
            count = (
                f"{len(rows):,} particles"
                if len(shown) == len(rows)
                else f"{len(shown):,} of {len(rows):,} shown"
            )
            axes.set_title(count if groups is None or not label else f"{shorten(label, 18)} ({count})")
            axes.set(xlabel="phi_1", ylabel="index" if single else "phi_2")
            axes.locator_params(nbins=4)
        height = min(3.5, size[1] - 1.15)
        colour_bar(
            add_axes(figure, size[0] - 1.05, (size[1] - height) / 2, 0.13, height), limits, colour_label
        )
        if n_groups > len(panels):
            note = f"The {len(panels)} largest of {n_groups:,} groups, each embedded separately"
            figure.text(0.5, 1 - 0.1 / size[1], note, ha="center", va="top")


def write_comparison(
    path: str | os.PathLike[str],
    panels: dict[str, np.ndarray],
    colour: np.ndarray,
    colour_label: str,
    examples: np.ndarray,
) -> None:
    """A PNG of some input images above several embeddings of the same particles.

    panels: (n, 2) coordinates by title.
    colour: (n,) numbers.
    examples: (k, L, L) images.
    """
    pitch, side, left, gap = 2.75, 2.35, 0.45, 0.08
    span = pitch * (len(panels) - 1) + side
    tile = min(1.5, (span + gap) / max(len(examples), 1) - gap)
    size = (left + span + 1.05, side + 0.9 + (tile + 0.45 if len(examples) else 0))
    limits = colour_limits(colour, clip=0)

    with png_figure(path, size, dpi=130) as figure:
        for i, image in enumerate(examples):
            axes = add_axes(figure, left + i * (tile + gap), side + 0.95, tile, tile)
            axes.imshow(image, cmap="gray", interpolation="bicubic")
            axes.set_axis_off()
            if i == 0:
                axes.set_title("Some of the input images", loc="left", fontsize=11)
        for i, (title, points) in enumerate(panels.items()):
            axes = add_axes(figure, left + i * pitch, 0.4, side, side)
            draw_points(axes, points, colour, limits)
            axes.set(xticks=[], yticks=[], xlabel="phi_1", ylabel="phi_2")
            axes.set_title(title, loc="left", fontsize=11)
        colour_bar(add_axes(figure, left + span + 0.22, 0.4, 0.13, side), limits, colour_label)


def write_gif(file: str | os.PathLike[str] | IO[bytes], frames: np.ndarray) -> None:
    """Play (f, L, L) frames back and forth, on one grey scale so that only the molecule changes."""
    size = (max(_GIF_SIZE_PX, frames.shape[-1]),) * 2
    finite = np.where(np.isfinite(frames), frames, 0).astype(np.float32)
    large = np.array([np.asarray(Image.fromarray(f).resize(size, Image.Resampling.BICUBIC)) for f in finite])
    grey = grey_levels(large.reshape(1, -1, size[0])).reshape(large.shape)
    first, *rest = (Image.fromarray(frame) for frame in [*grey, *grey[-2:0:-1]])
    first.save(file, "GIF", save_all=True, append_images=rest, duration=_GIF_FRAME_MS, loop=0)


def _largest_groups(rows: np.ndarray, groups: np.ndarray | None) -> tuple[dict[str, np.ndarray], int]:
    """The (k,) rows split by label, for the largest groups, and the number of groups among them."""
    if groups is None or not len(rows):
        return {"": rows}, 1
    labels, codes = factorise(np.asarray(groups)[rows])
    largest = np.argsort(-np.bincount(codes), kind="stable")[:_MAX_PANELS].tolist()
    largest.sort(key=lambda code: natural_order(labels[code]))
    return {labels[code]: rows[codes == code] for code in largest}, len(labels)


def _sample(points: np.ndarray, rows: np.ndarray, limit: int) -> np.ndarray:
    """At most `limit` of the (k,) rows, with the extremes of the (n, 2) points among them."""
    if len(rows) <= limit:
        return rows
    priority = np.random.default_rng(0).random(len(rows))
    priority[[*points[rows].argmin(axis=0), *points[rows].argmax(axis=0)]] = -1
    return rows[np.argpartition(priority, limit)[:limit]]
