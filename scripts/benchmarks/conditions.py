"""Conditions with default settings, on spikes from ../shared/make_atomic_stack.py.

`table` has a row for each case and seed, `coverage` tells how often the intervals hold, and `time` what
comparing the conditions adds to a run.
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
import pandas as pd
import scipy.fft
import starfile
from scipy.special import expit, logit

from aspire_ginv.cli.main import run
from aspire_ginv.heterogeneity.intervals import Sampling
from aspire_ginv.heterogeneity.likelihoods import Likelihoods
from aspire_ginv.heterogeneity.result import MotionResult
from aspire_ginv.heterogeneity.states.population import Population
from aspire_ginv.heterogeneity.states.structure import Structure

from .measuring import emptied, print_table, run_embed
from .motion import generator

Rows = Iterator[dict[str, Any]]
_PEPTIDE = {"change": "peptide", "patchy": 0.6}
_CASES: dict[str, dict[str, Any]] = {
    "peptide": _PEPTIDE | {"share": 0.2, "second": 0.5},
    "equal": _PEPTIDE | {"share": 0.3, "second": 0.3},
    "in-one": _PEPTIDE | {"share": 1e-9, "second": 0.5},
    "bend": {"change": "bend", "second": 0.5},
    "still": {"change": "still", "second": 0.35},
    "detector": {"change": "still", "second": 0.35},
    "subunits": {"change": "subunits", "share": 0.2, "second": 0.5},
}
_PER_MICROGRAPH = 100


def made(options: argparse.Namespace, case: str, seed: int) -> Path:
    folder = options.folder / f"conditions-{case}-{seed}"
    if not (folder / "truth.csv").exists():
        generator("make_atomic_stack").make(folder, n=options.n, seed=seed, **_CASES[case])
        if case == "detector":
            change_detector(folder, seed)
    return folder


def change_detector(folder: Path, seed: int) -> None:
    """The second half loses detail, gains coloured noise, and has its pixel size declared 1.5% too large."""
    rng, tables = np.random.default_rng(seed), starfile.read(folder / "refined.star")
    with mrcfile.mmap(folder / "particles.mrcs", "r+") as file:
        size = file.data.shape[1]
        squares = np.add.outer(np.fft.fftfreq(size) ** 2, np.fft.rfftfreq(size) ** 2)
        for image in file.data[len(file.data) // 2 :]:
            signal, noise = scipy.fft.rfft2([image, rng.standard_normal(image.shape, "f4")])
            image[:] = scipy.fft.irfft2(signal / (1 + 15 * squares) + 0.6 * noise * np.exp(-3 * squares))
    tables["optics"].loc[1, "rlnImagePixelSize"] *= 1.015
    starfile.write(tables, folder / "refined.star")


def analysed(options: argparse.Namespace, case: str, seed: int) -> Path:
    folder, flags = made(options, case, seed), ["--symmetry", "C3"] * (case == "subunits")
    run(["embed", str(folder / "refined.star"), "--motion", "-o", str(emptied(folder / "out")), *flags])
    return folder


def table(options: argparse.Namespace) -> Rows:
    for seed, case in product(options.seeds, options.cases or _CASES):
        folder = analysed(options, case, seed)
        out, truth = folder / "out", pd.read_csv(folder / "truth.csv")
        record = json.loads((out / "run.json").read_text())["motion"]
        row = {"case": case, "seed": seed} | {name: record[name] for name in ("states", "positions")}
        if (out / "differences.csv").exists():
            found = pd.read_csv(out / "differences.csv")
            row["claims"] = int((found["p_value"] * len(found) < record["thresholds"]["difference_p"]).sum())
        later = truth.index >= len(truth) // 2
        if "absent" in truth and record["states"] == 2:
            shares = pd.read_csv(out / "conditions.csv").query("state == 2")["share"].tolist()
            shares.append(pd.read_csv(out / "states.csv")["share"][1])
            drawn = *truth["absent"].groupby(later).mean(), truth["absent"].mean()
            row |= _beside(("control", "treated", "pooled"), shares, drawn)
        if case == "bend" and record["positions"]:
            drawn_shift = truth["mode_1"].groupby(later).mean().diff().iloc[1] / truth["mode_1"].std()
            row |= _beside(
                ["shift"], [abs(found.set_index("quantity")["difference"]["position_1"])], [drawn_shift]
            )
        if case == "subunits":
            shares = pd.read_csv(out / "condition_subunits.csv").query("subunit_state == 2")["share"]
            row |= _beside(
                ("control", "treated"),
                shares,
                truth.filter(regex="_[0-9]$").mean(axis=1).groupby(later).mean(),
            )
        yield row


def _beside(names: Any, found: Any, drawn: Any) -> dict[str, str]:
    return {name: f"{ours:.3f} for {true:.3f}" for name, ours, true in zip(names, found, drawn)}


def coverage(options: argparse.Namespace) -> Rows:
    """States are drawn anew at the points of a real run, and seen through its Gram matrices."""
    out = made(options, "peptide", options.seeds[0]) / "out"
    if not out.exists():
        analysed(options, "peptide", options.seeds[0])
    fitted, rng = MotionResult(out).fit.population, np.random.default_rng(0)
    with np.load(out / "likelihoods.npz") as saved:
        rows, grams = saved["index"], saved["grams"][:, 0].astype(float)
    points, roots = fitted.mixtures[0].points @ fitted.basis.T, np.linalg.cholesky(grams)
    later, micrographs, start = (
        rows * 2 // options.n,
        rows // _PER_MICROGRAPH,
        Structure(fitted.mixtures[0], ()),
    )
    for patchy in (0.6, 0.0):
        true = expit(logit([0.2, 0.5]) + rng.normal(0, patchy, (10**6, 1))).mean(axis=0)
        wanted = np.r_[true, true @ np.bincount(later) / len(rows), np.diff(true)]
        intervals: dict[str, list[np.ndarray]] = {"micrographs": [], "particles": []}
        for _ in range(options.draws):
            odds = logit([0.2, 0.5])[later] + rng.normal(0, patchy, micrographs.max() + 1)[micrographs]
            z = points[(rng.random(len(rows)) < expit(odds)).astype(int), :, None]
            overlaps = (grams @ z + roots @ rng.standard_normal(z.shape))[:, None, :, 0]
            likelihoods = Likelihoods(grams[:, None].astype("f4"), overlaps.astype("f4"))
            for name, codes in zip(intervals, (micrographs, None)):
                sampling = Sampling.of(["control", "treated"], later, codes)
                intervals[name].append(
                    _ends(Population.fit(likelihoods, fitted.basis, start, None, sampling))
                )
        for name, ends in intervals.items():
            low, high = np.moveaxis(ends, 1, 0)
            holding, widths = ((low < wanted) & (wanted < high)).mean(axis=0), (high - low).mean(axis=0)
            cells = (f"{share:.1%}, ±{width / 2:.4f}" for share, width in zip(holding, widths))
            yield {"patchy": patchy, "over": name} | dict(
                zip(("control", "treated", "pooled", "difference"), cells)
            )


def _ends(population: Population) -> np.ndarray:
    """`(2, 4)` of state 2: in each condition, in both, and their difference."""
    own = population.comparison
    assert own is not None and own.differences is not None
    return np.array(
        [
            [
                *own.shares[f"share_{end}"][1::2],
                population.states[f"share_{end}"][1],
                own.differences[f"difference_{end}"][1],
            ]
            for end in ("low", "high")
        ]
    )


def time(options: argparse.Namespace) -> Rows:
    """In turns, and the least of each."""
    for case in options.cases or ["bend", "still"]:
        folder = made(options, case, options.seeds[0])
        words = folder / "refined.star", folder / "timed", "--motion"
        turns = [
            [run_embed(*words, *flags).seconds for flags in ([], ["--conditions", "none"])] for _ in range(2)
        ]
        compared, pooled = np.min(turns, axis=0)
        yield {
            "case": case,
            "seconds": round(compared, 1),
            "with none": round(pooled, 1),
            "ratio": round(compared / pooled, 3),
        }


def main() -> None:
    parts = {part.__name__: part for part in (table, coverage, time)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(_CASES))
    parser.add_argument("--n", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--draws", type=int, default=200, help="for coverage")
    parser.add_argument("--folder", type=Path, help="keeps the stacks and their results")
    options = parser.parse_args()
    print_table(parts[options.part], options)


if __name__ == "__main__":
    main()
