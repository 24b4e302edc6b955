"""Local resolution beside `relion_postprocess --locres`, and the weak direction of crowded views.

python -m scripts.benchmarks.validation local
python -m scripts.benchmarks.validation directions
"""

from __future__ import annotations

import argparse
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import mrcfile
import numpy as np

from aspire_ginv import read_particles
from aspire_ginv.images.frame import choose_frame
from aspire_ginv.images.masking import Background
from aspire_ginv.io.inputs.poses import pose_matrices, recorded_angles
from aspire_ginv.maps.directional import weakest_axis
from aspire_ginv.maps.halves import half_maps
from aspire_ginv.maps.sharpening import SharpMap, sharpen
from aspire_ginv.report.render import contour_level
from aspire_ginv.runtime.threads import thread_limit
from aspire_ginv.volumes.posed import Posed
from aspire_ginv.volumes.window import FullWindow
from aspire_ginv.workflows.validation import Validation, validate

from .measuring import describe_machine
from .motion import generator

_CROWDED_DEG = 40, 70, 0  # the generator's preferred view


def relion_local_resolution(first: Path, second: Path, folder: Path) -> np.ndarray:
    words = "relion_postprocess", "--locres", "--i", str(first), "--i2", str(second), "--o", "./theirs"
    subprocess.run(words, cwd=folder, check=True, capture_output=True)
    return mrcfile.read(folder / "theirs_locres.mrc")


def validated(folder: Path, size: int, **stack: object) -> tuple[SharpMap, Validation, float, float]:
    """The map of a stack made from atoms, its validation, its voxel, and the validation's CPU seconds."""
    generator("make_atomic_stack").make(folder, **stack)
    particles = read_particles(folder / "refined.star")
    frame, rows, angles_deg = (
        choose_frame(particles, size),
        np.arange(len(particles)),
        recorded_angles(particles),
    )
    assert angles_deg is not None
    poses, radius_px = pose_matrices(angles_deg).astype(np.float32), 0.4 * frame.size_px
    posed, start = Posed(particles, poses, np.zeros((len(rows), 2), np.float32)), time.process_time()
    halves = half_maps(FullWindow.of(frame, Background(radius_px)), posed, rows, rows % 2)
    sharp, made = sharpen(halves, frame.pixel, radius_px), time.process_time()
    checked = validate(sharp, poses, np.eye(3)[None], frame.pixel, frame.pixel)
    seconds = time.process_time() - made
    print(
        f"{sharp.resolution_px * frame.pixel:.2f} Å, "
        f"made in {made - start:.2f} CPU s, checked in {seconds:.2f}"
    )
    return sharp, checked, frame.pixel, seconds


def local(folder: Path, options: argparse.Namespace) -> None:
    """Our time includes the directional FSC, and RELION's a locally filtered map."""
    sharp, checked, voxel, seconds = validated(
        folder, options.size, change="bend", n=options.n, seed=options.seed
    )
    halves = [folder / f"half{k}.mrc" for k in (1, 2)]
    for path, half in zip(halves, sharp.halves):
        mrcfile.write(path, half, voxel_size=voxel)
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    theirs = relion_local_resolution(halves[0], halves[1], folder)
    their_seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    inside = (sharp.volume * sharp.mask > contour_level(sharp.volume * sharp.mask)) & (theirs > 0)
    ours, theirs = checked.local[inside], theirs[inside]
    print(
        f"Inside the molecule: correlation {np.corrcoef(ours, theirs)[0, 1]:.3f}, median ratio "
        f"{np.median(ours / theirs):.3f}. CPU time: {seconds / their_seconds:.4f} of {their_seconds:.0f} s"
    )


def directions(folder: Path, options: argparse.Namespace) -> None:
    crowded = pose_matrices(np.array([_CROWDED_DEG], float))[0, 2]
    for preferred in (True, False):
        stack = {"change": "still", "n": options.n, "seed": options.seed, "preferred": preferred}
        _, own, uneven = validated(folder, options.size, **stack)[1]
        print(
            f"{'Crowded' if preferred else 'Even'} views: "
            f"{own.resolution.min():.2f} to {own.resolution.max():.2f} Å, "
            f"{'a' if uneven else 'no'} warning; the weakest axis is "
            f"{np.degrees(np.arccos(abs(weakest_axis(own.mean_fsc) @ crowded))):.0f}° from the preferred view"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=["local", "directions"])
    parser.add_argument("--n", type=int, default=600, help="few, so that the map ends before its voxels do")
    parser.add_argument("--seed", type=int, default=21)
    parser.add_argument("--size", type=int, default=96)
    options = parser.parse_args()
    print(describe_machine())
    with tempfile.TemporaryDirectory() as name, thread_limit(1):
        (local if options.task == "local" else directions)(Path(name), options)


if __name__ == "__main__":
    main()
