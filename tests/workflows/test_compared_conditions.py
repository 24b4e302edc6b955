"""`motion` on two conditions, from the table to the page."""

import json
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import starfile
from browser import chromium, page  # noqa: F401
from stacks import command

from aspire_ginv import InputError, InvariantEmbedding, read_particles
from aspire_ginv.simulate.all_views import simulate_all_views
from aspire_ginv.simulate.files import write_simulation

# ruff: noqa: F811 (pytest passes the imported fixtures by name)

N, NAMES = 1800, ["apo", "<b>ATP</b>,$x$"]


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    """The second condition has the partner more often, a wider arm, and thicker ice."""
    folder, rng = tmp_path_factory.mktemp("conditions"), np.random.default_rng(0)
    truth = simulate_all_views(N, size=24, snr=1, bound_share=0.4, origin_error_px=0.1)
    treated = rng.random(N) < 0.15 + 0.3 * truth.bound + 0.45 * truth.state
    ice = rng.normal(0, 0.5 * truth.images.std(), truth.images.shape) * treated[:, None, None]
    write_simulation(replace(truth, images=(truth.images + ice).astype("f4")), folder)
    tables = starfile.read(folder / "refined.star")
    tables["optics"] = pd.concat([tables["optics"]] * 2).assign(
        rlnOpticsGroup=[1, 2], rlnOpticsGroupName=NAMES
    )
    tables["particles"]["rlnOpticsGroup"] = 1 + treated
    tables["particles"]["rlnMicrographName"] = [f"grid{1 + t}/m{k % 20}.mrc" for k, t in enumerate(treated)]
    starfile.write(tables, folder / "merged.star")
    assert command("motion", folder / "merged.star", "-o", folder / "out") == 0
    return folder, truth, treated


def test_the_tables_give_each_conditions_shares_and_the_shift_in_degrees(compared):
    folder, truth, treated = compared
    shares = pd.read_csv(folder / "out/conditions.csv").query("state == 2")
    assert shares["condition"].tolist() == NAMES and shares["micrographs"].tolist() == [20, 20]
    np.testing.assert_allclose(shares["share"], [truth.bound[treated == k].mean() for k in (0, 1)], atol=0.02)
    found = pd.read_csv(folder / "out/differences.csv").set_index("quantity")["difference"]
    shift = (truth.state[treated].mean() - truth.state[~treated].mean()) / truth.state.std()
    assert abs(found["position_1"]) == pytest.approx(shift, rel=0.1)
    turn = pd.read_csv(folder / "out/bodies/differences.csv").set_index("quantity").loc["turn_2_deg"]
    spread = pd.read_csv(folder / "out/bodies/bodies.csv")["turn_sd_deg"][1]
    assert abs(turn["difference"]) == pytest.approx(shift * spread, rel=0.1)
    assert not [
        text for text in json.loads((folder / "out/run.json").read_text())["warnings"] if "follows" in text
    ]


def test_the_page_and_the_figures_keep_the_names_as_text(compared, page):
    out = compared[0] / "out"
    page.open(out / "report.html", True)
    assert NAMES[1] in page.text("differences") and "The turn of body 2" in page.text("differences")
    assert (
        page.run("return document.querySelectorAll('#condition-profiles .scatterlayer .trace').length") == 4
    )
    assert "optics group" not in page.text("follows")
    for text in page.text("verdict-text"), (out / "paper/methods.txt").read_text():
        assert "over 40 micrographs" in text and "how grids differ" in text and f"of {NAMES[1]}" in text
    for name in ("conditions.svg", "condition_landscapes.svg"):
        texts = [text.strip() for text in ElementTree.parse(out / "paper" / name).getroot().itertext()]
        assert [text for text in texts if text in NAMES] == NAMES


def test_the_estimator_finds_no_difference_between_labels_drawn_by_lot(compared):
    particles = read_particles(compared[0] / "merged.star")
    fitted = InvariantEmbedding(motion=True, conditions=np.arange(N) % 3).fit(particles)
    assert fitted.conditions_["condition"].tolist() == ["0", "0", "1", "1", "2", "2"]
    assert fitted.differences_["p_value"].min() > 0.01
    with pytest.raises(InputError, match="from one refinement"):
        fitted.transform(particles.read(np.arange(4)))
    with pytest.raises(InputError, match="--conditions goes with --motion"):
        InvariantEmbedding(conditions="grid.").fit(particles)
