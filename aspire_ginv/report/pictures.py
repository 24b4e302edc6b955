"""The demo's figure, and the GIF of a movie."""

from __future__ import annotations

import os
from typing import IO, Any

import numpy as np
from PIL import Image

from .figure import png_figure
from .pixels import grey_levels

_GIF_SIZE_PX = 256  # smaller frames are enlarged to this, to be seen on a slide
_GIF_FRAME_MS = 120  # slow enough for the eye to follow a dozen frames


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

    with png_figure(path, size, dpi=130) as figure:

        def add_axes(x: float, y: float, width: float, height: float) -> Any:
            """Placed in inches."""
            return figure.add_axes((x / size[0], y / size[1], width / size[0], height / size[1]))

        for i, image in enumerate(examples):
            axes = add_axes(left + i * (tile + gap), side + 0.95, tile, tile)
            axes.imshow(image, cmap="gray", interpolation="bicubic")
            axes.set_axis_off()
            if i == 0:
                axes.set_title("Some of the input images", loc="left", fontsize=11)
        for i, (title, points) in enumerate(panels.items()):
            axes = add_axes(left + i * pitch, 0.4, side, side)
            dots = axes.scatter(points[:, 0], points[:, 1], 14, colour, cmap="viridis", linewidths=0)
            axes.set(xticks=[], yticks=[], xlabel="phi_1", ylabel="phi_2")
            axes.set_title(title, loc="left", fontsize=11)
        figure.colorbar(dots, add_axes(left + span + 0.22, 0.4, 0.13, side), label=colour_label)


def write_gif(file: str | os.PathLike[str] | IO[bytes], frames: np.ndarray) -> None:
    """Play (f, L, L) frames back and forth, on one grey scale so that only the molecule changes."""
    size = (max(_GIF_SIZE_PX, frames.shape[-1]),) * 2
    finite = np.where(np.isfinite(frames), frames, 0).astype(np.float32)
    large = np.array([np.asarray(Image.fromarray(f).resize(size, Image.Resampling.BICUBIC)) for f in finite])
    grey = grey_levels(large.reshape(1, -1, size[0])).reshape(large.shape)
    play_back_and_forth(file, [Image.fromarray(frame) for frame in grey])


def play_back_and_forth(
    file: str | os.PathLike[str] | IO[bytes], frames: list[Image.Image], closed: bool = False
) -> None:
    """Frames that are `closed` go round instead."""
    first, *rest = frames if closed else [*frames, *frames[-2:0:-1]]
    # Older Pillows blank some frames when they optimise the palette.
    first.save(file, "GIF", save_all=True, append_images=rest, duration=_GIF_FRAME_MS, loop=0, optimize=False)
