"""Time, memory and scores of `embed --motion` as the stack grows.

The first size is projected by RELION. A larger one repeats those views and states, each time in fresh noise.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path

import mrcfile
import numpy as np
import pandas as pd
import starfile

from aspire_ginv.runtime.threads import spans

from .measuring import describe_machine, run_embed
from .motion import generator
from .states import score_folder

_SNR = 0.05


def repeat_in_noise(folder: Path, copies: int) -> Path:
    """A table of so many copies of the clean stack in `folder`, each in a file of float16."""
    tables = starfile.read(folder / "refined.star")
    rows, parts = tables["particles"], []
    for copy in range(copies):
        name, rng = f"noisy-{copy}.mrcs", np.random.default_rng(copy)
        parts.append(rows.assign(rlnImageName=rows["rlnImageName"].str.replace("particles.mrcs", name)))
        if (folder / name).exists():
            continue
        with (
            mrcfile.mmap(folder / "particles.mrcs") as clean,
            mrcfile.new_mmap(folder / name, clean.data.shape, 12) as noisy,
        ):
            for span in spans(len(rows), 256):
                noisy.data[span] = (
                    clean.data[span] + rng.standard_normal(clean.data[span].shape, "f4") / _SNR**0.5
                )
            noisy.set_image_stack()
            noisy.voxel_size = clean.voxel_size
    starfile.write(tables | {"particles": pd.concat(parts)}, folder / f"{copies}.star")
    return folder / f"{copies}.star"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--motion", default="ratchet")
    parser.add_argument("--n", type=int, default=100_000)
    parser.add_argument("--copies", type=int, nargs="+", default=[1, 10])
    parser.add_argument("--seed", type=int, default=31)
    parser.add_argument("--folder", type=Path, help="keeps the stacks and their results")
    options = parser.parse_args()
    print(describe_machine())
    with tempfile.TemporaryDirectory() as name:
        folder, seed = (options.folder or Path(name)).absolute(), options.seed
        if not (folder / "refined.star").exists():
            generator("make_moving_stack").make(
                folder, options.motion, options.n, np.inf, cut=seed, seed=seed
            )
        for copies in options.copies:
            cost = run_embed(repeat_in_noise(folder, copies), out := folder / f"out-{copies}", "--motion")
            truth = pd.concat([pd.read_csv(folder / "truth.csv")] * copies, ignore_index=True)
            print(
                f"{len(truth):,}: {cost.seconds:.0f} s, {cost.peak_gb:.2f} GB",
                score_folder(options.motion, out, truth),
            )
            print(" ", json.loads((out / "run.json").read_text())["seconds"], flush=True)


if __name__ == "__main__":
    main()
