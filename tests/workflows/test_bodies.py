"""`bodies` as users run it."""

import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
from blobs import likeness
from stacks import command, embed

from aspire_ginv import InputError, find_bodies
from aspire_ginv.heterogeneity.bodies import fitting
from aspire_ginv.images.frame import Frame
from aspire_ginv.simulate.all_views import simulate_all_views
from aspire_ginv.simulate.assembly import SWING_DEG
from aspire_ginv.simulate.files import write_simulation
from aspire_ginv.workflows import map_writer
from aspire_ginv.workflows.bodies import suits_multibody

N = 1500


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """An arm that swings about z, embedded at a smaller size than its maps have."""
    folder = tmp_path_factory.mktemp("bodies")
    write_simulation(
        truth := simulate_all_views(N, size=32, snr=0.5, max_shift=1, origin_error_px=0.1), folder
    )
    tables = starfile.read(folder / "refined.star")
    tables["particles"]["rlnRandomSubset"] = np.random.default_rng(0).integers(1, 3, N)
    starfile.write(tables, folder / "refined.star")
    embed(folder / "refined.star", folder / "out", "--motion", "--size", 20)
    assert command("bodies", folder / "out", "-o", folder / "bodies") == 0
    return folder, truth


def test_the_tables_give_the_arms_turn_in_degrees(project):
    folder, truth = project
    rest, arm = pd.read_csv(folder / "bodies/bodies.csv").itertuples()
    assert rest.mass_share > arm.mass_share and np.isnan(rest.axis_x) and arm.explained > 0.8
    assert abs(arm.axis_z) > np.cos(np.radians(5))
    assert arm.turn_sd_deg == pytest.approx(SWING_DEG * truth.state.std(), rel=0.08)
    turns = pd.read_csv(folder / "bodies/particles.csv")["turn_2_deg"] * np.sign(arm.axis_z)
    assert (turns - SWING_DEG * (truth.state - 0.5)).std() < 0.3 * arm.turn_sd_deg
    cells = pd.read_csv(folder / "bodies/landscape.csv")
    assert (cells["share"] @ cells["turn_2_deg"] ** 2) ** 0.5 == pytest.approx(arm.turn_sd_deg, rel=0.02)


def test_the_maps_hold_the_arm_still_and_the_movie_swings_it(project):
    folder, truth = project
    combined, region, *ends = (
        mrcfile.read(folder / f"bodies/{name}.mrc")
        for name in ("combined", "body_2_region", "model_2_001", "model_2_007")
    )
    smeared, arm = sum(truth.volume(state) for state in np.linspace(0, 1, 9)), region > 0.5
    assert likeness(combined[arm], truth.volume(0.5)[arm]) > max(0.95, likeness(combined[arm], smeared[arm]))
    assert abs(likeness(ends[1] - ends[0], truth.volume(0.975) - truth.volume(0.025))) > 0.85
    for script in ("bodies.cxc", "model_2.cxc"):
        words = (folder / "bodies" / script).read_text().replace('"', "").split()
        assert "ChimeraX 1.7" in " ".join(words)
        named = [word for word in words if word.endswith((".mrc", ".bild"))]
        assert len(named) > 3 and all((folder / "bodies" / name).exists() for name in named)
    masks = starfile.read(folder / "bodies/bodies.star")["rlnBodyMaskName"]
    assert [mrcfile.read(mask).max() for mask in masks] == [1, 1]


@pytest.mark.parametrize(
    ("change", "suits"),
    [
        ({}, True),
        ({"orders": [3, 3], "group": 3, "job": "C3"}, True),
        ({"orders": [3, 1], "group": 3}, False),
        ({"job": "C3"}, False),
        ({"orders": [1]}, False),
        ({"size": 24}, False),
        ({"found": True}, False),
    ],
)
def test_the_multibody_table_is_only_for_what_relion_can_continue(change, suits):
    case = {"orders": [1, 1], "group": 1, "job": None, "size": 32, "found": False} | change
    particles = SimpleNamespace(symmetry=case["job"], box_px=np.array([32]))
    result = SimpleNamespace(
        particles=particles, group=range(case["group"]), settings={"find_poses": case["found"]}
    )
    frame = Frame(case["size"], 64 / case["size"], 2)
    assert suits_multibody(result, frame, [range(order) for order in case["orders"]]) == suits


def test_relion_makes_the_bodys_map_from_its_table(project, tmp_path, relion):
    words = f"relion_reconstruct --i bodies/body_2.star --ctf --subset 1 --o {tmp_path}/theirs.mrc"
    subprocess.run(words.split(), cwd=project[0], check=True, capture_output=True)
    theirs, inside = (
        mrcfile.read(tmp_path / "theirs.mrc"),
        mrcfile.read(project[0] / "bodies/body_2_mask.mrc") > 0.5,
    )
    other, same = (
        likeness(mrcfile.read(project[0] / f"bodies/body_{k}_half1.mrc")[inside], theirs[inside])
        for k in (1, 2)
    )
    assert 1 - same < min(0.03, (1 - other) / 2)


def test_python_resumes_and_gives_the_commands_bodies_on_any_threads(project, tmp_path, monkeypatch):
    def cut_short(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(map_writer, "sharpen", cut_short)
        find_bodies(project[0] / "out", tmp_path, n_jobs=3)
    assert not list(tmp_path.glob("*.mrc"))
    monkeypatch.setattr(fitting, "find_parts", None)
    assert [row["body"] for row in find_bodies(project[0] / "out", tmp_path, n_jobs=3)] == [1, 2]
    for name in ("bodies.csv", "particles.csv", "combined.mrc"):
        assert (tmp_path / name).read_bytes() == (project[0] / "bodies" / name).read_bytes()
    with pytest.raises(InputError, match="different run"):
        find_bodies(project[0] / "out", tmp_path, mask=project[0] / "bodies/body_2_region.mrc")


@pytest.mark.parametrize("old, new", [("\n-", "\n\N{MINUS SIGN}"), ("position_1", "place")])
def test_a_landscape_that_was_edited_is_not_misread(project, tmp_path, old, new):
    out = shutil.copytree(project[0] / "out", tmp_path / "out")
    (out / "landscape.csv").write_text((out / "landscape.csv").read_text().replace(old, new), "utf-8")
    with open(out / "embedding.csv", "a") as file:
        file.write("\n\n")  # which does no harm
    with pytest.raises(InputError, match="landscape.csv is not as embed wrote it.*position_1"):
        find_bodies(out, tmp_path / "bodies")


def test_older_folders_are_told_to_embed_again(tmp_path):
    for k in (1, 2):
        folder = shutil.copytree(Path(__file__).parents[1] / f"format_{k}", tmp_path / str(k))
        with pytest.raises(InputError, match="Embed again"):
            find_bodies(folder / "out", tmp_path / "bodies")
    assert not (tmp_path / "bodies").exists()
