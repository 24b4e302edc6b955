"""The paper's spinning toys: two objects turn independently, and each scene is rotated in the plane.

The scenes lie on a torus. The score is the R² of the cosine and sine of each toy's angle, regressed
on the first four coordinates.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.ndimage import rotate

from aspire_ginv import InvariantEmbedding

from .reproduction import parse_options, print_markdown, save, scatter

KERNELS = ("min", "euclidean")


def rendered_toys(rng: np.random.Generator, poses: int = 72, size_px: int = 32) -> np.ndarray:
    """`(2, poses, size, size)` views of two toys on a turntable, each a cluster of opaque painted balls."""
    y, x = (np.indices((size_px, size_px)) - (size_px - 1) / 2) / size_px
    toys = np.zeros((2, poses, size_px, size_px))
    for views in toys:
        balls = 14
        places = rng.uniform(0.1, 0.3, balls) * np.exp(2j * np.pi * rng.random(balls))  # across + i depth
        heights, radii, paints = rng.uniform([-0.3, 0.1, 0.2], [0.3, 0.17, 1], (balls, 3)).T
        for pose, view in enumerate(views):
            turned = places * np.exp(2j * np.pi * pose / poses)
            for ball in np.argsort(turned.imag):
                inside = radii[ball] - np.hypot(x - turned[ball].real, y - heights[ball])
                view += (1 + np.tanh(inside * size_px)) / 2 * (paints[ball] - view)
    return toys


def make_scenes(toys: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of poses side by side, rotated at random: `(n, box, box)` scenes and `(n, 2)` degrees."""
    _, poses, side, _ = toys.shape
    margin = int(np.ceil(side * (np.sqrt(5) / 2 - 1)))  # keeps the corners in view at every angle
    pairs = rng.permutation(np.indices((poses, poses)).reshape(2, -1).T)
    scenes = []
    for left, right in pairs:
        # An odd box has a middle pixel, which is the centre both of the rotation and of the basis.
        padding = ((margin + side // 2, margin + side // 2 + 1), (margin, margin + 1))
        scene = np.pad(np.hstack([toys[0, left], toys[1, right]]).astype(np.float32), padding)
        scenes.append(rotate(scene, rng.uniform(0, 360), reshape=False))
    return np.array(scenes), pairs * 360 / poses


def regress(coordinates: np.ndarray, angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(n, 4)` fitted cosine and sine of the left angle, then of the right, and their `(4,)` R²."""
    targets = np.exp(1j * np.radians(angles_deg, order="C")).view(float)
    design = np.column_stack([coordinates[:, :4], np.ones(len(coordinates))])
    fitted = design @ np.linalg.lstsq(design, targets, rcond=None)[0]
    return fitted, 1 - np.var(targets - fitted, axis=0) / np.var(targets, axis=0)


def draw(scenes: np.ndarray, angles_deg: np.ndarray, coordinates: np.ndarray) -> Figure:
    figure = Figure((10, 5.4), layout="constrained")
    grid = figure.subplots(2, 4)
    fitted = regress(coordinates, angles_deg)[0]
    for toy, (name, panels) in enumerate(zip(("left", "right"), grid)):
        panels[0].imshow(scenes[toy], cmap="gray")
        panels[0].set(xticks=[], yticks=[], title="a scene")
        views = {
            "φ1, φ2": coordinates[:, :2],
            "φ3, φ4": coordinates[:, 2:],
            "best plane": fitted[:, 2 * toy :],
        }
        for axes, (title, view) in zip(panels[1:], views.items()):
            dots = scatter(axes, view, angles_deg[:, toy])
            axes.set_title(title)
        figure.colorbar(dots, ax=panels, label=f"{name} toy's angle (°)", shrink=0.8)
    return figure


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    options = parse_options(__doc__, arguments, ("coil20_duck_cat.npy", "rendered toys"))
    rng = np.random.default_rng(options.seed)
    toys = np.load(options.data) if options.data else rendered_toys(rng)
    if options.quick:  # half the poses of each toy, at half the size
        toys = toys[:, ::2].reshape(2, -1, toys.shape[2] // 2, 2, toys.shape[3] // 2, 2).mean(axis=(3, 5))
    scenes, angles_deg = make_scenes(toys, rng)
    # With poses twice as far apart, the default number of neighbours reaches too far.
    neighbours = 12 if options.quick else None
    coordinates = {
        kernel: InvariantEmbedding(kernel, n_neighbors=neighbours).fit_transform(scenes) for kernel in KERNELS
    }
    rows = [(kernel, len(scenes), *regress(coordinates[kernel], angles_deg)[1]) for kernel in KERNELS]
    table = pd.DataFrame(rows, columns=["kernel", "scenes", "cos_left", "sin_left", "cos_right", "sin_right"])
    save("toys", table, draw(scenes, angles_deg, coordinates["min"]), options.output)
    print_markdown(table)
    return table


if __name__ == "__main__":
    main()
