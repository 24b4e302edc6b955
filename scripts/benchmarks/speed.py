"""Whole processes side by side, start-up included: ours, ASPIRE's `RIRClass2D`, and an older version."""

from __future__ import annotations

import argparse
import io
import json
import subprocess
import tarfile
import tempfile
from pathlib import Path

import mrcfile
import numpy as np

from aspire_ginv import read_particles
from aspire_ginv.images.frame import choose_frame, read_spectra, to_images

from .accuracy import known_directions
from .measuring import CENTRED, Cost, describe_machine, run_embed, run_python, simulate_views
from .scoring import view_score

_REPEATS = 3
_BYTECODE = "import aspire_ginv, compileall; compileall.compile_dir(aspire_ginv.__path__[0], quiet=1)"

PEER = """
import sys, mrcfile, numpy as np
from aspire.classification import RIRClass2D
from aspire.source import ArrayImageSource
source = ArrayImageSource(mrcfile.read(sys.argv[1]).astype(np.float32, copy=False), pixel_size=1)
np.save("classes.npy", RIRClass2D(source, n_nbor=31).classify()[0])
"""


def against_peer(stack: Path, folder: Path, centred: bool) -> None:
    """With mirror images, which `RIRClass2D` matches too. Ours is the median of runs on both sides of its."""
    flags, name = (
        (CENTRED, "centred, --max-shift 0") if centred else (CENTRED[:2], "CTF and offsets, defaults")
    )
    runs = [run_embed(stack, folder / "out", *flags) for _ in range(_REPEATS)]
    peer = run_python("-c", PEER, _ready_for_peer(stack, folder), folder=folder)
    runs += [run_embed(stack, folder / "out", *flags) for _ in range(_REPEATS + 1)]
    ours = sorted(runs)[_REPEATS]
    print(
        f"{name}: {_describe(ours)}, RIRClass2D {_describe(peer)}: "
        f"{peer.seconds / ours.seconds:.1f}x (target 11)"
    )
    if (directions := known_directions(stack)) is not None:
        found = np.load(folder / "out/neighbors.npz")["indices"], np.load(folder / "classes.npy")[:, 1:]
        print(
            "  view score {:.3f}, RIRClass2D {:.3f}".format(*(view_score(rows, directions) for rows in found))
        )
    _print_stages(stack, folder, *flags)


def against_older(stack: Path, folder: Path, older: str) -> None:
    """A first run of each version, with an empty cache, and then later runs in turns."""
    versions = {
        "older": {
            "PYTHONPATH": str(_unpacked(older, folder)),
            "ASPIRE_GINV_CACHE": str(folder / "older-cache"),
        },
        "ours": {"ASPIRE_GINV_CACHE": str(folder / "our-cache")},
    }
    for variables in versions.values():  # an installed package has its bytecode
        run_python("-c", _BYTECODE, folder=folder, variables=variables)
    first, *later = (
        [run_embed(stack, folder / "out", variables=variables).seconds for variables in versions.values()]
        for _ in range(_REPEATS + 1)
    )
    theirs, ours = warm = np.min(later, axis=0)
    print(f"{stack}: {ours:.1f} s, {older} {theirs:.1f} s: {theirs / ours:.1f}x")
    _print_stages(stack, folder)
    theirs, ours = first - warm
    print(f"a first run's extra time: {ours:.1f} s, {older} {theirs:.1f} s: {ours / theirs:.2f} (target 0.5)")


def _ready_for_peer(stack: Path, folder: Path) -> Path:
    """The images with their phases flipped, so that the peer's time is of classifying alone."""
    particles = read_particles(stack)
    if particles.ctf is None and stack.suffix == ".mrcs":
        return stack.absolute()
    frame = choose_frame(particles, int(particles.box_px.min()))
    mrcfile.write(
        folder / "flipped.mrcs", to_images(read_spectra(particles, np.arange(len(particles)), frame))
    )
    return folder / "flipped.mrcs"


def _unpacked(version: str, folder: Path) -> Path:
    """The folder that holds the package, given as such or as a git revision."""
    if Path(version, "aspire_ginv").is_dir():
        return Path(version).absolute()
    archive = subprocess.run(["git", "archive", version, "aspire_ginv"], check=True, stdout=subprocess.PIPE)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "older", filter="data")
    return folder / "older"


def _describe(cost: Cost) -> str:
    return f"{cost.seconds:.1f} s and {cost.peak_gb:.2f} GB"


def _print_stages(stack: Path, folder: Path, *flags: object) -> None:
    total = run_embed(stack, folder / "out", *flags).seconds
    seconds = json.loads((folder / "out/run.json").read_text())["seconds"]
    seconds["start-up and writing"] = total - sum(seconds.values())
    print(
        "  seconds: " + ", ".join(f"{name} {value:.2f}" for name, value in seconds.items() if value >= 0.005)
    )


def _from_shared(options: argparse.Namespace, folder: Path) -> None:
    """Fill in the stacks that were not given: ribosomes that RELION projects, and the real apoferritin."""
    shared, n = options.shared.absolute(), options.n
    if options.stack is None:
        run_python(shared / "make_relion_stack.py", "centred", "--n", n, folder=folder)
        options.stack = folder / "centred/particles.mrcs"
    if options.shifted is None:
        run_python(shared / "make_moving_stack.py", "shifted", "--motion", "still", "--n", n, folder=folder)
        options.shifted = folder / "shifted/particles.star"
    options.real = options.real or shared / "data/apoferritin/particles.star"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "stack", nargs="?", type=Path, help="centred particles in one .mrcs; default: simulated"
    )
    parser.add_argument("--shifted", type=Path, help="a STAR file of particles with a CTF and offsets")
    parser.add_argument("--real", type=Path, help="the particles to run --older on; default: the stack")
    parser.add_argument("--shared", type=Path, help="the reference data's folder, which gives all three")
    parser.add_argument("--older", help="a version to compare with: a git revision, or a checkout's folder")
    parser.add_argument("--n", type=int, default=10_000, help="images to simulate where no stack is given")
    options = parser.parse_args()
    print(describe_machine())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if options.shared:
            _from_shared(options, folder)
        stack = options.stack or simulate_views(folder, options.n)
        if options.shifted:
            against_peer(options.shifted, folder, centred=False)
        against_peer(stack, folder, centred=True)
        if options.older:
            against_older(options.real or stack, folder, options.older)


if __name__ == "__main__":
    main()
