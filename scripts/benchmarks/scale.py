"""Time, memory and accuracy of the whole command as the stack grows."""

from __future__ import annotations

import argparse
import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from matplotlib.figure import Figure

from aspire_ginv import read_particles
from aspire_ginv.embedding.graph.eigen import lowest_eigenvectors, part_labels

from ..paper.reproduction import print_markdown, save
from .measuring import CENTRED, describe_machine, run_embed, simulate_views
from .scoring import true_directions, view_score


def measure(stack: Path, search: str, output: Path, repeats: int) -> dict[str, Any]:
    n = len(read_particles(stack))
    cost = min(
        run_embed(stack, output, *CENTRED, "--search", search) for _ in range(repeats if n <= 30_000 else 1)
    )
    run, directions = json.loads((output / "run.json").read_text()), true_directions(stack)
    with np.load(output / "neighbors.npz") as saved:
        score = np.nan if directions is None else view_score(saved["indices"], directions)
    print(n, search, run["seconds"], run["warnings"], flush=True)
    return {
        "images": n,
        "search": run["settings"]["search"],
        "seconds": round(cost.seconds, 1),
        "search_seconds": round(run["seconds"]["search"], 1),
        "peak_gb": round(cost.peak_gb, 2),
        "recall": run["recall"],
        "view_score": score,
    }


def thin_manifold(n: int) -> None:
    """The eigensolver's hardest case: `n` random points along a line, whose eigenvalues go as 1, 4, 9."""
    along = np.sort(np.random.default_rng(0).random(n))
    offsets = np.delete(np.arange(-15, 16), 15)
    gaps = [along[abs(k) :] - along[: -abs(k)] for k in offsets]
    weights = scipy.sparse.diags([np.exp(-((gap * n / 10) ** 2)) for gap in gaps], offsets, format="csr")
    start = time.perf_counter()
    found = lowest_eigenvectors(weights, np.zeros(n), part_labels(weights), 8)
    seconds, values = time.perf_counter() - start, found.eigenvalues
    print(f"line of {n:,} nodes: {seconds:.0f} s, converged {found.converged}, from {values[0]:.1e} in")
    print(f"  ratios {np.round(values / values[0], 2)}")


def plot(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for search, rows in table.groupby("search"):
        axes.loglog(rows["images"], rows["seconds"], "o-", label=f"--search {search}")
    ends = table["images"].agg(["min", "max"]).to_numpy()
    axes.loglog(ends, table["seconds"].min() * ends / ends[0], ":", color="grey", label="linear")
    axes.set(xlabel="images", ylabel="seconds for the whole command")
    axes.legend()
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stacks", nargs="*", type=Path, help="centred particles; default: simulated")
    parser.add_argument("--n", type=int, nargs="+", default=[10_000, 100_000], help="sizes to simulate")
    parser.add_argument(
        "--exact-up-to", type=int, default=100_000, help="the largest stack to search exactly"
    )
    parser.add_argument("-o", "--output", type=Path, required=True, help="folder for scale.csv and scale.png")
    parser.add_argument("--line", type=int, metavar="N", help="also solve a long thin graph of N nodes")
    parser.add_argument("--repeats", type=int, default=3, help="of a small stack, whose best time counts")
    options = parser.parse_args(arguments)
    print(describe_machine())
    if options.line:
        thin_manifold(options.line)
    with tempfile.TemporaryDirectory() as name:
        stacks = options.stacks or [simulate_views(Path(name, str(n)), n) for n in options.n]
        table = pd.DataFrame(
            measure(stack, search, Path(name, "out"), options.repeats)
            for stack in stacks
            for search in ("exact", "approximate")
            if search != "exact" or len(read_particles(stack)) <= options.exact_up_to
        )
    print_markdown(table.astype({"seconds": str, "search_seconds": str, "peak_gb": str}))
    save("scale", table, plot(table), options.output)


if __name__ == "__main__":
    main()
