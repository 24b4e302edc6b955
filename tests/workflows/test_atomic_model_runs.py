"""--model and --focus from the command line, on a channel whose lids are down or up."""

import json
import re
from dataclasses import replace

import gemmi
import numpy as np
import pandas as pd
import pytest
from browser import ReportPage, start_chromium
from models import SUBUNIT, atom_line, chain_lines
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from aspire_ginv import InvariantEmbedding, read_particles
from aspire_ginv.cli.main import run
from aspire_ginv.io.inputs.atomic_model import read_model
from aspire_ginv.poses.consensus import MotionInput, find_consensus
from aspire_ginv.poses.docked import dock_in_consensus
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.settings import Settings
from aspire_ginv.simulate.channel import BOX_ANGSTROM, simulate_channels
from aspire_ginv.simulate.files import write_channels

LID = SUBUNIT.numbers[SUBUNIT.in_lid]
FLAGS = ["--symmetry", "C3", "--size", "32", "--threads", "1"]


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    write_channels(simulate_channels(1000, 56, 0.5), folder := tmp_path_factory.mktemp("channel"))
    elsewhere = chain_lines("A", Rotation.from_rotvec([2, 1, -0.5]).as_matrix(), -40)
    (folder / "one<b>.pdb").write_text("\n".join(elsewhere))
    return folder


@pytest.fixture(scope="module")
def out(stack):
    words = ["motion", stack / "refined.star", "-o", stack / "out", "--model", stack / "one<b>.pdb", *FLAGS]
    assert run([*map(str, words)]) == 0
    return stack / "out"


def positions(path):
    return read_model(path)[0].positions


def test_one_chain_from_elsewhere_fills_the_map(stack, out):
    record = json.loads((out / "run.json").read_text())["motion"]["model"]
    assert (record["chains"], record["expanded"], record["mirrored"]) == (3, "symmetry", False)
    assert KDTree(positions(out / "model/docked.cif")).query(positions(stack / "model.pdb"))[0].mean() < 0.7


def test_the_lid_is_named_and_moved(out):
    methods = (out / "paper/methods.txt").read_text(encoding="utf-8")
    first, last = map(int, re.search(r"\(residues (\d+)–(\d+) of chain [ABC]\) rotates", methods).groups())
    assert abs(first - LID[0]) <= 3 and abs(last - LID[-1]) <= 3 and "no reference for any map" in methods
    table, states = pd.read_csv(out / "model/residues.csv"), pd.read_csv(out / "states.csv")
    assert [*table.columns[:6]] == ["chain", "residue", "name", "rmsf_angstrom", "body", "occupancy_1"]
    in_lid = table.residue.isin(LID)
    assert table.rmsf_angstrom[in_lid].mean() > 4 and table.rmsf_angstrom[~in_lid].mean() < 0.1
    for state, pattern in zip(states.state, states.pattern):
        moves = positions(out / f"model/state_{state}.cif") - positions(out / "model/docked.cif")
        lifted = np.abs(moves).reshape(3, -1).max(axis=1) > 5
        assert lifted.sum() == pattern.count("2")
        occupancies = table[in_lid].groupby("chain", sort=False)[f"occupancy_{state}"].mean()
        assert ((occupancies < 0.7) == lifted).all()
    assert len(gemmi.read_structure(str(out / "model/morph_to_subunit_2.cif"))) == 9
    for name in re.findall(r"^open (\S+)", (out / "model/model.cxc").read_text(), re.MULTILINE):
        assert (out / "model" / name).exists()
    assert (out / "paper/residues.svg").exists()


def test_the_page_shows_the_backbone_of_each_state(out, tmp_path):
    with start_chromium(webgl=True) as driver:
        (page := ReportPage(driver, tmp_path / "downloads")).open(out / "report.html", still=True)
        backbone = "return byId('viewer').data.find((t) => t.uid === 'backbone')?.z.filter(Number.isFinite)"
        down = np.array(page.run(backbone))
        np.testing.assert_allclose(
            down, positions(out / "model/state_1.cif")[1::5, 2] - BOX_ANGSTROM / 2, atol=0.2
        )
        page.run("document.querySelectorAll('button.state')[1].click()")
        page.settle()
        assert np.abs(page.run(backbone) - down).max() > 5
        page.click("backbone")
        assert page.run(backbone) is None
        assert "one<b>.pdb" in page.text("methods") and "Occupancy" in page.text("sequence-plot")
        assert page.errors() == []


def test_the_model_changes_no_finding(stack, out):
    assert run(["embed", "--motion", str(stack / "refined.star"), "-o", str(stack / "plain"), *FLAGS]) == 0
    for name in ("states.csv", "embedding.csv", "mean.mrc"):
        assert (out / name).read_bytes() == (stack / "plain" / name).read_bytes()
    np.testing.assert_equal(*(dict(np.load(folder / "poses.npz")) for folder in (out, stack / "plain")))


def test_found_poses_take_the_models_hand_and_given_ones_keep_theirs(stack):
    settings = Settings(motion=True, size=32, symmetry="C3", model=stack / "model.pdb")
    given = MotionInput.checked(read_particles(stack / "refined.star"), settings)
    right = find_consensus(replace(given, model=None), Checkpoints())
    wrong = replace(right.posed, poses=right.posed.poses * np.float32([[-1], [-1], [1]]))
    for found in (True, False):
        arguments = right.window, wrong, (np.arange(1000), right.blocks), right.group, found, None
        docked, posed = dock_in_consensus(given.model, *arguments, Checkpoints())
        assert (posed.poses == (right.posed if found else wrong).poses).all()
        assert (docked.record()["poses_inverted"], docked.record()["mirrored"]) == (found, not found)
        true = (positions(stack / "model.pdb") - BOX_ANGSTROM / 2) * (1 if found else -1)
        assert KDTree(true).query(docked.model.positions)[0].mean() < 0.7


def test_a_wrong_model_is_refused_and_leaves_nothing(stack, tmp_path, capsys):
    places = np.random.default_rng(0).normal(0, 20, (600, 3))
    (tmp_path / "other.pdb").write_text(
        "\n".join(atom_line("CA", "GLY", "A", *row) for row in enumerate(places))
    )
    words = [
        "motion",
        stack / "refined.star",
        "-o",
        tmp_path / "out",
        "--model",
        tmp_path / "other.pdb",
        *FLAGS,
    ]
    assert run([*map(str, words)]) == 2 and "does not fit" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.filterwarnings("ignore::aspire_ginv.errors.EmbeddingWarning")
def test_a_small_focus_is_learnt_in_a_box_of_its_own(stack):
    particles, up = read_particles(stack / "refined.star"), pd.read_csv(stack / "truth.csv")["up_1"]
    focus = f"A:{LID[-8]}-{LID[-1]}"
    fitted = InvariantEmbedding(motion=True, size=24, model=stack / "model.pdb", focus=focus).fit(particles)
    assert fitted._fit.local.reboxer.window.resolution < 0.6 * fitted._fit.model.window.resolution
    # In images this clean, the other lids show through the focus too, and may split its states.
    assert pd.crosstab(fitted.state_, up).max(axis=1).sum() > 0.9 * len(up)
    assert np.corrcoef(fitted.transform(particles)[:, 0], fitted.embedding_[:, 0])[0, 1] > 0.95
