import errno
import fcntl
import itertools
import os
import shutil
import subprocess
import sys

import pytest

from aspire_ginv.errors import InputError, RunFault
from aspire_ginv.io.inputs.text import open_binary
from aspire_ginv.io.outputs.atomic import atomic_file
from aspire_ginv.io.outputs.folder import RECORD_NAME, OutputFolder
from aspire_ginv.io.outputs.results import read_result

NAMES = ["a.txt", "b.txt", "run.json"]


def folder(path, run="one", names=NAMES, inputs=(), overwrite=False):
    return OutputFolder(path, names=names, inputs=inputs, fingerprint=run, overwrite=overwrite)


def write(path, run="one", names=NAMES, **options):
    with folder(path, run, names, **options) as out:
        if not out.finished:
            for name in names:
                (out.staging / name).parent.mkdir(exist_ok=True)
                (out.staging / name).write_text("{}" if name == "run.json" else run)
            out.publish()


def content(path):
    return {str(p.relative_to(path)): p.is_file() and p.read_text() for p in path.rglob("*")}


def test_a_result_is_kept_unless_overwrite_is_asked(tmp_path):
    write(tmp_path)
    before = content(tmp_path)
    assert sorted(before) == NAMES
    with folder(tmp_path) as out:
        assert out.finished
    with pytest.raises(InputError, match="different run.*--overwrite"):
        write(tmp_path, "two")
    assert content(tmp_path) == before
    (tmp_path / "notes.txt").write_text("mine")
    write(tmp_path, "two", ["a.txt", "run.json"], overwrite=True)
    assert content(tmp_path) | {"run.json": ""} == {"a.txt": "two", "notes.txt": "mine", "run.json": ""}


def test_a_missing_file_is_made_again_and_an_edited_one_is_kept(tmp_path):
    write(tmp_path)
    (tmp_path / "a.txt").unlink()
    write(tmp_path)
    assert (tmp_path / "a.txt").read_text() == "one"
    (tmp_path / "a.txt").write_text("edited")
    with pytest.raises(InputError, match="a.txt has changed"):
        write(tmp_path)


@pytest.mark.parametrize("name", ["a.txt", "run.json"])
def test_strangers_files_are_never_replaced(tmp_path, name):
    (tmp_path / name).write_text('{"mine": 1}')
    with pytest.raises(InputError, match=f"{name} is not from an earlier result"):
        write(tmp_path, overwrite=True)
    assert content(tmp_path) == {name: '{"mine": 1}'}


def test_a_file_that_appears_during_the_run_is_kept(tmp_path):
    with pytest.raises(InputError, match="never"), folder(tmp_path) as out:
        (out.staging / "a.txt").write_text("ours")
        (tmp_path / "a.txt").write_text("mine")
        out.publish()
    assert content(tmp_path) == {"a.txt": "mine"}


def test_inputs_are_never_replaced_or_removed(tmp_path):
    write(tmp_path / "out")
    (tmp_path / "link").symlink_to(tmp_path / "out" / "b.txt")
    with pytest.raises(InputError, match="b.txt is an input.*another folder"):
        write(tmp_path / "out", "two", inputs=[tmp_path / "link"], overwrite=True)
    write(tmp_path / "out", "two", ["a.txt", "run.json"], inputs=[tmp_path / "link"], overwrite=True)
    assert (tmp_path / "link").read_text() == "one"


def test_results_without_a_run_json_and_with_folders(tmp_path):
    write(tmp_path, names=["truth.csv", "min/z.npy"])
    with folder(tmp_path, names=["truth.csv", "min"]) as out:
        assert out.finished
    write(tmp_path, "two", ["truth.csv"], overwrite=True)
    assert sorted(content(tmp_path)) == [RECORD_NAME, "truth.csv"]


def test_a_refusal_leaves_no_folder(tmp_path):
    with pytest.raises(InputError), folder(tmp_path / "new" / "out") as out:
        (out.checkpoints / "tile").touch()
        (out.staging / "mean.mrc").touch()
        raise InputError("too few images")
    assert content(tmp_path) == {}
    (tmp_path / "file").touch()
    for path in (tmp_path / "file", tmp_path / "file" / "out"):
        with pytest.raises(InputError, match="Give -o"):
            write(path)


@pytest.mark.parametrize("fault", ["stack", "table", "stranger"])
def test_a_fault_keeps_the_finished_work_of_a_new_folder(tmp_path, fault):
    with pytest.raises(InputError), folder(tmp_path / "out") as out:
        (out.checkpoints / "tile").touch()
        if fault == "stack":
            raise RunFault("stale")
        if fault == "table":
            open_binary(tmp_path / "gone.star").__enter__()
        (tmp_path / "out" / "run.json").touch()
        out.publish()
    (tmp_path / "out" / "run.json").unlink(missing_ok=True)
    with folder(tmp_path / "out") as out:
        assert (out.checkpoints / "tile").exists()


def test_work_that_cannot_be_listed_is_kept(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(RunFault), folder(tmp_path / "out") as out:
        (out.checkpoints / "tile").touch()
        patch.setattr(type(tmp_path), "rglob", lambda *_: iter([]))
        raise RunFault("stale")
    with folder(tmp_path / "out") as out:
        assert (out.checkpoints / "tile").exists()


def test_checkpoints_belong_to_one_run(tmp_path):
    for run, kept in (("one", False), ("one", True), ("two", False)):
        with pytest.raises(KeyboardInterrupt), folder(tmp_path, run) as out:
            assert (out.checkpoints / "tile").exists() == kept
            assert not any(out.staging.iterdir())
            (out.checkpoints / "tile").touch()
            (out.staging / "a.txt").touch()
            raise KeyboardInterrupt
    with pytest.raises(InputError, match="unfinished"):
        read_result(tmp_path)
    write(tmp_path, "two")
    assert sorted(content(tmp_path)) == NAMES


HOLDER = """
import errno, fcntl, sys
from aspire_ginv.io.outputs.folder import OutputFolder
def no_locks(*_): raise OSError(errno.ENOLCK, "no locks")
if sys.argv[2] == "False": fcntl.flock = no_locks
with OutputFolder(sys.argv[1], names=["run.json"], inputs=[], fingerprint="one", overwrite=False) as out:
    (out.checkpoints / "tile").touch()
    print(flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("has_flock", [True, False])
def test_the_lock_holds_and_dies_with_its_process(tmp_path, monkeypatch, has_flock):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "no locks")

    if not has_flock:
        monkeypatch.setattr(fcntl, "flock", no_locks)
    command = [sys.executable, "-c", HOLDER, tmp_path, str(has_flock)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="Another run"):
            write(tmp_path)
        holder.kill()
    with folder(tmp_path) as out:
        assert (out.checkpoints / "tile").exists()


@pytest.mark.parametrize("fault", ["kill", KeyboardInterrupt(), OSError(errno.ENOSPC, "full")])
def test_a_fault_at_any_step_leaves_one_whole_result(tmp_path, monkeypatch, fault):
    """A kill is a copy of the folder as it was at that step."""
    outcomes = set()
    for step in itertools.count():
        path, copy = tmp_path / f"{step}", tmp_path / f"{step}-killed"
        write(path)
        calls = itertools.count()

        def failing(function, step=step, calls=calls, path=path, copy=copy):
            def wrapper(*args, **kwargs):
                if next(calls) == step:
                    if fault != "kill":
                        raise fault
                    shutil.copytree(path, copy)
                return function(*args, **kwargs)

            return wrapper

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", lambda descriptor: None)
            for name in ("rename", "replace", "unlink", "fsync", "rmdir"):
                patch.setattr(os, name, failing(getattr(os, name)))
            try:
                write(path, "two", overwrite=True)
            except (KeyboardInterrupt, OSError) as error:
                assert error is fault
        if next(calls) <= step:
            break
        path = copy if fault == "kill" else path
        visible = {name: text for name, text in content(path).items() if name in NAMES}
        if "run.json" in visible or fault != "kill":
            assert visible["a.txt"] == visible["b.txt"] and f'"{visible["a.txt"]}"' in visible["run.json"]
        else:
            assert len(set(visible.values())) <= 1
        with folder(path, "two", overwrite=True) as out:
            outcomes.add(out.finished)
        after = content(path)
        assert sorted(after) == NAMES
        assert after["a.txt"] == after["b.txt"] == ("two" if out.finished else "one")
    assert outcomes == {False, True}


def test_atomic_file(tmp_path):
    path = tmp_path / "new" / "a.txt"
    with pytest.raises(KeyboardInterrupt), atomic_file(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert content(tmp_path) == {}
    for text in ("one", "two"):
        with atomic_file(path, overwrite=text == "two") as draft:
            draft.write_text(text)
    for inputs, overwrite, cause in (([], False, "--overwrite"), ([path], True, "is an input")):
        with pytest.raises(InputError, match=cause), atomic_file(path, inputs, overwrite) as draft:
            draft.write_text("three")
    assert content(tmp_path) == {"new": False, "new/a.txt": "two"}


def test_an_amended_result_stays_whole_even_if_the_move_is_cut(tmp_path, monkeypatch):
    def amend(*names):
        with folder(tmp_path) as out:
            for name in names:
                (out.staging / name).write_text("longer")
            out.amend()

    write(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="notes.txt is not from an earlier result"):
        amend("notes.txt")
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(type(tmp_path), "replace", lambda *_: os.close(-1))
        amend("a.txt", "c.txt")
    with folder(tmp_path) as out:
        assert out.finished
    after = {"a.txt": "longer", "b.txt": "one", "c.txt": "longer", "notes.txt": "mine", "run.json": ""}
    assert content(tmp_path) | {"run.json": ""} == after
    write(tmp_path, "two", overwrite=True)
    assert not (tmp_path / "c.txt").exists()


@pytest.mark.parametrize(
    "damage",
    [lambda text: text[:30], lambda text: bytes(len(text)), lambda _: b"", lambda _: b'{"aspire-ginv": "1"}'],
)
def test_overwrite_mends_a_damaged_record_and_deletes_nothing(tmp_path, damage):
    write(tmp_path)
    (tmp_path / "run.json").write_bytes(damage((tmp_path / "run.json").read_bytes()))
    (tmp_path / "b.txt").write_text("mine, for all that the record can tell")
    before = content(tmp_path)
    with pytest.raises(InputError, match="run.json is damaged.*--overwrite"):
        write(tmp_path)
    write(tmp_path, overwrite=True)
    assert content(tmp_path / "damaged_1") == before
    with folder(tmp_path) as out:
        assert out.finished


def test_a_step_that_is_being_written_is_not_taken_away(tmp_path):
    write(tmp_path)
    with folder(tmp_path) as out:
        out.amend(steps=["maps"])
    with pytest.raises(KeyboardInterrupt), folder(tmp_path / "maps", names=["c.txt"]) as step:
        (step.checkpoints / "tile").touch()
        with pytest.raises(InputError, match="Another run is writing to .*maps"):
            write(tmp_path, "two", overwrite=True)
        raise KeyboardInterrupt
    write(tmp_path, "two", overwrite=True)
    assert sorted(content(tmp_path)) == NAMES
