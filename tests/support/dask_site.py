"""A real Dask scheduler on the loopback address, with worker processes to start, pause and kill."""

import os
import subprocess
import sys
import time

from distributed import Client

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def other_installation(folder, version):
    """The environment of a machine that has this version of the package, or none."""
    package = folder / f"site-{version}" / "aspire_ginv"
    package.mkdir(parents=True, exist_ok=True)
    (package / "__init__.py").write_text(f"__version__ = '{version}'" if version else "raise ImportError")
    return {"PYTHONPATH": str(package.parent)}


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "the cluster never got there"
        time.sleep(0.02)


class DaskSite:
    """`workers` has each process by its address. `odd_workers` are those of another environment."""

    def __init__(self, folder, environment=None):
        self.folder, self.environment = folder, environment
        self.processes, self.workers, self.odd_workers = [], {}, set()

    def __enter__(self):
        file = self.folder / "scheduler.json"
        try:
            self._start(["scheduler", "--port", "0", "--scheduler-file", file], self.environment)
            wait_until(file.exists)
            self.client = Client(scheduler_file=file, set_as_default=False, timeout=30)
        except BaseException:
            self._kill_all()
            raise
        self.address = self.client.scheduler.address
        return self

    def __exit__(self, *_):
        self.client.close()
        self._kill_all()

    def start_worker(self, environment=None):
        before = self._states()
        words = ["worker", self.address, "--nthreads", "1", "--no-nanny", "--local-directory", self.folder]
        process = self._start(words, environment)
        wait_until(
            lambda: any(state == "running" for at, state in self._states().items() if at not in before)
        )
        (address,) = self._states().keys() - before
        self.workers[address] = process
        if environment:
            self.odd_workers.add(address)

    def keep_workers(self, count):
        """Start or kill workers until there are `count`, holding no data. Returns their addresses."""
        self.kill(*(address for address, process in self.workers.items() if process.poll() is not None))
        self.kill(*list(self.workers)[count:])
        while len(self.workers) < count:
            self.start_worker()
        wait_until(lambda: not any(self.client.has_what().values()))
        return list(self.workers)

    def kill(self, *addresses, wait=True):
        """As at a job's time limit. `wait` is for the scheduler to notice."""
        for address in addresses:
            self.workers.pop(address).kill()
            self.odd_workers.discard(address)
        wait_until(lambda: not wait or self._states().keys().isdisjoint(addresses))

    def kill_scheduler(self):
        self.client.close()
        self.processes[0].kill()

    def pause(self, paused, *addresses):
        """Have these workers, or all, find themselves over their share of memory, or under it again."""

        def set_share(dask_worker):
            dask_worker.memory_manager.memory_pause_fraction = 1e-9 if paused else 0.8

        addresses = addresses or list(self.workers)
        self.client.run(set_share, workers=addresses)
        wanted = "paused" if paused else "running"
        wait_until(lambda: all(self._states()[address] == wanted for address in addresses))

    def _states(self):
        return self.client.run_on_scheduler(
            lambda dask_scheduler: {at: worker.status.name for at, worker in dask_scheduler.workers.items()}
        )

    def _start(self, words, environment):
        words = [sys.executable, "-m", "dask", *words, *LOOPBACK]
        environment = os.environ | (environment or {})
        self.processes.append(subprocess.Popen(words, cwd="/", env=environment, stderr=subprocess.DEVNULL))
        return self.processes[-1]

    def _kill_all(self):
        for process in self.processes:
            process.kill()
            process.wait()
