"""States, shares and positions with default settings, on stacks from the generators in ../shared.

`scores` has a row for each case and seed, `intervals` tells how often the error bars hold, `still` counts
false findings, and `peers` puts RELION's 3D classification beside us.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import starfile

from aspire_ginv import EmbeddingWarning, InputError, InvariantEmbedding, read_particles
from aspire_ginv.cli.main import run
from aspire_ginv.runtime.threads import thread_count

from .measuring import emptied, print_table, run_embed
from .motion import add_junk, generator
from .motion_scores import motion_score
from .state_scores import matched, population_error, position_score, state_scores, true_states

Rows = Iterator[dict[str, Any]]
_CASES = ["still", "swing", "ratchet", "wells", "spin", "both", "factor", "rare", "ligand", "assembly"]
_TRUE_SHARES = {"wells": np.array([0.5, 0.35, 0.15]), "factor": np.array([0.3, 0.7])}
_COMMON = (
    "--ctf --particle_diameter 280 --flatten_solvent --zero_mask --dont_combine_weights_via_disc --pool 30"
)
_CLASSES = {"factor": 2, "rare": 2, "assembly": 12}  # RELION is told the count


def stack(options: argparse.Namespace, motion: str, seed: int) -> Path:
    folder = options.folder / f"{motion}-{seed}"
    if not (folder / "refined.star").exists():
        generator("make_moving_stack").make(folder, motion, options.n, seed=seed, cut=seed)
    return folder


def score_folder(motion: str, out: Path, truth: pd.DataFrame) -> dict[str, Any]:
    particles, record = (
        pd.read_csv(out / "embedding.csv"),
        json.loads((out / "run.json").read_text())["motion"],
    )
    row = {name: record[name] for name in ("states", "positions", "components")}
    if (true := true_states(motion, truth)) is not None:
        shares = pd.read_csv(out / "states.csv")["share"].to_numpy()
        row |= state_scores(true, particles["state"].to_numpy(), shares)
    if row["positions"] and motion != "still":
        row["position"] = position_score(motion, particles, truth)
    if row["positions"] == 1 and motion in ("swing", "ratchet", "wells"):
        row["population error"] = population_error(
            pd.read_csv(out / "landscape.csv"), truth["state_1"].to_numpy()
        )
    if motion in ("swing", "ratchet", "spin", "both", "factor"):
        row["motion score"] = motion_score(motion, np.load(out / "z.npy"), truth)
    return row


def scores(options: argparse.Namespace) -> Rows:
    for seed in options.seeds or (21, 22, 23):
        for motion in options.cases or _CASES:
            folder = stack(options, motion, seed)
            run(["embed", str(folder / "refined.star"), "--motion", "-o", str(emptied(folder / "out"))])
            truth = pd.read_csv(folder / "truth.csv")
            row = {"case": motion, "seed": seed} | score_folder(motion, folder / "out", truth)
            if motion == "ligand":
                molecule = generator("make_moving_stack").Molecule(seed)
                masked = fit(folder / "refined.star", mask=molecule.cap(molecule.axes[0], 0.06)[0])
                found = state_scores(true_states(motion, truth), masked.state_, masked.states_["share"])
                row["ARI with a mask"] = found["ARI"]
            yield row


def fit(table: Path, **settings: Any) -> InvariantEmbedding:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EmbeddingWarning)
        return InvariantEmbedding(motion=True, **settings).fit(read_particles(table))


def intervals(options: argparse.Namespace) -> Rows:
    """Against the shares that the particles were drawn with."""
    for seed in options.seeds or range(36, 56):
        for motion in options.cases or _TRUE_SHARES:
            with tempfile.TemporaryDirectory() as name:
                generator("make_moving_stack").make(Path(name), motion, options.n, seed=seed, cut=seed)
                fitted = fit(Path(name, "refined.star"))
                true = true_states(motion, pd.read_csv(Path(name, "truth.csv")))
            states = pd.DataFrame(fitted.states_)
            theirs, ours, right = matched(true, fitted.state_, len(states))
            own, shares = states.iloc[ours], _TRUE_SHARES[motion][theirs]
            yield {
                "case": motion,
                "seed": seed,
                "states": len(states),
                "intervals": len(_TRUE_SHARES[motion]),
                "holding": int(((own["share_low"] <= shares) & (shares <= own["share_high"])).sum()),
                "widest": (own["share_high"] - own["share_low"]).max() / 2,
                "purity error": (own["purity"] - right / own["particles"]).abs().max(),
            }


def still(options: argparse.Namespace) -> Rows:
    """The bits of the seed choose neighbours, preferred views, a quarter of junk, and no poses."""
    for seed in options.seeds or [*range(96, 128), 130, 131, 134, 135, 138, 139, 142, 143]:
        crowded, preferred, junk, no_poses = (bool(seed >> bit & 1) for bit in range(4))
        row = {"seed": seed, "crowded": crowded, "preferred": preferred, "junk": junk, "poses": not no_poses}
        with tempfile.TemporaryDirectory() as name:
            kind = {"preferred": preferred, "neighbours": 4 if crowded else None}
            generator("make_moving_stack").make(Path(name), "still", options.n, seed=seed, **kind)
            if junk:
                add_junk(Path(name), 0.05, seed, share=0.25)
            try:
                fitted = fit(Path(name, "particles.star" if no_poses else "refined.star"))
            except InputError:
                yield row | {"refused": True}
                continue
        found = {"modes": fitted.motion_components_, "states": len(fitted.states_["share"])}
        yield row | found | {"junk found": np.isnan(fitted.state_).mean()}


def peers(options: argparse.Namespace) -> Rows:
    for motion in options.cases or _CLASSES:
        folder = stack(options, motion, (options.seeds or [21])[0])
        truth, cost = (
            pd.read_csv(folder / "truth.csv"),
            run_embed(folder / "refined.star", folder / "ours", "--motion"),
        )
        yield {"case": motion, "program": "ours", **cost._asdict()} | score_folder(
            motion, folder / "ours", truth
        )
        yield {"case": motion, "program": "RELION"} | classify(folder, motion, truth, options.iterations)


def run_relion(folder: Path, table: str, name: str, flags: str) -> float:
    (folder / name).mkdir()
    start = time.perf_counter()
    words = f"relion_refine --i {table} --o {name}/run --j {thread_count()} {_COMMON} {flags}".split()
    subprocess.run(words, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def classify(folder: Path, motion: str, truth: pd.DataFrame, iterations: int) -> dict[str, float]:
    flags = f"--ref ours/mean.mrc --ini_high 30 --K {_CLASSES[motion]} --tau2_fudge 4 --iter {iterations}"
    flags += " --skip_align --norm --scale --pad 1 --skip_gridding --preread_images"  # its quickest
    flags += " --strict_highres_exp 20"  # about our own limit. Without one, its classes fit the noise
    seconds = run_relion(folder, "refined.star", "Class3D", flags)
    last = f"Class3D/run_it{iterations:03d}"
    rows = starfile.read(folder / f"{last}_data.star")["particles"].sort_values("rlnImageName")
    shares = starfile.read(folder / f"{last}_model.star")["model_classes"]["rlnClassDistribution"].to_numpy()
    return {"seconds": seconds} | state_scores(
        true_states(motion, truth), rows["rlnClassNumber"].to_numpy(), shares
    )


def main() -> None:
    parts = {part.__name__: part for part in (scores, intervals, still, peers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(_CASES))
    parser.add_argument("--n", type=int, default=10_000)
    parser.add_argument("--seeds", type=int, nargs="+", help="each is the cut too")
    parser.add_argument("--folder", type=Path, help="keeps the stacks and their results")
    parser.add_argument("--iterations", type=int, default=25, help="for peers: RELION's")
    options = parser.parse_args()
    if options.part == "peers" and not set(options.cases) <= set(_CLASSES):
        parser.error(f"peers takes only {', '.join(_CLASSES)}")
    print_table(parts[options.part], options)


if __name__ == "__main__":
    main()
