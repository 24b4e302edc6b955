"""The folder of `motion` is one whole: never parts of two runs, and never at the cost of an input."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from pages import read_payload

from aspire_ginv import make_maps
from aspire_ginv.cli.main import run
from aspire_ginv.errors import InputError
from aspire_ginv.io.inputs.particles import read_particles
from aspire_ginv.io.inputs.relion.star import read_star, split_row, unquote
from aspire_ginv.io.outputs.results import read_result
from aspire_ginv.workflows import motion
from aspire_ginv.workflows.steps import Step

M = ["motion", "refined.star", "-o", "out"]
OUT = Path("out")


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    project = tmp_path_factory.mktemp("first")
    for name in ("refined.star", "particles.mrcs"):
        shutil.copy(Path(__file__).parents[1] / "format_3" / name, project)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(project)
        assert run(M) == 0
    return project


@pytest.fixture(autouse=True)
def in_a_copy(first, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(first, tmp_path / "my project"))


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.setattr("aspire_ginv.workflows.fitting.analyse", lambda *_: pytest.fail("it was fitted"))


def all_bytes():
    return {path: path.read_bytes() for path in OUT.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "call", [[*M, "--mask", "out/bodies/body_2_mask.mrc"], ["motion", "out/maps/state_1.star", *M[2:]]]
)
def test_an_input_in_a_steps_folder_is_refused_at_once(call, no_fit, capsys):
    before = all_bytes()
    assert run([*call, "--overwrite"]) == 2 and "is an input" in capsys.readouterr().err
    assert all_bytes() == before


def test_too_little_memory_for_the_maps_is_refused_at_once(no_fit, monkeypatch, capsys):
    monkeypatch.setattr("aspire_ginv.runtime.memory.memory_limit_bytes", lambda: 8e8)
    assert run([*M[:3], "new"]) == 2 and "A map of" in capsys.readouterr().err
    assert not Path("new").exists()


def test_the_lock_lasts_to_the_last_step_and_the_report_tells_of_a_failure(no_fit, monkeypatch, capsys):
    def second_run(*_):
        assert run([*M, "--states", "3", "--overwrite"]) == 2 and "Another run" in capsys.readouterr().err
        raise InputError("The disk has gone.")

    shutil.rmtree(OUT / "paper")
    monkeypatch.setattr(motion, "STEPS", [Step("last", "the last", second_run)])
    assert run(M) == 2 and "The disk has gone" in capsys.readouterr().err
    warnings = read_payload(OUT / "report.html")["motion"]["warnings"]
    assert warnings == ["The command stopped at the last: The disk has gone."]


def test_a_new_fit_takes_the_old_steps_away_but_no_file_of_the_users(capsys):
    (OUT / "maps/notes.txt").write_text("mine")
    shutil.copytree(OUT / "movie", OUT / "my_movie")
    assert run(["embed", *M[1:], "--motion", "--mask", "out/bodies/body_2_mask.mrc", "--overwrite"]) == 0
    assert {path.name for path in OUT.iterdir() if path.is_dir()} == {"maps", "bodies", "my_movie"}
    assert [path.name for path in (OUT / "maps").iterdir()] == ["notes.txt"]
    assert (OUT / "bodies/body_2_mask.mrc").exists()
    said = capsys.readouterr().err
    assert "out/bodies is from another run" in said and "out/my_movie is from another run" in said


def test_states_too_small_for_maps_leave_a_finished_report(no_fit, monkeypatch, capsys):
    for name in ("maps", "bodies", "paper"):
        shutil.rmtree(OUT / name)
    monkeypatch.setattr("aspire_ginv.maps.halves.FEWEST_PER_HALF", 1000)
    assert run(M) == 0 and "now has movie/, paper/." in capsys.readouterr().err
    page = read_payload(OUT / "report.html")["motion"]
    assert page["facts"]["pending"] == [] and "No state is large enough" in " ".join(page["warnings"])


def test_a_moved_project_is_the_same_run_with_live_paths(no_fit, capsys):
    before = all_bytes()
    assert run(M) == 0 and "holds this result already" in capsys.readouterr().err
    after = all_bytes()
    changed = {str(path) for path in after if after[path] != before[path]}
    assert changed == {"out/run.json", "out/bodies/bodies.star", "out/bodies/.aspire-ginv.json"}
    masks = [unquote(split_row(row)[0]) for row in read_star(OUT / "bodies/bodies.star")[0].rows]
    assert masks == [str(OUT.absolute() / f"bodies/body_{k}_mask.mrc") for k in (1, 2)]
    assert run(M) == 0 and all_bytes() == after


def test_the_image_paths_that_we_wrote_follow_a_move(tmp_path, monkeypatch):
    call = ["embed", "few.npy", "-o", "flat", "--kernel", "euclidean", "--plain"]
    np.save("few.npy", images := np.random.default_rng(0).normal(size=(12, 16, 16)).astype(np.float32))
    assert run(call) == 0
    monkeypatch.chdir(Path.cwd().rename(tmp_path / "moved"))
    assert run(call) == 0
    assert Path("flat/particles.star").read_text().count(f"@{Path.cwd()}/flat/particles.mrcs") == len(images)
    assert len(read_particles("flat/particles.star")) == len(images)


def test_overwrite_mends_a_sorted_table_and_a_zeroed_curve(capsys):
    before, table, curve = all_bytes(), OUT / "embedding.csv", OUT / "maps/state_1_fsc.xml"
    curve.write_bytes(bytes(len(before[curve])))
    assert run(M) == 2 and "state_1_fsc.xml has changed" in capsys.readouterr().err
    header, *rows = table.read_text().splitlines(keepends=True)
    table.write_text("".join([header, *sorted(rows)]))
    assert run(M) == 2 and "embedding.csv has changed" in capsys.readouterr().err
    assert run([*M, "--overwrite"]) == 0
    assert (table.read_bytes(), curve.read_bytes()) == (before[table], before[curve])
    assert (
        json.loads((OUT / "run.json").read_text())["steps"] == json.loads(before[OUT / "run.json"])["steps"]
    )


def test_a_selection_from_another_report_is_refused(capsys):
    def select(rows, stack):
        Path("some.txt").write_text(f"# aspire-ginv: 1 of {rows} particles, as rows of the input{stack}\n7\n")
        return run(["select", "out", "--indices", "some.txt", "-o", "some.star", "--overwrite"])

    assert select(500, "") == select(500, f", of stack {read_payload(OUT / 'report.html')['stackId']}") == 0
    assert select(400, "") == 2 and "400 particles, and this result has 500" in capsys.readouterr().err
    assert select(500, ", of stack 0123456789ab") == 2 and "other images" in capsys.readouterr().err


def test_rows_as_an_array_are_refused_in_words():
    with pytest.raises(InputError, match="where must be a condition as text"):
        make_maps(OUT, "some", where=np.arange(500) < 200)


@pytest.mark.parametrize("place", [0, 3, 10, 11, 99])
def test_a_users_column_is_passed_over_wherever_it_stands(place):
    before, table = read_result(OUT), OUT / "embedding.csv"
    rows = [line.split(",") for line in table.read_text().splitlines()]
    table.write_text("".join(",".join([*row[:place], "note", *row[place:]]) + "\n" for row in rows))
    after = read_result(OUT)
    np.testing.assert_equal((after.coordinates, after.findings), (before.coordinates, before.findings))
    table.write_text("".join(",".join(row[:-2]) + "\n" for row in rows))
    with pytest.raises(InputError, match="no column position_1"):
        read_result(OUT)
