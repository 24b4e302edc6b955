"""What a kill costs `embed --motion`, at ten moments, and whether the result stays the same.

A run is frozen again and again, and its folder is copied, which is all that a kill would leave. The same
command then goes on in ten of the copies, spread evenly over the run. The work repeated is its time to the
next checkpoint, less the frozen run's.
"""

from __future__ import annotations

import argparse
import math
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from aspire_ginv.io.outputs.folder import WORK_NAME

from .measuring import describe_machine, run_embed
from .states import stack

_MOMENTS = 10
_COMPARED = "z.npy", "embedding.csv", "states.csv", "mean.mrc"


def checkpoints(out: Path) -> set[str]:
    try:
        return {
            path.name for path in (out / WORK_NAME / "checkpoints").iterdir() if "partial" not in path.name
        }
    except FileNotFoundError:
        return set()


def watch(table: Path, out: Path, step: float = math.inf) -> list[float]:
    """Returns the seconds at which checkpoints came, and the end. Copies `out` to `out-k` after k steps."""
    words = [sys.executable, "-m", "aspire_ginv", "embed", table, "--motion", "-o", out]
    seen, times, copied, start = checkpoints(out), [], 1, time.perf_counter()
    process = subprocess.Popen(words, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        time.sleep(0.02)
        now, found = time.perf_counter() - start, checkpoints(out)
        if found - seen:
            seen |= found
            times.append(now)
        if now >= copied * step:
            process.send_signal(signal.SIGSTOP)
            time.sleep(0.05)
            if out.exists():
                shutil.copytree(out, f"{out}-{copied}")
            process.send_signal(signal.SIGCONT)
            copied, start = copied + 1, time.perf_counter() - now
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, words)
    return [*times, time.perf_counter() - start]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", type=Path, help="default: 10,000 particles of the swing")
    table = parser.parse_args().table
    print(describe_machine())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table = table or stack(argparse.Namespace(folder=folder, n=10_000), "swing", 21) / "refined.star"
        seconds = run_embed(table, folder / "whole", "--motion").seconds
        times = watch(table, folder / "out", step := seconds / (3 * _MOMENTS))
        for tenth in range(_MOMENTS):
            k = round((tenth + 0.5) / _MOMENTS * times[-1] / step)
            moment, out = k * step, folder / f"out-{k}"
            again = watch(table, out)[0] - (min(t for t in times if t > moment) - moment)
            same = all(
                (out / file).read_bytes() == (folder / "whole" / file).read_bytes() for file in _COMPARED
            )
            print(
                f"At {moment:.0f} s of {times[-1]:.0f}: repeats {again / times[-1]:.0%}, the same: {same}",
                flush=True,
            )


if __name__ == "__main__":
    main()
