"""The paper's projection experiment, and the same at much more noise.

Glucagon's ψ19 turns over half a circle, seen from one side at random in-plane angles. The score is
|Spearman| of the first coordinate against the torsion.
"""

from __future__ import annotations

from itertools import product

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import spearmanr

from aspire_ginv import InvariantEmbedding, simulate_images

from .reproduction import GRAPHS, KERNEL_TITLES, parse_options, print_markdown, save, scatter

KERNELS = ("min", "integral", "bispectrum", "euclidean")
PAPER_SNRS = (None, 1.26)  # clean and 1 dB
SWEEP_SNRS = (0.3, 0.1, 0.03, 0.01)
SWEEP_REPEATS = 3
SWEEP_METHODS = (("plain", "min"), ("plain", "euclidean"), ("default", "min"))


def draw_sweep(axes: Axes, table: pd.DataFrame) -> None:
    noisy = table[table.snr != "clean"].astype({"snr": float})
    for graph, rows in noisy[noisy.kernel == "min"].groupby("graph", sort=False):
        scores = rows.groupby("snr").score.agg(["mean", "min", "max"])
        axes.plot(scores.index, scores["mean"], "o-", label=f"minimum, {graph}")
        axes.fill_between(scores.index, scores["min"], scores["max"], alpha=0.2)
    control = noisy[(noisy.kernel == "euclidean") & (noisy.graph == "plain")].groupby("snr").score.mean()
    axes.plot(control.index, control, "o-", color="grey", label="Euclidean, plain")
    axes.set(xscale="log", ylim=(0, 1.03), xlabel="SNR", ylabel="|Spearman| with the torsion")
    axes.legend(title="bands: range over seeds", frameon=False, loc="center right")


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    options = parse_options(__doc__, arguments, ("1gcn.pdb", "the idealised Glucagon"))
    n, size = (200, 32) if options.quick else (1000, 64)
    sweep = [(0.3, 0)] if options.quick else list(product(SWEEP_SNRS, range(SWEEP_REPEATS)))
    figure = Figure((12, 7), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    grid = top.subplots(len(PAPER_SNRS), len(GRAPHS) * len(KERNELS))
    rows = []
    for case, (snr, repeat) in enumerate([*product(PAPER_SNRS, [0]), *sweep]):
        seed = options.seed + repeat
        simulation = simulate_images(n, size=size, snr=snr, structure=options.data, seed=seed)
        drawn = snr in PAPER_SNRS
        for column, (graph, kernel) in enumerate(product(GRAPHS, KERNELS) if drawn else SWEEP_METHODS):
            embedding = InvariantEmbedding(kernel=kernel, n_components=2, plain=GRAPHS[graph])
            coordinates = embedding.fit_transform(simulation.images)
            score = abs(spearmanr(coordinates[:, 0], simulation.torsion_deg)[0])
            rows.append((str(snr or "clean"), seed, graph, kernel, score))
            if drawn:
                dots = scatter(grid[case, column], coordinates, simulation.torsion_deg, 180)
                grid[0, column].set_title(f"{KERNEL_TITLES[kernel]}\n{graph}", size=9)
                grid[case, 0].set_ylabel(f"SNR {snr}" if snr else "clean", size=9)
    top.colorbar(dots, ax=grid, label="true torsion (°)", shrink=0.8)
    table = pd.DataFrame(rows, columns=["snr", "seed", "graph", "kernel", "score"])
    draw_sweep(bottom.subplots(), table)
    save("projections", table, figure, options.output)
    means = table.pivot_table("score", ["snr", "graph"], "kernel", sort=False)
    print_markdown(means.astype(object).where(means.notna(), "").reset_index())
    return table


if __name__ == "__main__":
    main()
