"""A real Dask scheduler and worker processes, all on loopback, and what can befall them."""

import os
import signal
import socket
import time

import numpy as np
import pytest
from dask_site import DaskSite, other_installation
from distributed import Client
from stacks import command, embed, hinge, save_stack

from aspire_ginv import __version__
from aspire_ginv.embedding.graph import tiles
from aspire_ginv.embedding.images import model
from aspire_ginv.errors import InputError, RunFault
from aspire_ginv.runtime import dispatch, retry, roster
from aspire_ginv.runtime.threads import thread_limit
from aspire_ginv.runtime.workers import cluster, spread, spread_into
from aspire_ginv.simulate.all_views import simulate_all_views
from aspire_ginv.simulate.files import write_simulation

POWERS = [2**i for i in range(20)]


@pytest.fixture(scope="module")
def running_site(tmp_path_factory):
    with DaskSite(tmp_path_factory.mktemp("dask")) as site:
        yield site


@pytest.fixture
def site(running_site, monkeypatch):
    """Sound workers are handed on from test to test, as each takes seconds to start."""
    monkeypatch.setattr(roster, "POLL_SECONDS", 0.05)
    monkeypatch.setattr(roster, "NOTICE_SECONDS", 0.1)
    yield running_site
    running_site.kill(*running_site.odd_workers)


@pytest.fixture
def stack(tmp_path, monkeypatch):
    monkeypatch.setattr(model, "_SAMPLE", 600)
    monkeypatch.chdir(tmp_path)  # the workers are elsewhere
    return save_stack(tmp_path / "a.mrcs", hinge(2000, 16, snr=2, shift_px=1)[0]).name


def on_notice(monkeypatch, answer=lambda: None):
    """Collects what the user is told, and has `answer` called for each wait."""
    notices = []

    def hear(message):
        notices.append(message)
        if message.startswith("Waiting"):
            answer()

    monkeypatch.setattr(roster, "notify", hear)
    return notices


def before_call(monkeypatch, owner, name, actions):
    """Do `actions[n]`, with the call's keywords, before the nth call. Returns the calls."""
    calls, original = [], getattr(owner, name)

    def disturbed(*arguments, **keywords):
        calls.append(1)
        if len(calls) in actions:
            actions[len(calls)](**keywords)
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, disturbed)
    return calls


def items_with(action, at=5):
    for item in range(20):
        if item == at:
            action()
        yield item


def test_a_cluster_gives_the_same_result_even_if_a_worker_dies(site, stack, tmp_path, monkeypatch):
    workers = site.keep_workers(2)
    expected = {
        search: embed(stack, tmp_path / search, "--search", search) for search in ("exact", "approximate")
    }
    found = embed(stack, tmp_path / "a", "--search", "approximate", "--scheduler", site.address)
    np.testing.assert_allclose(found, expected["approximate"], atol=1e-4)
    done = site.client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(done) == 2 and min(done.values()) > 10

    merges = before_call(monkeypatch, tiles, "merge", {5: lambda: site.kill(workers[0])})
    found = embed(stack, tmp_path / "b", "--scheduler", site.address)
    np.testing.assert_allclose(found, expected["exact"], atol=1e-4)
    assert len(site.client.nthreads()) == 1 and len(merges) > 30


def test_a_worker_that_cannot_see_the_stack_is_named(site, stack, tmp_path, monkeypatch, capsys):
    (worker,) = site.keep_workers(1)
    expected = embed(stack, tmp_path / "whole")
    site.client.run(exec, "from aspire_ginv.runtime import retry; retry.PAUSES_SECONDS = ()")
    monkeypatch.setattr(retry, "PAUSES_SECONDS", ())
    before_call(monkeypatch, model.ImageModel, "code", {1: lambda **_: os.rename(stack, "away")})
    assert command("embed", stack, "-o", "out", "--scheduler", site.address) == 1
    message = capsys.readouterr().err.splitlines()[-1]
    assert worker in message and socket.gethostname() in message and stack in message
    assert list((tmp_path / "out").rglob("*model.npz"))
    os.rename("away", stack)
    np.testing.assert_allclose(
        embed(stack, tmp_path / "out", "--scheduler", site.address), expected, atol=1e-4
    )


@pytest.mark.parametrize("flags", [[], ["--motion"]])
def test_a_run_of_every_fault_gives_the_same_result(site, stack, tmp_path, monkeypatch, flags):
    """A worker dies as it is sent data, the other pauses, one of another release joins, and time runs out."""
    if flags:
        write_simulation(simulate_all_views(1000, size=16, snr=1, max_shift=1), tmp_path)
        stack = "refined.star"
    expected = embed(stack, tmp_path / "whole", *flags)
    site.keep_workers(2)
    remedies = iter([lambda: site.pause(False), site.start_worker])
    notices = on_notice(monkeypatch, lambda: next(remedies)())
    before_call(monkeypatch, Client, "scatter", {1: lambda workers, **_: site.kill(*workers, wait=False)})
    faults = {
        3: lambda: site.pause(True),
        11: lambda: site.start_worker(other_installation(tmp_path, "0.0.1")),
        17: lambda: site.kill(*site.odd_workers),
        18: lambda: site.kill(*site.client.nthreads()),
    }
    before_call(monkeypatch, dispatch.Dispatch, "_collect", faults)
    found = embed(stack, tmp_path / "out", "--scheduler", site.address, *flags)
    np.testing.assert_allclose(found, expected, atol=1e-4)
    paused, other, none = notices
    assert "paused, for lack of memory" in paused and "aspire-ginv 0.0.1" in other and "time limit" in none


@pytest.mark.parametrize(("version", "found"), [("0.0.1", "aspire-ginv 0.0.1"), (None, "no aspire-ginv")])
def test_a_worker_without_this_release_gets_no_task(site, tmp_path, monkeypatch, version, found):
    (sound,) = site.keep_workers(1)
    notices = on_notice(monkeypatch)
    with cluster(site.address):
        items = items_with(lambda: site.start_worker(other_installation(tmp_path, version)))
        assert list(spread(pow, 2, items)) == POWERS
        (odd,) = site.odd_workers
        assert site.client.run(lambda dask_worker: dask_worker.state.executed_count)[odd] == 0
    (notice,) = notices
    assert f"{odd} on {socket.gethostname()} has {found}. Install aspire-ginv {__version__}" in notice
    with pytest.raises(InputError, match=f"{odd} .* has {found}"), cluster(site.address):
        pass


@pytest.mark.parametrize("fault", ["paused", "frozen"])
def test_the_tasks_of_a_worker_that_stops_go_to_another(site, tmp_path, monkeypatch, fault):
    monkeypatch.setattr(roster, "_SILENT_SECONDS", 1.5)
    stopped, other = site.keep_workers(2)
    site.pause(True, other)  # so that the first tasks can go nowhere else

    def held_power(gate, item):
        while not gate.exists():
            time.sleep(0.01)
        return 2**item

    def swap():
        site.pause(False, other)
        if fault == "paused":
            site.pause(True, stopped)
        else:
            site.workers[stopped].send_signal(signal.SIGSTOP)
        (tmp_path / "gate").touch()

    try:
        with cluster(site.address):
            assert list(spread(held_power, tmp_path / "gate", items_with(swap, at=3))) == POWERS
    finally:
        site.workers[stopped].send_signal(signal.SIGCONT)
        site.pause(False)


@pytest.mark.parametrize("remote", [False, True])
def test_each_result_is_kept_under_its_items_number(site, remote):
    site.keep_workers(2)
    kept = [None] * 20
    with cluster(site.address if remote else None), thread_limit(3):
        assert len(list(spread_into(kept.__setitem__, pow, 2, range(20)))) == 20
    assert kept == POWERS


def test_a_tasks_own_error_is_raised_as_it_is(site):
    site.keep_workers(2)
    with cluster(site.address):
        for error in ("TimeoutError", "ValueError"):
            with pytest.raises((TimeoutError, ValueError), match="its own"):
                list(spread(exec, f"raise {error}('its own')", [{}]))
        assert list(spread(pow, 2, range(20))) == POWERS


def test_data_lost_with_its_only_worker_is_sent_again(site):
    site.keep_workers(2)

    def kill_the_holder():
        (holder,) = (worker for worker, keys in site.client.has_what().items() if keys)
        site.kill(holder, wait=False)

    with cluster(site.address):
        assert list(spread(pow, 2, items_with(kill_the_holder, at=0))) == POWERS


def test_workers_that_keep_dying_end_the_run(site, monkeypatch):
    site.keep_workers(1)
    monkeypatch.setattr(dispatch, "_MOST_LOSSES", 1)
    with pytest.raises(RunFault, match="short of memory"), cluster(site.address):
        list(spread(os.kill, *(site.workers[worker].pid for worker in site.workers), [signal.SIGKILL]))


def test_no_worker_yet_is_said_and_only_a_wrong_one_ends_the_wait(site, tmp_path, monkeypatch):
    site.keep_workers(0)
    notices = on_notice(monkeypatch, lambda: site.start_worker(other_installation(tmp_path, "0.0.1")))
    with pytest.raises(RunFault, match="has aspire-ginv 0.0.1.*repeat the command"), cluster(site.address):
        list(spread(pow, 2, range(20)))
    (notice,) = notices
    assert site.address in notice and "queued" in notice


def test_a_scheduler_without_the_package_is_named(tmp_path):
    with DaskSite(tmp_path, other_installation(tmp_path, None)) as site:
        message = f"scheduler {site.address} on .* has no aspire-ginv. Install aspire-ginv {__version__}"
        with pytest.raises(InputError, match=message), cluster(site.address):
            pass


def test_a_lost_scheduler_is_a_fault(tmp_path, monkeypatch):
    monkeypatch.setattr("aspire_ginv.runtime.workers._CONNECT_SECONDS", 1)
    with DaskSite(tmp_path) as site:
        site.start_worker()
        with pytest.raises(RunFault, match="no longer answers"), cluster(site.address):
            list(spread(pow, 2, items_with(site.kill_scheduler)))


def test_an_absent_scheduler_is_refused(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("aspire_ginv.runtime.workers._CONNECT_SECONDS", 0.5)
    with socket.socket() as unused:  # ours, and not listening
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        stack = save_stack(tmp_path / "a.mrcs", hinge(20)[0])
        assert command("embed", stack, "-o", tmp_path / "out", "--scheduler", address) == 2
    assert address in capsys.readouterr().err and not (tmp_path / "out").exists()
