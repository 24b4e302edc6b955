import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from reproduce_points import resultant_length
from scipy.stats import spearmanr

PAGE = (Path(__file__).resolve().parents[1] / "docs/groups.md").read_text(encoding="utf-8")


def blocks(language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL))


def test_the_examples_do_what_the_page_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in blocks("sh").splitlines():
        program, *arguments = shlex.split(line)
        subprocess.run([Path(sys.executable).with_name(program), *arguments], check=True)
    names = {}
    exec(blocks("python"), names)

    torsion_deg = pd.read_csv("hinge/truth.csv").torsion_deg.to_numpy()
    assert resultant_length(np.load("hinge-embedding/z.npy"), torsion_deg) > 0.95
    assert resultant_length(names["circle"], torsion_deg) > 0.95
    scores = {name: abs(spearmanr(z, names["t"])[0]) for name, z in names.items() if name.startswith("by_")}
    assert len(scores) == 6
    assert min(scores.values()) > 0.99, scores
    np.testing.assert_allclose(names["spectrum"], [0, 2, 6, 12], rtol=0.03, atol=1e-8)
