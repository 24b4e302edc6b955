"""Pictures of `[z, y, x]` maps, each seen from +z, from -y and from +x, side by side and never mirrored."""

from __future__ import annotations

import os
from typing import IO

import numpy as np
from PIL import Image

from ..runtime.threads import thread_map
from .pictures import play_back_and_forth

_GIF_SIDE_PX = 256  # of each of three views, which then fit a page side by side
_DEPTHS = 48  # samples along each ray
_CONTOURED_PX = 128  # two million voxels settle a level
_ABOVE_NOISE = 3.5  # deviations of the solvent, below which a surface drowns in dust
_STRAY_SHARE = 0.002  # of the enclosed voxels, which may lie out of view
_LIGHT = np.array([-0.4, -0.5, 0.768], np.float32)  # from the upper left: (right, down, towards us)
_PLAIN = np.array([150, 190, 232], np.float32)
_TINTS = np.array([(214, 220, 228), (226, 224, 210), (250, 214, 110), (240, 130, 50), (200, 25, 45)])
_FOR_PRINT = (255 * np.linspace(0, 1, 256) ** 0.75).astype(np.uint8)  # a rough surface is mostly in shade
RESOLUTION_COLOURS = np.array(
    [(33, 102, 172), (110, 175, 215), (232, 230, 220), (240, 140, 95), (178, 24, 43)]
)


def contour_level(volume: np.ndarray) -> float:
    """Halfway from the solvent to the mean of what the surface encloses, and clear of the noise."""
    values = np.sort(np.nan_to_num(volume, posinf=0, neginf=0), axis=None)
    low, solvent = values[[len(values) // 6, len(values) // 2]].astype(float)
    level = top = float(values[-1 - len(values) // 200])
    for _ in range(20):
        level = (solvent + values[np.searchsorted(values, np.float32(level)) :].mean(dtype=float)) / 2
    return float(max(level, min(solvent + _ABOVE_NOISE * (solvent - low), top)))


def signed_contour_level(volume: np.ndarray, support: np.ndarray, sign: float) -> float:
    """Of a map under its `support`, whose molecule is bright if `sign` is 1. A large one is sampled."""
    some = (slice(None, None, -(-len(volume) // _CONTOURED_PX)),) * 3
    return sign * contour_level(sign * volume[some] * support[some])


def render_maps(
    maps: np.ndarray, side_px: int, tint: np.ndarray | None = None, level: float | None = None
) -> np.ndarray:
    """`(f, side, 3 side, 3)` uint8 shaded surfaces of `(f, s, s, s)` maps, at one level and one zoom.

    `tint`, `(s, s, s)`, colours them from grey at 0 to red at its highest. The level is by default the
    `contour_level` of the maps' mean.
    """
    maps = np.nan_to_num(np.asarray(maps, np.float32), posinf=0, neginf=0)
    mean = maps.mean(axis=0)
    level = contour_level(mean) if level is None else level
    scale = np.float32(np.abs(mean - level).max() or 1)
    reach = reach_voxels(maps.max(axis=0) > level)
    across, along = (lanczos_weights(len(mean), reach, count) for count in (side_px, _DEPTHS))
    shares: list[np.ndarray | None] = [None] * 3
    if tint is not None:
        tint = np.nan_to_num(np.asarray(tint, np.float32))
        shares = [_sampled(view, across, along) / (tint.max() or 1) for view in _three_views(tint)]

    def draw(volume: np.ndarray) -> np.ndarray:
        views = zip(_three_views((volume - level) / scale), shares)
        return np.hstack([_shaded(_sampled(view, across, along), share) for view, share in views])

    return np.array(list(thread_map(draw, maps)))


def render_coloured(
    volume: np.ndarray, level: float, reach: float, side_px: int, shares: np.ndarray, colours: np.ndarray
) -> np.ndarray:
    """`(side, 3 side, 3)` uint8, of the cube within `reach` voxels of the middle.

    The `(s, s, s)` `shares`, from 0 to 1, pick among the `(c, 3)` colours.
    """
    across, along = (lanczos_weights(len(volume), reach, count) for count in (side_px, _DEPTHS))
    heights = (volume - level) / (np.abs(volume - level).max() or 1)
    views = zip(*(_three_views(np.asarray(own, np.float32)) for own in (heights, shares)))
    rays = ((_sampled(view, across, along), _sampled(own, across, along)) for view, own in views)
    return _FOR_PRINT[np.hstack([_shaded(*pair, colours) for pair in rays])]


def flat_views(maps: np.ndarray, side_px: int, projected: bool) -> np.ndarray:
    """`(f, side, 3 side)` projections or central slices of `(f, s, s, s)` maps, in the same three views."""
    size = maps.shape[-1]
    across = lanczos_weights(size, size / 2, side_px)
    views = _three_views(np.nan_to_num(np.asarray(maps, np.float32), posinf=0, neginf=0))
    middles = (size - 1 - size // 2, size // 2, size - 1 - size // 2)  # two views count depth backwards
    planes = [view.mean(axis=1) if projected else view[:, middle] for view, middle in zip(views, middles)]
    return np.concatenate([across @ plane @ across.T for plane in planes], axis=2)


def tint_colours(shares: np.ndarray, tints: np.ndarray = _TINTS) -> np.ndarray:
    """`(..., 3)` float32 colours, by default from grey at 0 to red at 1."""
    stops = np.linspace(0, 1, len(tints))
    return np.stack([np.interp(shares, stops, channel) for channel in tints.T], -1).astype(np.float32)


def write_map_gif(file: str | os.PathLike[str] | IO[bytes], maps: np.ndarray, closed: bool = False) -> None:
    """Play the surfaces of `(f, s, s, s)` maps back and forth, or round if they are `closed`."""
    frames = render_maps(maps, _GIF_SIDE_PX)
    # One palette for all frames, or still parts would flicker.
    palette = Image.fromarray(frames[len(frames) // 2]).quantize(128)
    play_back_and_forth(
        file,
        [Image.fromarray(frame).quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames],
        closed,
    )


def _three_views(maps: np.ndarray) -> list[np.ndarray]:
    """`(..., z, y, x)` as three arrays of `(..., away from us, down, right)`."""
    return [
        maps[..., ::-1, ::-1, :],
        maps.swapaxes(-3, -2)[..., ::-1, :],
        np.moveaxis(maps, -1, -3)[..., ::-1, ::-1, :],
    ]


def reach_voxels(inside: np.ndarray) -> float:
    """Half the side of the central cube that holds the molecule, with a margin."""
    middle = (len(inside) - 1) / 2
    distances = np.abs(np.argwhere(inside) - middle).max(axis=1)
    reach = np.quantile(distances, 1 - _STRAY_SHARE) if len(distances) else middle
    return float(min(1.08 * reach + 1.5, middle + 0.5))


def lanczos_weights(size: int, reach: float, count: int) -> np.ndarray:
    """`(count, size)` Lanczos weights of points spread evenly within `reach` of an axis's middle."""
    points = (size - 1) / 2 + reach * ((2 * np.arange(count) + 1) / count - 1)
    gaps = points[:, None] - np.arange(size)
    weights = np.sinc(gaps) * np.sinc(gaps / 3) * (np.abs(gaps) < 3)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def _sampled(view: np.ndarray, across: np.ndarray, along: np.ndarray) -> np.ndarray:
    """`(depths, side, side)` values along every pixel's ray."""
    side, size = across.shape
    layers = across @ (along @ view.reshape(size, -1)).reshape(-1, size, size)
    return (layers.reshape(-1, size) @ across.T).reshape(-1, side, side)


def _shaded(rays: np.ndarray, shares: np.ndarray | None, tints: np.ndarray = _TINTS) -> np.ndarray:
    """`(side, side, 3)` uint8 picture of where `(depths, side, side)` values first rise above 0."""
    depths, side = rays.shape[:2]
    layer = side * side
    countdown = np.arange(depths, 0, -1, dtype=np.uint8)[:, None]
    remaining = ((rays.reshape(depths, layer) > 0).view(np.uint8) * countdown).max(axis=0)
    pixels = np.flatnonzero(remaining)
    first = depths - remaining[pixels].astype(np.intp)
    behind = first * layer + pixels
    inner, outer = rays.take(behind), rays.take(behind - layer, mode="clip")
    back = np.where(first > 0, inner / np.maximum(inner - outer, 1e-20), 0)  # to the crossing, in layers

    def at_surface(values: np.ndarray, step: int) -> np.ndarray:
        there = values.take(behind + step, mode="clip")
        return there + back * (values.take(behind + (step - layer), mode="clip") - there)

    right, down, away = (at_surface(rays, -step) - at_surface(rays, step) for step in (1, side, layer))
    normals = np.array([right, down, np.abs(away) * np.float32(depths / side)])
    normals /= np.sqrt((normals**2).sum(axis=0)) + np.float32(1e-20)
    lit = np.maximum(_LIGHT @ normals, 0)
    nearness = 1 - 0.55 * ((first - back) / depths).astype(np.float32)
    brightness = (0.2 + 0.62 * lit + 0.36 * normals[2]) * nearness
    colours = _PLAIN if shares is None else tint_colours(at_surface(shares, 0), tints)
    picture = np.full((layer, 3), 255, np.uint8)
    shaded = np.minimum(colours * brightness[:, None] + 45 * lit[:, None] ** 16, 255)
    picture[pixels] = 255 - (255 - shaded) * _covered(rays.max(axis=0)).take(pixels)[:, None]
    return picture.reshape(side, side, 3)


def _covered(peaks: np.ndarray) -> np.ndarray:
    """The share of each pixel inside the outline, where `(side, side)` peaks are 0, to smooth it."""
    return np.minimum(peaks / (np.hypot(*np.gradient(peaks)) + np.float32(1e-20)), 1)
