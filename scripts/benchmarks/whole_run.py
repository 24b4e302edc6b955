"""`motion` from start to end on bending spikes, step by step, beside another release.

A step's serial seconds follow from Amdahl's law, given its seconds on the clock and on the CPUs.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

from aspire_ginv.runtime.threads import thread_count

from ..paper.reproduction import print_markdown
from .measuring import describe_machine, emptied
from .motion import generator


def timed_steps(table: Path, output: Path, release: Path | None) -> list[dict[str, Any]]:
    """A step ends where the terminal names the next."""
    variables = os.environ | ({"PYTHONPATH": str(release.absolute())} if release else {})
    words = sys.executable, "-m", "aspire_ginv", "motion", table.absolute(), "-o", emptied(output)
    process = psutil.Popen(words, cwd=output.parent, env=variables, stderr=subprocess.PIPE, text=True)
    marks = [("the fit", time.perf_counter(), 0.0, 0.0)]
    for line in process.stderr:
        if line.startswith("Making ") or " now has " in line:
            status = Path(f"/proc/{process.pid}/status").read_text()
            peak_gb = (
                int(status.partition("VmHWM:")[2].split()[0]) / 1e6 if "VmHWM:" in status else marks[-1][3]
            )
            marks.append(
                (
                    line.split(".")[0].removeprefix("Making "),
                    time.perf_counter(),
                    sum(process.cpu_times()[:4]),
                    peak_gb,
                )
            )
    if process.wait():
        raise subprocess.SubprocessError(f"motion failed on {table}")
    rows, threads = [], thread_count()
    for first, last in [*zip(marks, marks[1:]), (("all", *marks[0][1:]), marks[-1])]:
        seconds, cpu = last[1] - first[1], last[2] - first[2]
        serial = (threads * seconds - cpu) / max(1, threads - 1)
        rows.append(
            {
                "step": first[0],
                "seconds": seconds,
                "cores": cpu / seconds,
                "serial": serial,
                "GB so far": last[3],
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=20_000)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--release", type=Path, help="its checkout. Fill both versions' caches first.")
    parser.add_argument("--folder", type=Path, help="keeps the stack and its results")
    options = parser.parse_args()
    print(describe_machine())
    with tempfile.TemporaryDirectory() as name:
        stack = Path(options.folder or name).absolute() / f"bend-{options.n}-of-{options.size}"
        if not (stack / "truth.csv").exists():
            generator("make_atomic_stack").make(
                stack, n=options.n, size=options.size, pixel=256 / options.size
            )
        for label, release in (
            {"ours": None} | ({"release": options.release} if options.release else {})
        ).items():
            print(label, flush=True)
            print_markdown(pd.DataFrame(timed_steps(stack / "refined.star", stack / label, release)).round(2))


if __name__ == "__main__":
    main()
