"""`maps` as users run it."""

import json
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
from blobs import likeness
from dask_site import DaskSite
from particle_files import cs_fields, images, publish, write_cs, write_mrc
from stacks import command, embed

from aspire_ginv import EmbeddingWarning, InputError, make_maps, read_particles
from aspire_ginv.cli import relion as relion_job
from aspire_ginv.io.outputs.map_table import read_map_table
from aspire_ginv.io.outputs.subset import ResultColumns, write_cryosparc
from aspire_ginv.maps import halves
from aspire_ginv.simulate.all_views import simulate_all_views
from aspire_ginv.simulate.files import write_simulation
from scripts.benchmarks.motion_scores import shell_correlations

SIZE = 32


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A motion, embedded at half its size, with a map of the particles at one end."""
    folder = tmp_path_factory.mktemp("maps")
    write_simulation(truth := simulate_all_views(1000, size=SIZE, snr=0.2, origin_error_px=0.1), folder)
    tables = starfile.read(folder / "refined.star")
    tables["particles"]["rlnRandomSubset"] = np.random.default_rng(0).integers(1, 3, 1000)
    starfile.write(tables, folder / "refined.star")
    embed(folder / "refined.star", folder / "out", "--motion", "--size", 16)
    assert command("maps", folder / "out", "-o", folder / "maps", "--where", "phi_1 > 0.5") == 0
    return folder, truth


def rows_of(star):
    table = starfile.read(star)["particles"]
    return table, np.array([int(name.split("@")[0]) - 1 for name in table["rlnImageName"]])


def test_a_map_shows_its_own_particles_at_their_pixel_size(project):
    folder, truth = project
    (made,) = pd.read_csv(folder / "maps/maps.csv").itertuples()
    table, rows = rows_of(folder / "maps/selection.star")
    assert (made.name, made.particles) == ("selection", len(rows)) and table["ginvPhi1"].min() > 0.5
    assert (
        table["rlnRandomSubset"] == rows_of(folder / "refined.star")[0]["rlnRandomSubset"][rows].values
    ).all()
    with mrcfile.open(folder / "maps/selection.mrc") as file:
        assert file.voxel_size.x == pytest.approx(truth.pixel_angstrom)
        state = truth.state[rows].mean()
        assert likeness(file.data, truth.volume(state)) > max(
            0.9, likeness(file.data, truth.volume(1 - state))
        )
    points = ElementTree.parse(folder / "maps/selection_fsc.xml").findall("coordinate")
    x, y = np.array([[float(point.findtext(axis)) for axis in "xy"] for point in points]).T
    assert 1 / x[np.append(y < 0.143, True).argmax() - 1] == pytest.approx(made.resolution_angstrom, abs=0.01)


def test_relion_makes_our_halves_from_our_table_and_agrees_on_their_resolution(project, tmp_path, relion):
    folder, truth = project
    words = f"relion_reconstruct --i maps/selection.star --ctf --subset 2 --o {tmp_path}/theirs.mrc"
    subprocess.run(words.split(), cwd=folder, check=True, capture_output=True)
    other, same = (
        shell_correlations(
            mrcfile.read(folder / f"maps/selection_half{k}.mrc"), mrcfile.read(tmp_path / "theirs.mrc")
        )
        for k in (1, 2)
    )
    assert same[1:8].min() > 0.95 and (same - other)[10:].mean() > 0.4
    (listed,) = (folder / "maps").glob("*half1_*_unfil.mrc")  # as RELION 3.1 looks, and it finds the other
    words = "relion_postprocess", "--i", listed, "--mask", "selection_mask.mrc", "--o", tmp_path / "post"
    subprocess.run(words, cwd=folder / "maps", check=True, capture_output=True)
    theirs = float(re.search(r"_rlnFinalResolution\s+(\S+)", (tmp_path / "post.star").read_text())[1])
    ours, field = pd.read_csv(folder / "maps/maps.csv")["resolution_angstrom"][0], SIZE * truth.pixel_angstrom
    assert field / ours == pytest.approx(field / theirs, abs=1.01)


def test_a_map_comes_with_its_local_and_directional_resolution_and_its_views(project):
    maps = project[0] / "maps"
    (made,), cells = (
        pd.read_csv(maps / "maps.csv").itertuples(),
        pd.read_csv(maps / "selection_directions.csv"),
    )
    local, mask = (mrcfile.read(maps / f"selection_{part}.mrc") for part in ("locres", "mask"))
    assert np.median(local[mask > 0.9]) == pytest.approx(made.resolution_angstrom, rel=0.2)
    assert ((local > 0) == (mask > 0)).all()
    assert made.best_direction_angstrom <= made.resolution_angstrom <= made.worst_direction_angstrom
    assert cells["resolution"].max() == pytest.approx(made.worst_direction_angstrom, abs=0.01)
    assert cells["particles"].sum() == made.particles and (maps / "directions.png").exists()


def test_an_exports_table_beside_a_map_leads_to_the_images(tmp_path):
    write_mrc(tmp_path / "export/J1/stack.mrc", images())
    table = write_cs(tmp_path / "export/a.cs", cs_fields(6, ">J1/stack.mrc"))
    source = ResultColumns(publish(tmp_path / "out", read_particles(table)))
    write_cryosparc(tmp_path / "staged.cs", source, np.arange(2), tmp_path / "out/maps")
    assert set(np.load(tmp_path / "staged.cs")["blob/path"]) == {b">../../export/J1/stack.mrc"}


def test_the_table_of_an_earlier_release_is_read(tmp_path):
    row = {"name": "state_1", "particles": 900, "resolution_angstrom": 7.5, "b_factor": 0.0}
    row |= {"fsc_threshold": 0.143, "symmetry": "C1"}
    (tmp_path / "maps.json").write_text(
        json.dumps({"maps": [row], "skipped": [], "warnings": [], "where": None})
    )
    (made,) = read_map_table(tmp_path).maps
    assert made._asdict().items() >= row.items() and made.worst_direction_angstrom is None


def test_python_resumes_and_gives_the_commands_map_on_any_threads(project, tmp_path, monkeypatch):
    folder, solve, solved = project[0], halves.Backprojector.solve, []

    def cut_short(self):
        solved.append(1)
        if len(solved) == 2:
            raise KeyboardInterrupt
        return solve(self)

    monkeypatch.setattr(halves.Backprojector, "solve", cut_short)
    with pytest.raises(KeyboardInterrupt):
        make_maps(folder / "out", tmp_path, where="phi_1 > 0.5", n_jobs=3)
    assert not list(tmp_path.glob("*.mrc"))
    (made,) = make_maps(folder / "out", tmp_path, where="phi_1 > 0.5", n_jobs=3)
    assert (
        len(solved) == 3 and made.items() >= pd.read_csv(folder / "maps/maps.csv").iloc[0].to_dict().items()
    )
    assert (tmp_path / "selection.mrc").read_bytes() == (folder / "maps/selection.mrc").read_bytes()
    with pytest.raises(InputError, match="different run"):
        make_maps(folder / "out", tmp_path, where="phi_1 > 0")


def test_a_cluster_gives_the_same_map(project, tmp_path):
    folder = project[0]
    with DaskSite(tmp_path) as site:
        site.start_worker()
        flags = "--where", "phi_1 > 0.5", "--scheduler", site.address
        assert command("maps", folder / "out", "-o", tmp_path / "maps", *flags) == 0
        assert all(site.client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert (tmp_path / "maps/selection.mrc").read_bytes() == (folder / "maps/selection.mrc").read_bytes()


@pytest.mark.parametrize(
    ("flags", "memory", "cause"),
    [
        (["--where", "index < 30"], 1e10, "selection has too few particles"),
        (["--where", "phi_99 > 0"], 1e10, "phi_99"),
        (["--where", "index >= 0"], 9.02e8, "Give --size 26 or less"),
    ],
)
def test_what_cannot_be_made_is_refused(project, tmp_path, capsys, monkeypatch, flags, memory, cause):
    for module in ("aspire_ginv.maps.halves", "aspire_ginv.runtime.memory"):
        monkeypatch.setattr(f"{module}.memory_limit_bytes", lambda: memory)
    assert command("maps", project[0] / "out", "-o", tmp_path / "maps", *flags) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "maps").exists()


def test_relions_job_gives_states_and_their_maps_to_select_and_movie(tmp_path, monkeypatch, capsys):
    truth = simulate_all_views(600, size=20, snr=0.5, origin_error_px=0.1)
    write_simulation(truth, tmp_path)
    monkeypatch.chdir(tmp_path)
    labels = "--o job/ --in_parts refined.star --motion Yes --states 2 --maps Yes"
    assert relion_job.main(labels.split()) == 0
    table, nodes = rows_of("job/particles.star")[0], starfile.read("job/RELION_OUTPUT_NODES.star")
    assert {"ginvStateProbability", "ginvPosition1", "ginvPosition1Error"} <= set(table)
    for state in (1, 2):
        own = np.flatnonzero(table["ginvState"] == state)
        assert len(own) > 100 and list(rows_of(f"job/maps/state_{state}.star")[1]) == list(own)
        for ending in ("half1", "half1_class001_unfil"):
            assert f"job/maps/state_{state}_{ending}.mrc" in set(nodes["rlnPipeLineNodeName"])
    assert command("select", "job", "--where", "state == 2 and abs(position_1) > 1", "-o", "a.star") == 0
    chosen = np.flatnonzero((table["ginvState"] == 2) & (table["ginvPosition1"].abs() > 1))
    assert len(chosen) and list(rows_of("a.star")[1]) == list(chosen)
    assert command("movie", "job", "-o", "a.mrc", "--frames", 3) == 0
    assert command("movie", "job", "-o", "b.mrc", "--along", "state") == 0
    said = capsys.readouterr().err
    assert "3 frames along position_1" in said and "2 frames through the states" in said

    count = np.sum(table["ginvState"] == 2)
    monkeypatch.setattr("aspire_ginv.maps.halves.FEWEST_PER_HALF", count // 2 + 1)
    with pytest.warns(EmbeddingWarning) as caught:
        assert [row["name"] for row in make_maps("job", "few")] == ["state_1"]
    assert "state_2 has too few particles" in str(caught[0].message)


def test_older_folders_give_what_they_can(tmp_path, capsys):
    first, second = (
        shutil.copytree(Path(__file__).parents[1] / f"format_{k}", tmp_path / str(k)) for k in (1, 2)
    )
    for folder in (first, second):
        with pytest.raises(InputError, match="Embed again"):
            make_maps(folder / "out", tmp_path / "maps")
    with pytest.warns(EmbeddingWarning) as caught:
        (made,) = make_maps(second / "out", tmp_path / "maps", where="phi_1 > 0")
    assert made["particles"] > 150 and "no two half sets" in str(caught[0].message)
    movie = "movie", second / "out", "--frames", 2, "-o", tmp_path / "frames.mrc"
    assert command(*movie, "--along", "position_1") == 2 and "embed again" in capsys.readouterr().err
    assert command(*movie) == 0 and "2 frames along phi_1" in capsys.readouterr().err
