"""The maps' pictures for a paper: their surfaces, their local resolution, and their differences."""

from __future__ import annotations

import io
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..maps.difference import matched_difference
from ..maps.fsc import last_shell
from ..runtime.threads import thread_map
from .direction_figures import (
    DirectionPanel,
    draw_directions,
    draw_scale,
    panel_boxes,
    resolution_colours,
    within,
)
from .figure import svg_figure
from .numbers import Facts, map_title
from .quality import MapQuality, local_shares, resolution_scale
from .render import RESOLUTION_COLOURS, contour_level, reach_voxels, render_coloured

MAP_FIGURE_NAMES = "maps.svg", "difference_maps.svg", "local_resolution.svg", "directions.svg"
_PANEL_INCH = 3.5, 1.35
_SIDE_PX, _SIDE_OF_MANY_PX, _MANY = 256, 160, 4  # of each of a map's three views
_PLAIN, _LOSS_AND_GAIN = np.array([(150, 190, 232)] * 2), np.array([(33, 102, 172), (214, 40, 60)])
_RELIABLE = 0.5  # the FSC out to which maps are compared, since a difference has the noise of both
_OF_PEAK, _ABOVE_NOISE = 0.4, 4.0  # a difference's contour: a share of its peak, and at least these SDs
_MOST_CYCLES = 32  # across the box, in a difference. Finer detail breaks a moved domain into specks.
_BLUR_PX = 0.7  # σ, without which a sharp map is dust at this size
_PALE = 0.3  # of the map behind a difference


class MapDifference(NamedTuple):
    """`volume` is `second` − `first`, and `noise` its standard deviation where nothing changes."""

    first: MapQuality
    second: MapQuality
    volume: np.ndarray
    noise: float


class _Picture(NamedTuple):
    title: str
    pixels: np.ndarray
    scale: tuple[float, float] | None = None


def map_differences(maps: list[MapQuality]) -> list[MapDifference]:
    """Of each state from the first that has a map, and likewise for a subunit's states."""
    found = []
    for kind in ("state_", "subunit_"):
        own = [(one, one.volume) for one in maps if one.name.startswith(kind) and one.volume is not None]
        for second, volume in own[1:]:
            first, base = own[0]
            shell = min(last_shell(one.fsc, _RELIABLE) for one in (first, second))
            change = matched_difference(base, volume, min(shell, _MOST_CYCLES, len(base) // 2))
            # By the median, which the changed part hardly moves.
            inside = np.abs(change[base >= first.level])
            found.append(MapDifference(first, second, change, 1.4826 * float(np.median(inside))))
    return found


def draw_map_figures(
    maps: list[MapQuality], differences: list[MapDifference], facts: Facts
) -> dict[str, bytes]:
    """Those that apply, by file name. Each map is seen along z, y and x, and all at one zoom."""
    volumes = {
        one.name: ndimage.gaussian_filter(one.volume, _BLUR_PX) for one in maps if one.volume is not None
    }
    if not (maps := [one for one in maps if one.name in volumes]):
        return {}
    unit, levels = facts["unit"], {name: contour_level(volume) for name, volume in volumes.items()}
    reach = reach_voxels(np.any([volumes[name] > level for name, level in levels.items()], axis=0))
    side = _SIDE_PX if len(maps) <= _MANY else _SIDE_OF_MANY_PX

    def plain(one: MapQuality) -> _Picture:
        volume = volumes[one.name]
        pixels = render_coloured(volume, levels[one.name], reach, side, np.zeros_like(volume), _PLAIN)
        return _Picture(map_title(one.name, facts), pixels)

    def by_resolution(one: MapQuality) -> _Picture:
        assert one.local is not None and one.local_range is not None
        scale = resolution_scale(*one.local_range)
        shares = local_shares(one.local, scale)
        pixels = render_coloured(volumes[one.name], levels[one.name], reach, side, shares, RESOLUTION_COLOURS)
        return _Picture(map_title(one.name, facts), pixels, scale)

    def changed(own: MapDifference) -> _Picture:
        size, behind = np.abs(own.volume), surfaces[own.first.name]
        level = max(_OF_PEAK * size.max(), _ABOVE_NOISE * own.noise)
        pixels = render_coloured(size, level, reach, side, own.volume > 0, _LOSS_AND_GAIN)
        pale = 255 - _PALE * (255 - behind.pixels.mean(axis=2, keepdims=True))
        title = f"{surfaces[own.second.name].title} − {behind.title.lower()}: "
        title += "red is more, blue is less" if size.max() > level else "nothing above the noise"
        return _Picture(title, (pixels * pale / 255).astype(np.uint8))

    whole = [one for one in maps if not one.name.startswith("body_")]
    surfaces = dict(zip((one.name for one in whole), thread_map(plain, whole)))
    sets = (
        list(surfaces.values()),
        list(thread_map(changed, differences)),
        list(thread_map(by_resolution, [one for one in maps if one.local_range])),
    )
    files = {name: _picture_sheet(own, unit) for name, own in zip(MAP_FIGURE_NAMES, sets) if own}
    if panels := [
        DirectionPanel(map_title(one.name, facts), one.directions, one.threshold)
        for one in maps
        if one.directions
    ]:
        with svg_figure(file := io.BytesIO()) as figure:
            draw_directions(figure, panels, unit)
        files[MAP_FIGURE_NAMES[-1]] = file.getvalue()
    return files


def _picture_sheet(pictures: list[_Picture], unit: str) -> bytes:
    size, boxes = panel_boxes(len(pictures), _PANEL_INCH)
    with svg_figure(file := io.BytesIO()) as figure:
        figure.set_size_inches(size)
        for (title, pixels, scale), box in zip(pictures, boxes):
            axes = figure.add_axes(within(box, 0.01, 0.02, 0.85 if scale else 0.98, 0.82))
            axes.set_title(title, fontsize=8, pad=3)
            axes.set_axis_off()
            axes.imshow(pixels, interpolation="none")
            if scale:
                draw_scale(figure, within(box, 0.87, 0.15, 0.015, 0.55), resolution_colours(), scale, unit)
    return file.getvalue()
