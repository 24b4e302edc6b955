"""The fixture was written by version 0.4.0. Never regenerate it. Its two pictures are left out."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stacks import command

from aspire_ginv.heterogeneity.result import MotionResult


@pytest.fixture
def out(tmp_path):
    return shutil.copytree(Path(__file__).parents[2] / "format_4", tmp_path / "project") / "out"


def test_the_fit_of_format_4_always_gives_the_particles_their_states(out):
    result, table = MotionResult(out), pd.read_csv(out / "embedding.csv").dropna()
    fit = result.fit
    likelihoods = fit.fit_particles(result.at_size(result.window.frame.size_px)[1]).likelihoods
    assert (fit.population.findings(likelihoods)[table.index, 0] == table["state"]).mean() > 0.95
    np.testing.assert_allclose(
        result.differences["difference"], pd.read_csv(out / "differences.csv")["difference"]
    )


def test_a_folder_of_format_4_always_opens(out, tmp_path):
    table, states = pd.read_csv(out / "embedding.csv"), pd.read_csv(out / "states.csv")
    assert command("select", out, "--where", "state == 2", "-o", tmp_path / "a.txt") == 0
    assert np.array_equal(np.loadtxt(tmp_path / "a.txt"), np.flatnonzero(table["state"] == 2))
    assert command("maps", out, "-o", tmp_path / "maps") == 0
    assert pd.read_csv(tmp_path / "maps/maps.csv")["particles"].tolist() == states["particles"].tolist()
