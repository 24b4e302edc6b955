"""Kills, Ctrl-C, a full disk and two runs at once, on the real command."""

import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from stacks import command, embed, hinge, save_stack

from aspire_ginv.embedding.graph import tiles
from aspire_ginv.embedding.images import model

# The command, saving after every tile, and stopping itself at the nth save of the named kind.
STOPPING = """
import os, sys
from aspire_ginv.cli.main import run
from aspire_ginv.embedding.graph import tiles
from aspire_ginv.embedding.images import model
from aspire_ginv.runtime.checkpoints import Checkpoints
number, kind, count, *words = sys.argv[1:]
tiles.SAVE_SECONDS = tiles.SAVE_RATIO = 0
model._SAMPLE, model._CHUNK = 400, 256
saves, save = [], Checkpoints.save
def counted(self, name, arrays):
    save(self, name, arrays)
    saves.append(name.startswith(kind))
    if saves[-1] and sum(saves) == int(count):
        os.kill(os.getpid(), int(number))
Checkpoints.save = counted
sys.exit(run(words))
"""


@pytest.fixture
def stack(tmp_path, monkeypatch):
    monkeypatch.setattr(model, "_SAMPLE", 400)
    monkeypatch.setattr(model, "_CHUNK", 256)
    return save_stack(tmp_path / "a.mrcs", hinge(1000, 16, snr=1)[0])


def start(number, kind, count, *words):
    def hear_ctrl_c():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    words = [sys.executable, "-c", STOPPING, int(number), kind, count, "embed", *words]
    return subprocess.Popen(list(map(str, words)), stderr=subprocess.PIPE, text=True, preexec_fn=hear_ctrl_c)


def visible(folder):
    return [path.name for path in folder.iterdir() if not path.name.startswith(".")]


def count_calls(monkeypatch, module, name):
    calls, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: calls.append(1) or original(*arguments))
    return calls


@pytest.mark.parametrize(
    ("number", "kind", "count", "batches_left", "tiles_left"),
    [
        (signal.SIGKILL, "images", 2, 1, 10),
        (signal.SIGKILL, "tiles", 6, 0, 4),
        (signal.SIGINT, "neighbours", 1, 0, 0),
    ],
)
def test_the_same_command_goes_on(
    stack, tmp_path, monkeypatch, number, kind, count, batches_left, tiles_left
):
    expected, out = embed(stack, tmp_path / "whole"), tmp_path / "out"
    process = start(number, kind, count, stack, "-o", out)
    error = process.communicate(timeout=120)[1]
    assert process.returncode == (130 if number == signal.SIGINT else -number) and "Traceback" not in error
    assert visible(out) == []
    batches, searched = (
        count_calls(monkeypatch, model, "_code_images"),
        count_calls(monkeypatch, tiles, "_search_tile"),
    )
    np.testing.assert_allclose(embed(stack, out), expected, atol=1e-5)
    assert (len(batches), len(searched)) == (batches_left, tiles_left)
    assert sorted(os.listdir(out)) == sorted(os.listdir(tmp_path / "whole"))


def test_old_work_is_never_mixed_with_other_settings_or_input(stack, tmp_path):
    start(signal.SIGKILL, "tiles", 6, stack, "-o", tmp_path / "out").communicate(timeout=120)
    copy = shutil.copytree(tmp_path / "out", tmp_path / "copy")
    np.testing.assert_array_equal(*(embed(stack, out, "--group", "o2") for out in (copy, tmp_path / "o2")))
    save_stack(stack, hinge(1000, 16, snr=1, seed=1)[0])
    np.testing.assert_array_equal(embed(stack, tmp_path / "out"), embed(stack, tmp_path / "fresh"))


def test_a_second_run_on_the_folder_is_refused(stack, tmp_path, capsys):
    first = start(signal.SIGSTOP, "model", 1, stack, "-o", tmp_path / "out")
    try:
        deadline = time.monotonic() + 120
        while not os.waitpid(first.pid, os.WUNTRACED | os.WNOHANG)[0] and time.monotonic() < deadline:
            time.sleep(0.05)
        assert command("embed", stack, "-o", tmp_path / "out", "--overwrite") == 2
        assert "Another run" in capsys.readouterr().err
    finally:
        first.send_signal(signal.SIGCONT)
        first.communicate(timeout=120)
    assert first.returncode == 0 and "run.json" in visible(tmp_path / "out")


def test_a_full_disk_keeps_the_earlier_result(stack, tmp_path, capsys):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=10m", "tmpfs", disk], capture_output=True
    ).returncode:
        pytest.skip("a small file system cannot be mounted without root")
    try:
        embed(stack, disk / "out")  # over half of it, with the report's plotting library
        before = {name: (disk / "out" / name).read_bytes() for name in visible(disk / "out")}
        assert command("embed", stack, "-o", disk / "out", "--dims", 3, "--overwrite") == 1
        assert "No space left" in capsys.readouterr().err
        assert {name: (disk / "out" / name).read_bytes() for name in visible(disk / "out")} == before
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
