"""A network file system that fails in mid-run, for a moment or for long."""

import builtins
import errno
import os

import numpy as np
import pytest
from stacks import command, embed, hinge, save_stack

from aspire_ginv import InputError, read_particles
from aspire_ginv.embedding.images import model
from aspire_ginv.errors import RunFault
from aspire_ginv.io.inputs.stack_file import open_stack_file
from aspire_ginv.runtime import retry
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.simulate.all_views import simulate_all_views
from aspire_ginv.simulate.files import write_simulation


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(retry, "PAUSES_SECONDS", (0, 0, 0))


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """A stack whose rows beyond the sample are read in three chunks, and its coordinates."""
    folder = tmp_path_factory.mktemp("undisturbed")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(model, "_SAMPLE", 200)
        patch.setattr(model, "_CHUNK", 128)
        stack = save_stack(folder / "a.mrcs", hinge(500, 16, snr=1)[0])
        yield stack, embed(stack, folder / "out")


def fail_to_open(monkeypatch, suffix, number, times, when=lambda: True):
    """Opening a file of this suffix fails so many times, once `when` holds. Returns the failures."""
    failures, original = [], builtins.open

    def failing(path, *arguments, **keywords):
        if str(path).endswith(suffix) and len(failures) < times and when():
            failures.append(path)
            raise OSError(number, os.strerror(number))
        return original(path, *arguments, **keywords)

    monkeypatch.setattr(builtins, "open", failing)
    monkeypatch.setattr("io.open", failing)
    return failures


def saved(folder, name):
    return lambda: any(folder.rglob(f"*{name}.npz"))


@pytest.mark.parametrize("number", [errno.ESTALE, errno.EIO, errno.ENOENT])
def test_a_brief_failure_costs_only_time(undisturbed, tmp_path, monkeypatch, number):
    stack, expected = undisturbed
    failures = fail_to_open(monkeypatch, ".mrcs", number, 3, saved(tmp_path, "images-128"))
    np.testing.assert_array_equal(embed(stack, tmp_path / "out"), expected)
    assert len(failures) == 3


@pytest.mark.parametrize(
    ("number", "after", "chunks_left"),
    [(errno.ESTALE, "images-128", 1), (errno.ENOENT, "images-128", 1), (errno.EIO, "neighbours", 0)],
)
def test_after_a_long_failure_the_same_command_goes_on(
    undisturbed, tmp_path, monkeypatch, capsys, number, after, chunks_left
):
    stack, expected = undisturbed
    with monkeypatch.context() as patch:
        fail_to_open(patch, ".mrcs", number, np.inf, saved(tmp_path, after))
        assert command("embed", stack, "-o", tmp_path / "out") == 1
    assert f"{stack} can no longer be read: {os.strerror(number)}" in capsys.readouterr().err
    names, save = [], Checkpoints.save
    monkeypatch.setattr(Checkpoints, "save", lambda *call: names.append(call[1]) or save(*call))
    np.testing.assert_array_equal(embed(stack, tmp_path / "out"), expected)
    assert "model" not in names and sum(name.startswith("images") for name in names) == chunks_left


def test_a_motion_goes_on_after_failures_in_each_of_its_readings(tmp_path, monkeypatch):
    write_simulation(simulate_all_views(400, size=16, snr=1, max_shift=1), tmp_path)
    table, out = tmp_path / "refined.star", tmp_path / "out"
    expected = embed(table, tmp_path / "whole", "--motion")
    names, save = [], Checkpoints.save
    monkeypatch.setattr(Checkpoints, "save", lambda *call: names.append(call[1]) or save(*call))
    for after in ("modes", "placed-0"):
        with monkeypatch.context() as patch:
            fail_to_open(patch, ".mrcs", errno.ESTALE, np.inf, saved(out, after))
            assert command("embed", table, "-o", out, "--motion") == 1
        assert not list(out.glob("[!.]*"))
    np.testing.assert_array_equal(embed(table, out, "--motion"), expected)
    assert names.count("modes") == names.count("placed-0") == 1


def test_opening_a_stack_is_tried_again_unless_it_is_absent(undisturbed, monkeypatch):
    stack, _ = undisturbed
    fail_to_open(monkeypatch, ".mrcs", errno.ESTALE, 2)
    assert open_stack_file(stack).count == 500
    failures = fail_to_open(monkeypatch, ".mrcs", errno.ENOENT, np.inf)
    with pytest.raises(InputError, match="does not exist") as refusal:
        open_stack_file(stack)
    assert len(failures) == 1 and not isinstance(refusal.value, RunFault)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_stack_that_is_being_copied_again_is_waited_for(tmp_path, monkeypatch, order):
    path, images = tmp_path / "a.npy", np.asarray(hinge(20, 16)[0], np.float32, order)
    np.save(path, images)
    particles = read_particles(path)
    os.truncate(path, 1000)
    monkeypatch.setattr(retry.time, "sleep", lambda _: np.save(path, images))
    np.testing.assert_array_equal(particles.read(np.arange(20)), images)


def test_checkpoints_are_written_and_read_through_a_brief_failure(tmp_path, monkeypatch):
    checkpoints = Checkpoints(tmp_path)
    writes = fail_to_open(monkeypatch, ".npz", errno.EIO, 2)
    checkpoints.save("tiles", {"done": np.array(7)})
    reads = fail_to_open(monkeypatch, ".npz", errno.ESTALE, 2)
    assert checkpoints.load("tiles") == {"done": 7} and len(writes) == len(reads) == 2
