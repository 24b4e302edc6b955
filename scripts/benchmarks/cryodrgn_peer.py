"""`embed --motion` beside cryoDRGN on the CPU, as whole processes, for score and time.

python -m venv drgn && drgn/bin/pip install cryodrgn
python -m scripts.benchmarks.cryodrgn_peer drgn/bin/cryodrgn

Its default network needs a GPU. It gets a small one, and images of 32 px, which hold the frequencies that we
use. The truth helps it: its best direction is fitted to the motion, and k-means is told the count of states.
"""

from __future__ import annotations

import argparse
import pickle
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import spearmanr
from sklearn.cluster import KMeans

from .measuring import describe_machine, run_embed
from .motion_scores import best_fit
from .state_scores import state_scores, true_states
from .states import score_folder, stack

_PREPARING = (
    "downsample particles.mrcs -D 32 -o drgn/small.mrcs",
    "parse_star refined.star --ctf drgn/ctf.pkl --poses drgn/poses.pkl --ps 0 --overwrite",
)
# A small network bears ten times the default rate of learning, which saves epochs.
_TRAINING = (
    "train_vae drgn/small.mrcs --poses drgn/poses.pkl --ctf drgn/ctf.pkl -o drgn --zdim 8 --lr 1e-3 -b 32 "
    "--enc-layers 2 --enc-dim 128 --dec-layers 2 --dec-dim 64 --uninvert-data --no-amp --no-analysis --seed 0"
)


def latent_scores(motion: str, z: np.ndarray, truth: pd.DataFrame) -> dict[str, float]:
    if (true := true_states(motion, truth)) is None:
        return {"position": spearmanr(best_fit(truth["state_1"], z), truth["state_1"]).statistic}
    found = KMeans(true.max() + 1, n_init=10, random_state=0).fit_predict(z)
    scores = state_scores(true, found + 1, np.bincount(found) / len(z))
    return {name: scores[name] for name in ("ARI", "share error")}


def compare(program: Path, folder: Path, motion: str, epochs: int) -> None:
    truth, ours = (
        pd.read_csv(folder / "truth.csv"),
        run_embed(folder / "refined.star", folder / "ours", "--motion"),
    )
    print(f"{motion}, ours: {ours.seconds:.0f} s", score_folder(motion, folder / "ours", truth), flush=True)
    (folder / "drgn").mkdir(exist_ok=True)
    start = time.time()
    for words in (*_PREPARING, f"{_TRAINING} -n {epochs}"):
        subprocess.run([program.absolute(), *words.split()], cwd=folder, check=True, capture_output=True)
    for epoch in range(1, epochs + 1):
        path = folder / f"drgn/z.{epoch}.pkl"
        seconds, scores = (
            path.stat().st_mtime - start,
            latent_scores(motion, pickle.loads(path.read_bytes()), truth),
        )
        print(
            f"  cryoDRGN, epoch {epoch}: {seconds:.0f} s, {seconds / ours.seconds:.1f} times ours",
            scores,
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("program", type=Path)
    parser.add_argument("cases", nargs="*", default=["ratchet", "assembly"])
    parser.add_argument("--n", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=23)
    parser.add_argument("--epochs", type=int, default=20)
    parser.add_argument("--folder", type=Path, help="keeps the stacks and their results")
    options = parser.parse_args()
    print(describe_machine())
    with tempfile.TemporaryDirectory() as name:
        options.folder = options.folder or Path(name)
        for motion in options.cases:
            compare(options.program, stack(options, motion, options.seed), motion, options.epochs)


if __name__ == "__main__":
    main()
