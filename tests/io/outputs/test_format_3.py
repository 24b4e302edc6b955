"""The fixture was written by version 0.3.0. Never regenerate it. Its two pictures are left out."""

import shutil
from pathlib import Path

import mrcfile
import numpy as np
import pandas as pd
from stacks import command


def test_a_folder_of_format_3_always_opens(tmp_path):
    out = shutil.copytree(Path(__file__).parents[2] / "format_3", tmp_path / "project") / "out"
    table, states = pd.read_csv(out / "embedding.csv"), pd.read_csv(out / "states.csv")
    assert command("select", out, "--where", "state == 2 and position_1 > 0", "-o", tmp_path / "a.txt") == 0
    chosen = (table["state"] == 2) & (table["position_1"] > 0)
    assert chosen.any() and np.array_equal(np.loadtxt(tmp_path / "a.txt"), np.flatnonzero(chosen))
    assert command("maps", out, "-o", tmp_path / "maps") == 0
    assert pd.read_csv(tmp_path / "maps/maps.csv")["particles"].tolist() == states["particles"].tolist()
    assert command("movie", out, "--frames", 3, "-o", tmp_path / "frames.mrc") == 0
    middle = mrcfile.read(tmp_path / "frames_002.mrc")
    assert np.corrcoef(middle.ravel(), mrcfile.read(out / "mean.mrc").ravel())[0, 1] > 0.95
