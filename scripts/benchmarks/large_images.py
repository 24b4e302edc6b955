"""`embed --motion` on large images in many files, beside reading them once and beside another release.

python -m scripts.benchmarks.large_images --release PATH    # a checkout of that release

The files are dropped from the system's cache before each run, so this needs Linux. Each version compiles on
its first run, so the first stack is small.
"""

from __future__ import annotations

import argparse
import json
import os
import tempfile
import time
from pathlib import Path

import mrcfile
import numpy as np
import starfile
from scipy.signal import resample

from aspire_ginv.runtime.threads import spans

from .measuring import describe_machine, emptied, run_python
from .motion import generator

_PER_FILE = 100  # particles, as of one micrograph
_COUNTED = """
import sys, psutil
from aspire_ginv.cli.main import main
status = main()
print(psutil.Process().io_counters().read_chars)
sys.exit(status)
"""


def enlarge(small: Path, folder: Path, size: int, dtype: str, most: int | None = None) -> None:
    """The stack in `small` at a finer pixel, with noise out to the new Nyquist limit."""
    tables, images = starfile.read(small / "refined.star"), mrcfile.read(small / "particles.mrcs")
    tables["particles"], images = tables["particles"][:most].copy(), images[:most]
    matrix = resample(np.eye(images.shape[1]), size).astype(np.float32)
    pixel = float(tables["optics"]["rlnImagePixelSize"].iloc[0]) * images.shape[1] / size
    rng = np.random.default_rng(0)
    folder.mkdir(parents=True)
    for number, span in enumerate(spans(len(images), _PER_FILE)):
        large = matrix @ images[span] @ matrix.T
        large += (rng.random(large.shape, np.float32) - 0.5) * 3 * images[span].std()
        mrcfile.write(folder / f"{number}.mrcs", large.astype(dtype), voxel_size=pixel)
    names = [f"{i % _PER_FILE + 1}@{i // _PER_FILE}.mrcs" for i in range(len(images))]
    tables["particles"]["rlnImageName"] = names
    tables["optics"] = tables["optics"].assign(rlnImagePixelSize=pixel, rlnImageSize=size)
    starfile.write(tables, folder / "refined.star")


def drop_from_cache(paths: list[Path]) -> None:
    for path in paths:
        with open(path, "rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def reading_seconds(paths: list[Path]) -> float:
    drop_from_cache(paths)
    start, room = time.perf_counter(), bytearray(2**22)
    for path in paths:
        with open(path, "rb", buffering=0) as file:
            while file.readinto(room):
                pass
    return time.perf_counter() - start


def compare(folder: Path, release: Path | None) -> None:
    paths = sorted(folder.glob("*.mrcs"))
    size_bytes, once = sum(path.stat().st_size for path in paths), reading_seconds(paths)
    print(f"{folder.name}: {size_bytes / 1e9:.1f} GB in {len(paths)} files, read once in {once:.1f} s")
    for name, code in ({"out": None} | ({"release": release} if release else {})).items():
        emptied(folder / name)
        drop_from_cache(paths)
        words = "-c", _COUNTED, "embed", "refined.star", "--motion", "-o", name
        cost = run_python(
            *words, folder=folder, variables={"PYTHONPATH": str(code.absolute())} if code else None
        )
        passes = int((folder / "log.txt").read_text().split()[-1]) / size_bytes
        stages = json.loads((folder / name / "run.json").read_text())["seconds"]
        print(
            f"  {name}: {cost.seconds:.1f} s, {cost.seconds / once:.1f} times that, {cost.peak_gb:.2f} GB. "
            f"It read {passes:.2f} times their size. {stages}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--n", type=int, default=20_000)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--types", nargs="*", default=["float32", "float16"])
    parser.add_argument("--release", type=Path)
    parser.add_argument("--keep", type=Path, help="keep the stacks here, or use those there")
    options = parser.parse_args()
    print(describe_machine())
    with tempfile.TemporaryDirectory() as name:
        top = Path(options.keep or name)
        if not (top / "small").exists():
            generator("make_moving_stack").make(top / "small", "swing", options.n, seed=21, cut=21)
            enlarge(top / "small", top / "first", options.size, "float32", 10 * _PER_FILE)
            compare(top / "first", options.release)
        for dtype in options.types:
            if not (top / dtype).exists():
                enlarge(top / "small", top / dtype, options.size, dtype)
            compare(top / dtype, options.release)


if __name__ == "__main__":
    main()
