"""What the benchmarks share: a stack to run on, and whole processes timed."""

from __future__ import annotations

import argparse
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import mrcfile
import numpy as np
import pandas as pd
import psutil
import starfile
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_info

from aspire_ginv.runtime.threads import spans, thread_count

from ..paper.reproduction import print_markdown

CENTRED = ["--group", "o2", "--max-shift", "0"]


class Cost(NamedTuple):
    seconds: float
    peak_gb: float  # resident, which counts shared libraries too and so bounds the private memory


def describe_machine() -> str:
    name = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        name = Path("/proc/cpuinfo").read_text().split("model name")[1].split(":")[1].splitlines()[0].strip()
    kernels = sorted(
        {str(pool.get("architecture")) for pool in threadpool_info() if pool["user_api"] == "blas"}
    )
    return f"{name}, {thread_count()} threads, BLAS kernel {', '.join(kernels)}"


def print_table(
    part: Callable[[argparse.Namespace], Iterable[dict[str, Any]]], options: argparse.Namespace
) -> None:
    """Each row as it comes, and then all. Without `options.folder`, the part gets a temporary one."""
    print(describe_machine())
    rows = []
    with tempfile.TemporaryDirectory() as name:
        options.folder = options.folder or Path(name)
        for row in part(options):
            rows.append({key: round(float(v), 4) if isinstance(v, float) else v for key, v in row.items()})
            print(rows[-1], flush=True)
    print_markdown(pd.DataFrame(rows).fillna(""))


def least_seconds(job: Callable[[], Any], repeats: int = 3) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def run_python(*words: object, folder: Path, variables: dict[str, str] | None = None) -> Cost:
    """Run a fresh interpreter, and follow its memory from outside."""
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # an installed package has its bytecode
    environment |= variables or {}
    start, peak = time.perf_counter(), 0
    with open(folder / "log.txt", "w") as log:
        process = psutil.Popen(
            [sys.executable, *map(str, words)], cwd=folder, env=environment, stdout=log, stderr=log
        )
        while process.poll() is None:
            with suppress(psutil.Error, OSError, IndexError):
                peak = max(peak, process.memory_info().rss)
                peak = max(
                    peak,
                    1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]),
                )
            time.sleep(0.02)
    if process.returncode:
        raise subprocess.SubprocessError((folder / "log.txt").read_text()[-2000:])
    return Cost(time.perf_counter() - start, peak / 1e9)


def emptied(output: Path) -> Path:
    """Delete a result folder, or an earlier result would pass for the next one."""
    shutil.rmtree(output, ignore_errors=True)
    return output


def run_embed(stack: Path, output: Path, *flags: object, variables: dict[str, str] | None = None) -> Cost:
    words = "-m", "aspire_ginv", "embed", stack.absolute(), "-o", emptied(output), *flags
    return run_python(*words, folder=output.parent, variables=variables)


def simulate_views(folder: Path, n: int, snr: float = 0.05, size: int = 64) -> Path:
    """Random Gaussian blobs seen from all sides: `particles.mrcs`, with `truth.star` beside it."""
    rng = np.random.default_rng(0)
    blobs = rng.normal(size=(400, 3)) * [0.19, 0.15, 0.12]
    blobs = blobs[np.linalg.norm(blobs, axis=1) < 0.38][:80]
    angles = np.column_stack(
        [rng.uniform(0, 360, n), np.degrees(np.arccos(rng.uniform(-1, 1, n))), rng.uniform(0, 360, n)]
    )
    axis = ((np.arange(size) - size // 2) / size).astype(np.float32)
    folder.mkdir(parents=True, exist_ok=True)
    with mrcfile.new_mmap(folder / "particles.mrcs", (n, size, size), 2, overwrite=True) as stack:
        for span in spans(n, 500):
            seen = (blobs @ Rotation.from_euler("ZYZ", angles[span], degrees=True).as_matrix()).astype(
                np.float32
            )
            x, y = (np.exp(-0.5 * ((axis - seen[:, :, i, None]) / 0.025) ** 2) for i in (0, 1))
            images = y.swapaxes(1, 2) @ x
            stack.data[span] = (
                images / images.std() + rng.standard_normal(images.shape, np.float32) / snr**0.5
            )
        stack.set_image_stack()
        stack.voxel_size = 320 / size
    poses = pd.DataFrame(angles, columns=["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"])
    starfile.write({"particles": poses}, folder / "truth.star")
    return folder / "particles.mrcs"
