"""Each experiment's quick mode. The bounds are for these small runs; docs/paper.md has the full ones."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from scripts.paper import convergence as reproduce_convergence
from scripts.paper import points as reproduce_points
from scripts.paper import projections as reproduce_projections
from scripts.paper import reproduction
from scripts.paper import toys as reproduce_toys


def quick(script, folder):
    script.main(["--quick", "-o", str(folder)])
    name = script.__name__.rpartition(".")[2]
    with Image.open(folder / f"{name}.png") as picture:
        assert np.asarray(picture.convert("L")).std() > 10
    return pd.read_csv(folder / f"{name}.csv")


def test_convergence(tmp_path):
    table = quick(reproduce_convergence, tmp_path)
    fits = table.groupby("kernel").first()
    for kernel in ("min", "integral"):
        assert abs(fits.slope[kernel] + 0.5) < 3 * fits.slope_standard_error[kernel] < 0.35
    assert fits.slope["euclidean"] < -0.7
    errors = table[table.epsilon < 0.1].pivot(index="epsilon", columns="kernel", values="error")
    assert (errors["euclidean"] > 2 * errors[["min", "integral"]].max(axis=1)).all()


def test_points(tmp_path):
    scores = quick(reproduce_points, tmp_path).set_index("kernel").resultant_length
    assert scores.drop("euclidean").min() > 0.9
    assert scores["euclidean"].max() < 0.3


def test_projections(tmp_path):
    scores = quick(reproduce_projections, tmp_path).set_index("kernel").score
    assert scores.drop("euclidean").min() > 0.9
    assert scores["euclidean"].max() < 0.3


@pytest.mark.parametrize("toys", ["photographed", "rendered"])
def test_toys(tmp_path, toys, request, monkeypatch):
    if toys == "photographed":
        request.getfixturevalue("shared")
    else:
        monkeypatch.setattr(reproduction, "ROOT", tmp_path / "a checkout with no data beside it")
    fits = quick(reproduce_toys, tmp_path).set_index("kernel").drop(columns="scenes")
    assert fits.loc["min"].min() > 0.8
    assert fits.loc["euclidean"].min() < 0.3


def test_quick_runs_never_replace_the_recorded_results(capsys):
    with pytest.raises(SystemExit):
        reproduce_points.main(["--quick"])
    assert "needs -o" in capsys.readouterr().err
