"""A real Dask scheduler and two worker processes, all on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from distributed import Client
from stacks import command, embed, hinge, save_stack

from aspire_ginv.graph import tiles
from aspire_ginv.images import model
from aspire_ginv.runtime.workers import cluster, spread


@pytest.fixture
def scheduler(tmp_path):
    """The scheduler's address, and a client to watch it with."""
    file, dask = tmp_path / "scheduler.json", [sys.executable, "-m", "dask"]
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        file,
    ]
    worker = [
        *dask,
        "worker",
        *local,
        "--nthreads",
        "1",
        "--no-nanny",
        "--local-directory",
        tmp_path / "dask",
    ]
    commands = [[*dask, "scheduler", *local, "--port", "0"], worker, worker]
    processes = [subprocess.Popen(words, cwd="/", stderr=subprocess.DEVNULL) for words in commands]
    try:
        deadline = time.monotonic() + 60
        while not file.exists() and time.monotonic() < deadline:
            time.sleep(0.1)
        with Client(scheduler_file=file, set_as_default=False, timeout=30) as client:
            client.wait_for_workers(2, timeout=60)
            yield client.scheduler.address, client
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_same_result_even_if_a_worker_dies(scheduler, tmp_path, monkeypatch):
    address, client = scheduler
    monkeypatch.setattr(model, "_SAMPLE", 600)
    monkeypatch.chdir(tmp_path)  # the workers are elsewhere
    stack = save_stack(tmp_path / "a.mrcs", hinge(2000, 24, snr=1, shift_px=1.5)[0]).name
    expected = {
        search: embed(stack, tmp_path / search, "--search", search) for search in ("exact", "approximate")
    }
    found = embed(stack, tmp_path / "a", "--search", "approximate", "--scheduler", address)
    np.testing.assert_allclose(found, expected["approximate"], atol=1e-4)
    done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(done) == 2 and min(done.values()) > 10

    merges, merge, victim = [], tiles.merge, min(client.run(os.getpid).values())

    def merge_and_kill(*arguments):
        merges.append(1)
        if len(merges) == 5:
            os.kill(victim, signal.SIGKILL)
        merge(*arguments)

    monkeypatch.setattr(tiles, "merge", merge_and_kill)
    np.testing.assert_allclose(
        embed(stack, tmp_path / "b", "--scheduler", address), expected["exact"], atol=1e-4
    )
    assert len(client.nthreads()) == 1 and len(merges) > 30


def test_data_lost_with_its_only_worker_is_sent_again(scheduler):
    address, client = scheduler

    def items():
        (holder,) = (worker for worker, keys in client.has_what().items() if keys)
        os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
        yield from range(20)

    with cluster(address):
        assert list(spread(pow, 2, items())) == [2**i for i in range(20)]


def test_an_absent_scheduler_is_refused(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("aspire_ginv.runtime.workers._CONNECT_SECONDS", 0.5)
    with socket.socket() as unused:  # ours, and not listening
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        stack = save_stack(tmp_path / "a.mrcs", hinge(20)[0])
        assert command("embed", stack, "-o", tmp_path / "out", "--scheduler", address) == 2
    assert address in capsys.readouterr().err and not (tmp_path / "out").exists()
