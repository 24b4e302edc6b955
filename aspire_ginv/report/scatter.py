"""The PNG of an embedding. It is drawn with Pillow: importing Matplotlib takes longer than the search."""

from __future__ import annotations

import os
from math import ceil, sqrt
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..labels import factorize, natural_order

_MAX_PANELS = 9  # three by three, which can still be read
_MAX_POINTS = 50_000  # more would only cover one another
_INK, _RULE, _NO_VALUE = (40, 48, 60), (138, 148, 161), (180, 188, 198)
_VIRIDIS = np.array([(68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (253, 231, 37)])
_LEFT, _RIGHT, _TOP, _BOTTOM, _LEGEND = 80, 16, 44, 56, 140  # px round a panel, and for the colour bar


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
    columns, side = ceil(sqrt(len(panels))), 580 if len(panels) == 1 else 300
    across, down = _LEFT + side + _RIGHT, _TOP + side + _BOTTOM
    picture = Image.new("RGB", (columns * across + _LEGEND, ceil(len(panels) / columns) * down), "white")
    pen, limits = _Pen(picture), _colour_limits(colour[embedded])
    for i, (label, rows) in enumerate(panels.items()):
        left, top = i % columns * across + _LEFT, i // columns * down + _TOP
        shown = _sample(points, rows, _MAX_POINTS // len(panels))
        ends = np.array(
            [points[rows].min(axis=0), points[rows].max(axis=0)] if len(rows) else [[0, 0], [1, 1]]
        )
        low, high = ends + np.outer([-1, 1], 0.04 * np.where(ends[1] > ends[0], ends[1] - ends[0], 1))
        picture.paste(
            _dots((points[shown] - low) / (high - low), _colours(colour[shown], limits), side), (left, top)
        )
        pen.scale((left, top + side), side, low[0], high[0], "below")
        pen.scale((left, top + side), side, low[1], high[1], "left")
        count = (
            f"{len(rows):,} particles"
            if len(shown) == len(rows)
            else f"{len(shown):,} of {len(rows):,} shown"
        )
        pen.text((left + side / 2, top - 14), f"{_shorten(label, 16)} ({count})" if label else count)
        pen.text((left + side / 2, top + side + 40), "phi_1")
        pen.text((left - 40, top - 14), "index" if single else "phi_2")
    left, height = columns * across + 30, min(side, 400)
    bar = _colours(np.linspace(limits[1], limits[0], height), limits)
    picture.paste(Image.fromarray(np.repeat(bar[:, None], 16, axis=1)), (left, _TOP + 30))
    pen.scale((left + 16, _TOP + 30 + height), height, *limits, "right")
    pen.text((left + 30, _TOP + 6), _shorten(colour_label, 18))
    if n_groups > len(panels):
        pen.text(
            (picture.width / 2, 10),
            f"The {len(panels)} largest of {n_groups:,} groups, each embedded separately",
        )
    picture.save(path, "PNG", compress_level=3)


class _Pen:
    def __init__(self, picture: Image.Image) -> None:
        self._draw, self._font = ImageDraw.Draw(picture), ImageFont.load_default(15)

    def text(self, place: tuple[float, float], text: str, anchor: str = "mm") -> None:
        one_line = " ".join(text.encode(errors="replace").decode().split())
        self._draw.text(place, one_line, _INK, self._font, anchor)

    def scale(self, origin: tuple[int, int], length: int, low: float, high: float, side: str) -> None:
        """An axis from `origin`, with its numbers "below" it, or to its "left" or "right"."""
        along, outward, anchor = {
            "below": (1, 1j, "mt"),
            "left": (-1j, -1, "rm"),
            "right": (-1j, 1, "lm"),
        }[side]

        def place(share: float, gap: float) -> Any:
            z = complex(*origin) + along * length * share + outward * gap
            return z.real, z.imag

        self._draw.line([place(0, 0), place(1, 0)], _RULE)
        steps = 10.0 ** np.floor(np.log10((high - low) / 5)) * np.array([1, 2, 5, 10])
        step = steps[steps >= (high - low) / 5][0]
        for value in step * np.arange(ceil(low / step), high / step):
            share = (value - low) / (high - low)
            self._draw.line([place(share, 0), place(share, 5)], _RULE)
            self.text(place(share, 9), f"{value:g}", anchor)


def _dots(shares: np.ndarray, colours: np.ndarray, side: int) -> Image.Image:
    """Discs at (k, 2) shares of the square, drawn at twice the size to smooth their edges."""
    radius = int(np.clip(250 / sqrt(max(len(shares), 1)), 3, 6))
    dy, dx = np.argwhere(np.hypot(*(np.indices((2 * radius + 1,) * 2) - radius)) <= radius + 0.3).T - radius
    x, y = np.rint(shares * 2 * side).astype(int).T[:, :, None]
    canvas = np.full((2 * side, 2 * side, 3), 255, np.uint8)
    canvas[(2 * side - 1 - y + dy).clip(0, 2 * side - 1), (x + dx).clip(0, 2 * side - 1)] = colours[:, None]
    return Image.fromarray(canvas).reduce(2)


def _colours(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """(k, 3) uint8, and grey where there is no value."""
    stops = np.linspace(*limits, len(_VIRIDIS))
    mixed = np.column_stack([np.interp(values, stops, channel) for channel in _VIRIDIS.T])
    return np.where(np.isfinite(mixed), mixed, _NO_VALUE).astype(np.uint8)


def _colour_limits(values: np.ndarray) -> tuple[float, float]:
    """The range of (n,) values without the half percent at each end, which would squeeze the rest."""
    finite = values[np.isfinite(values)]
    if not len(finite):
        return 0, 1
    low, high = np.quantile(finite, [0.005, 0.995])
    if low == high:
        low, high = finite.min(), finite.max()
    return (low, high) if low < high else (low - 0.5, high + 0.5)


def _shorten(text: str, length: int) -> str:
    """Keep the end, where file names differ."""
    return text if len(text) <= length else "..." + text[3 - length :]


def _largest_groups(rows: np.ndarray, groups: np.ndarray | None) -> tuple[dict[str, np.ndarray], int]:
    """The (k,) rows split by label, for the largest groups, and the number of groups among them."""
    if groups is None or not len(rows):
        return {"": rows}, 1
    labels, codes = factorize(np.asarray(groups)[rows])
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
