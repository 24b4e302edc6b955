"""The scores of `embed --motion` with default settings, on stacks from the generators in ../shared."""

from __future__ import annotations

import argparse
import json
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
import pandas as pd
import starfile

from aspire_ginv.cli.main import run

from ..paper.reproduction import ROOT, print_markdown
from .accuracy import under_ice
from .motion_scores import direction_errors_deg, motion_score, movie_score, table_poses
from .scoring import area_under_curve

CASES: dict[str, dict[str, Any]] = {
    "ratchet": {},
    "preferred": {"preferred": True},
    "swing": {"motion": "swing"},
    "spin": {"motion": "spin"},
    "both": {"motion": "both"},
    "factor": {"motion": "factor"},
    "faint": {"n": 20_000, "snr": 0.01},
    "junk": {},
    "ice": {},
    "guest": {},
    "still": {"motion": "still"},
    "preferred-still": {"preferred": True, "motion": "still"},
    "movie": {"n": 20_000},
    "crowded": {"neighbours": 4},
    "crowded-still": {"neighbours": 4, "motion": "still"},
    "rough": {"pose_error": 5},
    "rough-still": {"pose_error": 5, "motion": "still"},
}


def generator(name: str) -> Any:
    sys.path.append(str(ROOT.parent / "shared"))
    return import_module(name)


def add_junk(folder: Path, snr: float, seed: int, share: float = 0.1) -> np.ndarray:
    """Half of the junk is empty images, and half has another's pose. Returns `(n,)` which is junk."""
    rng, tables = np.random.default_rng(seed), starfile.read(folder / "refined.star")
    rows, angles = tables["particles"], ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]
    empty, wrong, lenders = rng.permutation(len(rows))[: 3 * int(len(rows) * share / 2)].reshape(3, -1)
    rows.loc[wrong, angles] = rows.loc[lenders, angles].to_numpy()
    starfile.write(tables, folder / "refined.star")
    with mrcfile.open(folder / "particles.mrcs", "r+") as stack:
        stack.data[empty] = rng.standard_normal(stack.data[empty].shape) / snr**0.5
    return np.isin(np.arange(len(rows)), [empty, wrong])


def add_ice(folder: Path, seed: int) -> np.ndarray:
    """Lay ice on the stack in this folder, and return `(n,)` which images have it."""
    with mrcfile.open(folder / "particles.mrcs", "r+") as stack:
        stack.data[:], icy = under_ice(stack.data, np.random.default_rng([seed, 1]))
    return icy


def score_case(case: str, seed: int, cut: int, find_poses: bool, folder: Path) -> dict[str, float]:
    options, moving = {"n": 10_000, "motion": "ratchet"} | CASES[case], generator("make_moving_stack")
    if case == "guest":
        generator("add_guest").make(folder, seed=seed)
    else:
        moving.make(folder, seed=seed, cut=cut, **options)
    junk = add_junk(folder, 0.05, seed) if case == "junk" else None
    junk = add_ice(folder, seed) if case == "ice" else junk
    out, truth = folder / "out", pd.read_csv(folder / "truth.csv")
    if run(
        [
            "embed",
            str(folder / ("particles.star" if find_poses else "refined.star")),
            "--motion",
            "-o",
            str(out),
        ]
    ):
        return {"refused": 1}
    coordinates = np.load(out / "z.npy")
    found = {"components": json.loads((out / "run.json").read_text())["motion"]["components"]}
    if options["motion"] != "still":
        found["score"] = motion_score(options["motion"], coordinates, truth)
    if junk is not None:
        found["score without junk"] = motion_score("ratchet", coordinates[~junk], truth[~junk])
        found["junk AUC"] = area_under_curve(pd.read_csv(out / "embedding.csv")["outlier_score"], junk)
    if find_poses:
        poses = table_poses(starfile.read(out / "particles.star")["particles"])
        found["error (°)"] = np.median(direction_errors_deg(poses, table_poses(truth)))
    elif case == "movie":
        run(["movie", str(out), "-o", str(folder / "frames.mrc")])
        first, *_, last = map(mrcfile.read, sorted(folder.glob("frames_*.mrc")))
        molecule = moving.Molecule(cut)
        found["movie"] = movie_score(
            last - first, molecule.volume("ratchet", 1) - molecule.volume("ratchet", -1)
        )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("--cut", type=int, default=0, help="chooses which parts of the ribosome move")
    parser.add_argument("--find-poses", action="store_true", help="start from particles.star, which has none")
    options = parser.parse_args()
    rows = []
    for case in options.cases:
        for seed in options.seeds:
            with tempfile.TemporaryDirectory() as folder:
                found = score_case(case, seed, options.cut, options.find_poses, Path(folder))
            rows.append(
                {"case": case, "seed": seed} | {name: round(float(v), 3) for name, v in found.items()}
            )
            print(rows[-1], flush=True)
    print_markdown(pd.DataFrame(rows).fillna(""))


if __name__ == "__main__":
    main()
