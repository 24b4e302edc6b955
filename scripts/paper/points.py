"""The paper's point-set experiment: Glucagon's ψ19 over a full circle, at random rotations in space.

The score is the mean resultant length of (angle in the first two coordinates ∓ torsion): 1 for a
circle that follows the torsion evenly, and about 1/√n for no relation.
"""

from __future__ import annotations

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from aspire_ginv import InvariantEmbedding, simulate_points

from .reproduction import GRAPHS, KERNEL_TITLES, parse_options, print_markdown, save, scatter

KERNELS = ("min", "integral", "gram", "euclidean")
SNRS = {"clean": None, "10 dB": 10.0}


def resultant_length(coordinates: np.ndarray, torsion_deg: np.ndarray) -> float:
    angle = np.arctan2(coordinates[:, 1], coordinates[:, 0])
    return max(abs(np.exp(1j * (angle + sign * np.radians(torsion_deg))).mean()) for sign in (-1, 1))


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    options = parse_options(__doc__, arguments, ("1gcn.pdb", "the idealised Glucagon"))
    cases = list(product(SNRS, [200] if options.quick else [200, 400, 800]))
    figure = Figure((12, 1.4 * len(cases) + 0.5), layout="constrained")
    grid = figure.subplots(len(cases), len(GRAPHS) * len(KERNELS))
    rows = []
    for panels, (noise, n) in zip(grid, cases):
        simulation = simulate_points(n, snr=SNRS[noise], structure=options.data, seed=options.seed)
        panels[0].set_ylabel(f"{noise}, n = {n}", size=9)
        for axes, (graph, kernel) in zip(panels, product(GRAPHS, KERNELS)):
            embedding = InvariantEmbedding(kernel=kernel, n_components=2, plain=GRAPHS[graph])
            coordinates = embedding.fit_transform(simulation.points)
            rows.append((noise, n, graph, kernel, resultant_length(coordinates, simulation.torsion_deg)))
            dots = scatter(axes, coordinates, simulation.torsion_deg)
            if (noise, n) == cases[0]:
                axes.set_title(f"{KERNEL_TITLES[kernel]}\n{graph}", size=9)
    figure.colorbar(dots, ax=grid, label="true torsion (°)", shrink=0.6, aspect=30)
    table = pd.DataFrame(rows, columns=["noise", "n", "graph", "kernel", "resultant_length"])
    save("points", table, figure, options.output)
    wide = table.pivot_table("resultant_length", ["graph", "noise", "n"], "kernel", sort=False)
    print_markdown(wide.reset_index())
    return table


if __name__ == "__main__":
    main()
