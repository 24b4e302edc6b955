"""`aspire-ginv motion`: every step in one folder and one report, and a repeat that resumes."""

import pandas as pd
import pytest
from pages import read_payload

from aspire_ginv.cli import relion
from aspire_ginv.cli.main import run
from aspire_ginv.io.outputs.map_table import read_map_table
from aspire_ginv.simulate.all_views import simulate_all_views
from aspire_ginv.simulate.assembly import SWING_DEG
from aspire_ginv.simulate.files import write_simulation

CALL = ["motion", "input/refined.star", "-o", "out"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def times_written(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_the_finding_is_readable_early_and_a_repeat_finishes_the_rest(tmp_path, monkeypatch, capsys):
    def interrupt(*arguments, **flags):
        raise KeyboardInterrupt

    truth = simulate_all_views(600, size=20, snr=1, origin_error_px=0.1)
    write_simulation(truth, "input")
    out = tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr("aspire_ginv.workflows.steps.write_map_movie", interrupt)
        assert run(CALL) == 130
    early, maps = read_payload(out / "report.html")["motion"], times_written(out / "maps")
    assert early["words"]["headline"] == "One continuous motion" and "the movie" in early["facts"]["pending"]

    assert run(CALL) == 0
    page = read_payload(out / "report.html")["motion"]
    assert times_written(out / "maps") == maps and page["facts"]["pending"] == []
    resolution = f"{read_map_table(out / 'maps').maps[0].resolution_angstrom:.1f} Å for the map of all"
    assert resolution in capsys.readouterr().err and resolution in (out / "paper/methods.txt").read_text()
    figures = [figure["name"].removesuffix(".svg") for figure in page["figures"]]
    assert figures == ["landscape", "fsc", "maps", "local_resolution", "directions"]
    table = pd.read_csv(out / "paper/table.csv", index_col=0)
    assert list(table) == ["All particles", "Body 1", "Body 2", "Straightened"]
    assert float(table["Body 2"]["Pixel size (Å)"]) == pytest.approx(truth.pixel_angstrom, rel=1e-3)
    assert set(table.loc["Symmetry imposed"]) == {"C1"} and table[4:].notna().all(axis=None)
    assert all("ChimeraX 1.7" in script.read_text() for script in out.rglob("*.cxc"))
    assert (out / "movie/frames.gif").exists() and page["bending"]["series"]["meshes"]
    assert sum(line.startswith("Rigid bodies describe the") for line in page["words"]["lines"]) == 1
    # The arm opens about z, through the origin of its atoms, whose mean is the centre of the box.
    arm, (body, slope) = page["facts"]["bodies"][1], page["degrees"][0]
    assert abs(arm["axis"][2]) > 0.98 and body == 2
    assert arm["point"][:2] == pytest.approx(-truth.molecule.hinge.atoms_angstrom.mean(axis=0)[:2], abs=8)
    assert abs(slope) == pytest.approx(SWING_DEG * truth.state.std(), rel=0.15)

    everything = times_written(out)
    assert run(CALL) == 0 and run(["embed", *CALL[1:], "--motion"]) == 0
    assert run([*CALL, "--map-size", "16"]) == 2 and "--overwrite" in capsys.readouterr().err
    assert times_written(out) == everything
    assert relion.main(["--o", "out/", "--in_parts", CALL[1], "--command", "motion"]) == 0
    assert "out/flex/straightened_half1.mrc" in (out / "RELION_OUTPUT_NODES.star").read_text()


def test_a_still_molecule_gets_a_map_and_no_movie_or_bodies_in_a_relion_job(tmp_path, capsys):
    write_simulation(simulate_all_views(300, size=20, snr=1, amplitude=0, origin_error_px=0.1), "input")
    job = ["--o", "out/", "--in_parts", CALL[1], "--command"]
    assert relion.main([*job, "movie"]) == 2 and "Give motion or embed" in capsys.readouterr().err
    assert relion.main([*job, "motion", "--maps", "Yes"]) == 2 and "map_size" in capsys.readouterr().err
    assert relion.main([*job, "motion", "--map_size", "16"]) == 0
    assert "out/maps/state_1_half1.mrc" in (tmp_path / "out/RELION_OUTPUT_NODES.star").read_text()
    assert {path.name for path in (tmp_path / "out").iterdir() if path.is_dir()} == {"maps", "paper"}
    page = read_payload(tmp_path / "out/report.html")["motion"]
    assert page["words"]["headline"] == "Nothing moves above the noise"
    assert page["sharpStates"]["numbers"] == [1]
