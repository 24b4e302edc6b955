"""Symmetric molecules whose subunits switch, as users run them."""

import json
from pathlib import Path

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
from aspire.source import RelionSource
from blobs import blob_map
from browser import chromium, page  # noqa: F401
from oligomers import HINGE, arm_at, ring_patterns, share_right, write_oligomer
from scipy.spatial.transform import Rotation
from scipy.special import logit
from selenium.webdriver.common.by import By
from stacks import command

from aspire_ginv import InvariantEmbedding, read_particles
from aspire_ginv.cli.relion import main as relion_job
from aspire_ginv.heterogeneity import by_subunit
from aspire_ginv.heterogeneity.result import MotionResult
from aspire_ginv.io.inputs.poses import recorded_poses
from aspire_ginv.io.inputs.symmetry import point_group
from aspire_ginv.io.outputs.subset import cryosparc_rows

# ruff: noqa: F811 (pytest passes the imported fixtures by name)
pytestmark = pytest.mark.filterwarnings("ignore::aspire_ginv.EmbeddingWarning")

N, TURN_DEG, C3 = 900, 70, point_group("C3")
TRUE = ring_patterns(N, 3, 0.35, 0.6)
SUBUNITS = ["subunit_1", "subunit_2", "subunit_3"]


@pytest.fixture(scope="module")
def trimer(tmp_path_factory):
    """The result of `motion`, beside its input."""
    folder = tmp_path_factory.mktemp("trimer")
    star = write_oligomer(folder, "C3", arm_at(TURN_DEG * TRUE), noise=0.7)
    assert command("motion", star, "-o", folder / "out", "--symmetry", "C3") == 0
    return folder / "out"


def motion_record(folder):
    return json.loads((folder / "run.json").read_text())["motion"]


def fitted(star, symmetry, **settings):
    return InvariantEmbedding(motion=True, symmetry=symmetry, **settings).fit(read_particles(star))


def raised_arms(volume):
    """`(3,)` the density at the tip of each subunit's raised arm."""
    return np.array([(volume * blob_map(arm_at(TURN_DEG)[1:2] @ turn.T, len(volume))).sum() for turn in C3])


def test_the_tables(trimer):
    rows, states, counts = (pd.read_csv(trimer / f"{name}.csv") for name in ("embedding", "states", "counts"))
    assert share_right(rows[SUBUNITS].to_numpy(), TRUE) > 0.98 and "position_1" not in rows
    rows = rows.dropna()
    assert (rows["changed"] == (rows[SUBUNITS] > 1).sum(axis=1)).all()
    assert list(states["pattern"]) == ["1-1-1", "2-1-1", "2-2-1", "2-2-2"]
    assert (rows["state"] == rows["changed"] + 1).all()
    np.testing.assert_allclose(counts["share"], np.bincount(TRUE.sum(axis=1)) / N, atol=0.01)
    shares = pd.read_csv(trimer / "subunits.csv")["share"]
    assert shares[1] == pytest.approx(TRUE.mean(), abs=0.01)
    assert counts["if_independent"][1] == pytest.approx(3 * shares[1] * shares[0] ** 2)
    (pair,) = pd.read_csv(trimer / "coupling.csv").itertuples()
    assert pair.turn_deg == 120 and 0.4 < pair.coupling_low < 0.6 < pair.coupling_high < 0.8


def test_the_words_and_the_page(trimer, page):
    methods = (trimer / "paper/methods.txt").read_text()
    for text in (methods, motion_record(trimer)["finding"]):
        assert "Each of the 3 subunits has two states" in text and "Å apart cooperate" in text
        assert "Independent subunits would give" in text and "continuous motion" not in text
    assert "If independent" in (trimer / "paper/subunits.svg").read_text()
    page.open(trimer / "report.html")
    assert page.driver.find_element(By.ID, "verdict-title").text.endswith("neighbours cooperate")
    assert "cooperate" in page.driver.find_element(By.ID, "couplings").text
    assert len(page.driver.find_elements(By.CSS_SELECTOR, "#counts .barlayer .point")) == 4


def test_the_maps_show_each_pattern_and_the_turn(trimer):
    made = pd.read_csv(trimer / "maps/maps.csv", index_col="name")
    assert (
        made["particles"][["subunit_1", "subunit_2"]].sum()
        == 3 * made["particles"][:3].sum() + 3 * (pd.read_csv(trimer / "states.csv")["particles"][3])
    )
    volumes = {name: mrcfile.read(trimer / f"maps/{name}_half1.mrc") for name in made.index}
    one = raised_arms(volumes["state_2"])
    first = one.argmax()
    assert np.sort(one)[1] < 0.3 * one.max() and np.sort(raised_arms(volumes["state_3"]))[1] > 0.8 * one.max()
    assert raised_arms(volumes["subunit_1"])[first] < 0.3 * raised_arms(volumes["subunit_2"])[first]
    (move,) = pd.read_csv(trimer / "maps/moves.csv").itertuples()
    assert move.turn_deg == pytest.approx(TURN_DEG, abs=4)
    assert C3[first][:, 1] @ [move.axis_x, move.axis_y, move.axis_z] > 0.99


def test_a_masked_body_has_the_turn(trimer, tmp_path):
    mask = blob_map(np.vstack([arm_at(0), arm_at(TURN_DEG)]), 32, 0.05).clip(0, 1)
    mrcfile.write(tmp_path / "arm.mrc", mask, voxel_size=4.0)
    assert command("bodies", trimer, "-o", tmp_path / "bodies", "--mask", tmp_path / "arm.mrc") == 0
    assert pd.read_csv(tmp_path / "bodies/moves.csv")["turn_deg"][0] == pytest.approx(TURN_DEG, abs=4)
    assert pd.read_csv(tmp_path / "bodies/bodies.csv")["turn_sd_deg"][1] == pytest.approx(
        TURN_DEG * TRUE.std(), rel=0.1
    )


def test_a_subset_lies_in_one_orientation(trimer, tmp_path):
    given = recorded_poses(read_particles(trimer.parent / "input.star"))
    for name, where in (("one", "changed == 1"), ("second", "subunit_2 == 2")):
        assert command("select", trimer, "-o", trimer.parent / f"{name}.star", "--where", where) == 0
    one, second = (read_particles(trimer.parent / f"{name}.star") for name in ("one", "second"))
    table = pd.read_csv(trimer / "embedding.csv")
    rows = np.flatnonzero(table["changed"] == 1)
    # Where each particle's raised arm lies in the map of the new poses.
    places = (
        recorded_poses(one).swapaxes(1, 2) @ given[rows] @ (C3 @ HINGE)[TRUE[rows].argmax(axis=1), :, None]
    )
    assert (np.linalg.norm(places - np.median(places, axis=0), axis=1) < 1e-3).mean() > 0.97
    assert [set(one.table.numbers(f"ginvSubunit{j}")) for j in (1, 2, 3)] == [{2}, {1}, {1}]
    np.testing.assert_allclose(recorded_poses(second), given[table["subunit_2"] == 2], atol=1e-5)

    result, fields = MotionResult(trimer), [("pose", "f4", 3), ("shift", "f4", 2), ("psize_A", "f4")]
    records = np.zeros(N, [(f"alignments3D/{name}", *kind) for name, *kind in fields])
    result.cryosparc = type("Table", (), {"records": records})
    turned = Rotation.from_rotvec(cryosparc_rows(result, rows)["alignments3D/pose"]).inv().as_matrix()
    np.testing.assert_allclose(turned, recorded_poses(one), atol=1e-4)


def test_an_expanded_table_counts_particles_and_refuses_a_count(trimer, monkeypatch):
    """It comes through the RELION job with no symmetry, and only some of its likelihoods are held."""
    monkeypatch.chdir(trimer.parent)
    monkeypatch.setattr(by_subunit, "_FITTED_BYTES", 48 * 800)
    tables = starfile.read("input.star")
    rows = tables["particles"].loc[np.arange(3 * N) // 3]
    rows["rlnAngleRot"] += np.tile([0, 120, 240], N)
    starfile.write(tables | {"particles": rows}, "expanded.star")
    assert relion_job(["--o", "job/", "--in_parts", "expanded.star", "--motion", "Yes", "--states", "2"]) == 0
    states, record = pd.read_csv("job/states.csv"), motion_record(Path("job"))
    np.testing.assert_allclose(states["particles"], pd.read_csv(trimer / "states.csv")["particles"], atol=8)
    assert record["particles"] == N and "The 2 states that were asked for were not made" in record["finding"]
    found = starfile.read("job/particles.star")["particles"]
    own = found["ginvSubunit1"].to_numpy().reshape(N, 3)
    assert (
        share_right(own, TRUE) > 0.98 and ((own > 1).sum(axis=1) == found["ginvChanged"][::3]).mean() > 0.99
    )


def test_three_states_in_the_estimator(tmp_path):
    true = np.random.default_rng(0).choice(3, (N, 2), p=[0.5, 0.3, 0.2])
    star = write_oligomer(tmp_path, "C2", arm_at(60 * true), noise=0.6)
    found = fitted(star, "C2")
    assert share_right(found.subunit_states_, true) > 0.97 and len(found.states_["pattern"]) == 6
    np.testing.assert_allclose(found.subunits_["share"], np.bincount(true.ravel()) / true.size, atol=0.015)
    agreeing, by_chance = (true[:, 0] == true[:, 1]).mean(), (found.subunits_["share"] ** 2).sum()
    assert found.coupling_["coupling_kt"] == pytest.approx(logit(agreeing) - logit(by_chance), abs=0.06)
    source = found.attach(RelionSource(star))
    assert (source.get_metadata("_ginvChanged") == np.nan_to_num(found.changed_, nan=-1)).all()


def test_two_distant_sites_make_four_states(tmp_path):
    raised, empty = np.random.default_rng(0).random((2, 2000, 3)) < [[[0.35]], [[0.25]]]
    ligand = np.broadcast_to([[0.24, 0.03, -0.2], [0.26, 0.06, -0.17]], (2000, 3, 2, 3))
    arms = np.concatenate([arm_at(TURN_DEG * raised), ligand], axis=2)
    present = ~(empty[..., None] & (np.arange(6) >= 4))
    found = fitted(write_oligomer(tmp_path, "C3", arms, present, size=40, sigma=0.025), "C3")
    true = raised + 2 * empty
    np.testing.assert_allclose(found.subunits_["share"], np.bincount(true.ravel()) / true.size, atol=0.02)
    assert share_right(found.subunit_states_, true) > 0.9


def test_a_site_on_an_axis_is_shared(tmp_path):
    true = np.random.default_rng(0).random((N, 3)) < 0.3
    sites = np.broadcast_to([0.27, 0, 0], (N, 6, 1, 3))
    found = fitted(write_oligomer(tmp_path, "D3", sites, np.tile(true, 2)[..., None], noise=0.6), "D3")
    assert found.subunit_states_.shape == (N, 3) and share_right(found.subunit_states_, true) > 0.97


def test_a_concerted_switch_is_a_state_of_the_whole(tmp_path):
    true = (np.arange(N) % 5 < 2)[:, None].repeat(3, axis=1)
    star, out = write_oligomer(tmp_path, "C3", arm_at(TURN_DEG * true), noise=0.7), tmp_path / "out"
    assert command("motion", star, "-o", out, "--symmetry", "C3") == 0
    assert motion_record(out)["subunits"] is None and not (out / "counts.csv").exists()
    np.testing.assert_allclose(pd.read_csv(out / "states.csv")["share"], [0.6, 0.4], atol=0.01)
    assert pd.read_csv(out / "maps/moves.csv")["turn_deg"][0] == pytest.approx(TURN_DEG, abs=4)
    down, up = (raised_arms(mrcfile.read(out / f"maps/state_{k}_half1.mrc")) for k in (1, 2))
    assert down.max() < 0.3 * up.min()


def test_a_motion_of_each_subunit_is_no_proof_against_states(tmp_path):
    arms = arm_at(np.random.default_rng(0).uniform(0, 90, (N, 3)))
    star, out = write_oligomer(tmp_path, "C3", arms, noise=0.7), tmp_path / "out"
    assert command("embed", star, "-o", out, "--motion", "--symmetry", "C3", "--states", 3) == 0
    record = motion_record(out)
    assert record["subunits"] is None and (record["states"], record["positions"]) == (1, 1)
    assert "does not show that there are none" in record["finding"] and "were not made" in record["finding"]
    assert "One state" not in record["finding"]
    assert "a number found from the data" not in (out / "report.html").read_text()
