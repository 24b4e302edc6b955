"""`embed --motion` beside a plain `embed`, RELION and ASPIRE, as whole processes on one stack."""

from __future__ import annotations

import argparse
import itertools
import json
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
import pandas as pd
import starfile

from aspire_ginv.runtime.threads import thread_count

from .measuring import describe_machine, run_embed, run_python
from .motion import generator
from .motion_scores import laid_on, motion_score, resolution_angstrom

_COMMON = (
    "--ctf --particle_diameter 280 --flatten_solvent --zero_mask --dont_combine_weights_via_disc --pool 30"
)
_CLASSIFY = (
    "--ref out/mean.mrc --firstiter_cc --ini_high 30 --K 4 --tau2_fudge 4 --iter 25 "
    "--skip_align --norm --scale"
)
_INITIAL = (
    "--sgd --denovo_3dref --K 1 --sym C1 --pad 1 --skip_gridding --oversampling 1 --healpix_order 1 "
    "--offset_range 4 --offset_step 2 --sgd_ini_iter 10 --sgd_inbetween_iter 30 --sgd_fin_iter 10 --maxsig "
    "20 --sgd_write_iter 10 --sgd_ini_resol 40 --sgd_fin_resol 25 --sgd_ini_subset 100 --sgd_fin_subset 200"
)
_COMMON_LINES = """
import numpy as np, mrcfile
from aspire.abinitio import CLSyncVoting
from aspire.basis import FFBBasis2D
from aspire.classification import BFTAverager2D, RIRClass2D, TopClassSelector
from aspire.denoising import ClassAvgSource
from aspire.reconstruction import MeanEstimator
from aspire.source import ArrayImageSource, OrientedSource, RelionSource
flipped = RelionSource("particles.star").phase_flip()
# As plain images, or its PCA would spend minutes on a CTF for each particle.
source = ArrayImageSource(flipped.images[:], pixel_size=flipped.pixel_size)
averager = BFTAverager2D(FFBBasis2D(source.L), source, n_angles=180, radius=6)
averages = ClassAvgSource(source, RIRClass2D(source, n_nbor=50, seed=0), TopClassSelector(), averager)
few = ArrayImageSource(averages.images[:100], pixel_size=source.pixel_size)
oriented = OrientedSource(few, CLSyncVoting(few, n_theta=180, max_shift=9 / source.L))
volume = MeanEstimator(oriented).estimate().asnumpy()[0]
mrcfile.write("aspire.mrc", (volume * np.sign((volume**3).sum())).astype(np.float32))
"""


def run_relion(folder: Path, table: str, name: str, flags: str) -> float:
    (folder / name).mkdir()
    start = time.perf_counter()
    words = f"relion_refine --i {table} --o {name}/run --j {thread_count()} {_COMMON} {flags}".split()
    subprocess.run(words, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def show(name: str, seconds: float, plain_seconds: float, **more: Any) -> None:
    print(
        f"{name}: {seconds:.1f} s, {seconds / plain_seconds:.2f} times a plain embed", more or "", flush=True
    )


def ours(folder: Path, table: str, motion: str, plain_seconds: float) -> None:
    cost = run_embed(folder / table, folder / "out", "--motion")
    score = motion_score(motion, np.load(folder / "out/z.npy"), pd.read_csv(folder / "truth.csv"))
    stages = json.loads((folder / "out/run.json").read_text())["seconds"]
    show(
        f"--motion on {table}",
        cost.seconds,
        plain_seconds,
        gb=round(cost.peak_gb, 2),
        score=round(score, 3),
        stages=stages,
    )


def classify(folder: Path, motion: str, plain_seconds: float) -> None:
    """RELION's classes are put in their best order, which needs the truth."""
    seconds = run_relion(folder, "refined.star", "Class3D", _CLASSIFY)
    rows = starfile.read(folder / "Class3D/run_it025_data.star")["particles"].sort_values("rlnImageName")
    classes, truth = rows["rlnClassNumber"].to_numpy() - 1, pd.read_csv(folder / "truth.csv")
    orders = itertools.permutations(range(4))
    score = max(motion_score(motion, np.array(order)[classes, None], truth) for order in orders)
    show("RELION's 3D classification", seconds, plain_seconds, score=round(score, 3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=10_000)
    parser.add_argument("--motion", default="ratchet", choices=["ratchet", "swing"])
    parser.add_argument("--peers", nargs="*", default=["classify", "sgd", "aspire"])
    options = parser.parse_args()
    print(describe_machine())
    moving = generator("make_moving_stack")
    molecule = moving.Molecule()
    truth = np.mean([molecule.volume(options.motion, a) for a in np.linspace(-1, 1, 9)], axis=0)

    def resolution(path: Path) -> float:
        return round(resolution_angstrom(laid_on(mrcfile.read(path), truth), truth, moving.PIXEL), 1)

    with tempfile.TemporaryDirectory() as name:
        moving.make(folder := Path(name), options.motion, options.n, seed=21)
        plain = run_embed(folder / "refined.star", folder / "plain")
        show("plain embed of refined.star", plain.seconds, plain.seconds, gb=round(plain.peak_gb, 2))
        ours(folder, "refined.star", options.motion, plain.seconds)
        if "classify" in options.peers:
            classify(folder, options.motion, plain.seconds)
        plain = run_embed(folder / "particles.star", folder / "plain")
        show("plain embed of particles.star", plain.seconds, plain.seconds)
        ours(folder, "particles.star", options.motion, plain.seconds)
        print(
            "  its map's FSC of 0.5 against the truth, in Å:", resolution(folder / "out/mean.mrc"), flush=True
        )
        if "aspire" in options.peers:
            seconds = run_python("-c", _COMMON_LINES, folder=folder).seconds
            show("ASPIRE's common lines", seconds, plain.seconds, angstrom=resolution(folder / "aspire.mrc"))
        if "sgd" in options.peers:
            seconds = run_relion(folder, "particles.star", "Initial", _INITIAL)
            last = sorted(folder.glob("Initial/run_it*_class001.mrc"))[-1]
            show("RELION's initial model", seconds, plain.seconds, angstrom=resolution(last))


if __name__ == "__main__":
    main()
