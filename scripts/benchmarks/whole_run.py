"""`motion` from start to end on bending spikes, step by step, beside another release.

    steps    each step's time. Its serial seconds follow from Amdahl's law, given the clock's and the CPUs'.
    float16  the same, on several such stacks together, in half precision
    thermal  the CPU time of `embed --motion` with ten motions, beside one
    demo     the time of `aspire-ginv demo`

Fill the cache of each version first.
"""

from __future__ import annotations

import argparse
import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import mrcfile
import pandas as pd
import psutil
import starfile

from aspire_ginv.runtime.threads import spans, thread_count

from .measuring import emptied, print_table, run_embed, run_python
from .motion import generator

Rows = Iterator[dict[str, Any]]
_PIECE = 20_000  # particles that are simulated at a time


class _Mark(NamedTuple):
    """What a process has used by the start of a step."""

    step: str
    clock: float
    cpu: float = 0
    read_gb: float = 0
    peak_gb: float = 0


def _marks(table: Path, output: Path, release: Path | None) -> list[_Mark]:
    """A step ends where the terminal names the next."""
    variables = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    variables |= {"PYTHONPATH": str(release.absolute())} if release else {}
    words = sys.executable, "-m", "aspire_ginv", "motion", table, "-o", emptied(output)
    process = psutil.Popen(words, cwd=output.parent, env=variables, stderr=subprocess.PIPE, text=True)
    marks, said = [_Mark("the fit", time.perf_counter())], []
    for line in process.stderr:
        said.append(line)
        if line.startswith("Making ") or " now has " in line:
            status = Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2]
            peak_gb = (
                int(status.split()[0]) * 1024 / 1e9 if status else marks[-1].peak_gb
            )  # it may have ended
            used = sum(process.cpu_times()[:4]), process.io_counters().read_chars / 1e9, peak_gb
            marks.append(_Mark(line.split(".")[0].removeprefix("Making "), time.perf_counter(), *used))
    if process.wait():
        raise subprocess.SubprocessError("".join(said)[-2000:])
    return marks


def _timed_steps(stack: Path, release: Path | None = None) -> Rows:
    version, threads = "release" if release else "ours", thread_count()
    for path in stack.glob("*.mrcs"):  # into the system's cache, or the first version would pay for the disk
        with open(path, "rb") as file, open(os.devnull, "wb") as nowhere:
            shutil.copyfileobj(file, nowhere)
    marks = _marks(stack / "refined.star", stack / version, release)
    stack_gb = sum(path.stat().st_size for path in stack.glob("*.mrcs")) / 1e9
    for first, last in [*zip(marks, marks[1:]), (marks[0]._replace(step="all"), marks[-1])]:
        seconds, cpu = last.clock - first.clock, last.cpu - first.cpu
        yield {
            "version": version,
            "step": first.step,
            "seconds": seconds,
            "cores": cpu / seconds,
            "serial": (threads * seconds - cpu) / max(1, threads - 1),
            "read, in stacks": (last.read_gb - first.read_gb) / stack_gb,
            "GB so far": last.peak_gb,
        }


def _spikes(folder: Path, change: str, n: int, size: int, seed: int = 0) -> Path:
    stack = folder.absolute() / (f"{change}-{n}-of-{size}" + f"-{seed}" * bool(seed))
    if not (stack / "model.cif").exists():
        generator("make_atomic_stack").make(stack, change=change, n=n, size=size, pixel=256 / size, seed=seed)
    return stack


def _halved(stack: Path, size: int, seed: int) -> dict[str, pd.DataFrame]:
    """Add a file of particles in float16 to this folder, and return their tables."""
    images, table = stack / f"{seed}.mrcs", stack / f"{seed}.star"
    if not table.exists():
        piece = _spikes(stack, "bend", _PIECE, size, seed)
        with (
            mrcfile.mmap(piece / "particles.mrcs") as source,
            mrcfile.new_mmap(images, source.data.shape, 12, overwrite=True) as target,
        ):
            target.set_image_stack()
            target.voxel_size = source.voxel_size
            for span in spans(_PIECE, 500):
                target.data[span] = source.data[span]
        text = (piece / "refined.star").read_text().replace("particles.mrcs", images.name)
        table.write_text(text.replace("micrographs/", f"micrographs/{seed}"))
        shutil.rmtree(piece)
    return starfile.read(table)


def steps(options: argparse.Namespace) -> Rows:
    stack = _spikes(options.folder, "bend", options.n or _PIECE, options.size or 256)
    yield from _timed_steps(stack)
    if options.release:
        yield from _timed_steps(stack, options.release)


def float16(options: argparse.Namespace) -> Rows:
    size, count = options.size or 256, -(-(options.n or 100_000) // _PIECE)
    stack = options.folder.absolute() / f"float16-{count * _PIECE}-of-{size}"
    pieces = [_halved(stack, size, seed) for seed in range(1, count + 1)]
    particles = pd.concat([piece["particles"] for piece in pieces])
    starfile.write({"optics": pieces[0]["optics"], "particles": particles}, stack / "refined.star")
    yield from _timed_steps(stack)


def thermal(options: argparse.Namespace) -> Rows:
    """In turns, since the machine's speed drifts."""
    stacks = [
        _spikes(options.folder, kind, options.n or _PIECE, options.size or 128)
        for kind in ("bend", "thermal")
    ]
    for stack in stacks * 3:
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        seconds = run_embed(stack / "refined.star", stack / "fit", "--motion").seconds
        cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        yield {"stack": stack.name, "seconds": seconds, "CPU seconds": cpu}


def demo(options: argparse.Namespace) -> Rows:
    output = emptied(options.folder.absolute() / "demo")
    yield run_python("-m", "aspire_ginv", "demo", "-o", output, folder=options.folder)._asdict()


def main() -> None:
    parts = {part.__name__: part for part in (steps, float16, thermal, demo)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--n", type=int)
    parser.add_argument("--size", type=int)
    parser.add_argument("--release", type=Path, help="its checkout")
    parser.add_argument("--folder", type=Path, help="keeps the stacks and their results")
    options = parser.parse_args()
    print_table(parts[options.part], options)


if __name__ == "__main__":
    main()
