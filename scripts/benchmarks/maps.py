"""`maps` beside RELION: its accuracy, what it claims of noise and of twins, and its time and memory.

python -m scripts.benchmarks.maps accuracy factor
python -m scripts.benchmarks.maps accuracy swing --where "position_1 > 0.8"
python -m scripts.benchmarks.maps beside DIR    # any result of embed --motion
python -m scripts.benchmarks.maps nulls
python -m scripts.benchmarks.maps speed --size 256
python -m scripts.benchmarks.maps insertion
"""

from __future__ import annotations

import argparse
import json
import re
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import mrcfile
import numpy as np
import pandas as pd
import starfile
from scipy.ndimage import distance_transform_edt, gaussian_filter

from aspire_ginv import make_maps
from aspire_ginv.images.frame import Frame
from aspire_ginv.images.masking import Background
from aspire_ginv.runtime.threads import thread_limit
from aspire_ginv.volumes.posed import chunk_bytes
from aspire_ginv.volumes.reconstruction import Backprojector
from aspire_ginv.volumes.rotations import random_rotations
from aspire_ginv.volumes.sections import Sections
from aspire_ginv.volumes.window import FullWindow

from .measuring import describe_machine, least_seconds, run_embed, run_python, simulate_views
from .motion import generator
from .motion_scores import resolution_angstrom, shell_correlations

_CELL_BYTES = 2 * 8 * 16  # for a point: eight cells are read and written


def relion(folder: Path, *words: object) -> float:
    """Returns the seconds that it took."""
    start = time.perf_counter()
    subprocess.run([str(word) for word in words], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def postprocessed(first: Path, second: Path, mask: Path) -> float:
    """The resolution in Å by `relion_postprocess`."""
    relion(mask.parent, "relion_postprocess", "--i", first, "--i2", second, "--mask", mask, "--o", "./post")
    return float(re.findall(r"_rlnFinalResolution\s+(\S+)", (mask.parent / "post.star").read_text())[0])


def our_maps(result: Path, output: Path, where: str | None) -> list[dict]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        made = make_maps(result, output, where=where, overwrite=True)
    for warning in caught:
        print(f"  Warning: {warning.message}")
    return made


def accuracy(folder: Path, scratch: Path, options: argparse.Namespace) -> None:
    """Each map against the mean of its particles' true maps, inside a soft mask drawn round that."""
    moving, motion = generator("make_moving_stack"), options.case
    if not (folder / "refined.star").exists():
        moving.make(
            folder, motion, options.n, 0.04, pose_error=1, cut=options.seed, seed=options.seed, fine=True
        )
    if not (folder / "out/run.json").exists():
        run_embed(folder / "refined.star", folder / "out", "--motion")
    molecule, states = moving.Molecule(options.seed, True), pd.read_csv(folder / "truth.csv")["state_1"]
    for made in our_maps(folder / "out", scratch / "maps", options.where):
        stem = scratch / "maps" / made["name"]
        names = starfile.read(f"{stem}.star")["particles"]["rlnImageName"]
        shares = states[[int(name.split("@")[0]) - 1 for name in names]].value_counts(normalize=True)
        truth = sum(share * molecule.volume(motion, state) for state, share in shares.items())
        blurred = gaussian_filter(truth, 2)
        apart = distance_transform_edt(blurred < 0.1 * blurred.max())
        mask = np.cos(np.pi / 2 * np.clip((apart - 2) / 6, 0, 1)) ** 2
        relion(folder, "relion_reconstruct", "--i", f"{stem}.star", "--ctf", "--o", scratch / "theirs.mrc")
        halves = [Path(f"{stem}_half{k}.mrc") for k in (1, 2)]
        ours, theirs = sum(map(mrcfile.read, halves)), mrcfile.read(scratch / "theirs.mrc")
        areas = [
            shell_correlations(volume * mask, truth * mask)[1:].mean() / 2
            for volume in (ours, theirs, mrcfile.read(f"{stem}.mrc"))
        ]
        print(
            f"{made['name']} of {made['particles']}: FSC area {areas[0]:.4f}, RELION's {areas[1]:.4f}, "
            f"and {areas[2]:.4f} once filtered. Claimed {made['resolution_angstrom']:.2f} Å, true "
            f"{resolution_angstrom(ours * mask, truth * mask, molecule.pixel):.2f} Å, by relion_postprocess "
            f"{postprocessed(*halves, Path(f'{stem}_mask.mrc')):.2f} Å"
        )


def beside(result: Path, scratch: Path, options: argparse.Namespace) -> None:
    """RELION's own halves from the same particles and poses, under our mask. Run it where RELION would."""
    for made in our_maps(result, scratch / "maps", options.where):
        stem, halves = scratch / "maps" / made["name"], [scratch / f"theirs_half{k}.mrc" for k in (1, 2)]
        for k, half in enumerate(halves, 1):
            flags = "--ctf", "--sym", made["symmetry"], "--subset", k, "--o", half
            relion(Path.cwd(), "relion_reconstruct", "--i", f"{stem}.star", *flags)
        print(made, f"RELION: {postprocessed(*halves, Path(f'{stem}_mask.mrc')):.2f} Å")


def blob_stack(folder: Path, n: int, size: int, snr: float) -> Path:
    """`simulate_views` with a table. That names a CTF, which the images lack, to cost the usual time."""
    simulate_views(folder, n, snr, size)
    rng, rows = np.random.default_rng(1), starfile.read(folder / "truth.star")
    rows["rlnImageName"] = [f"{i + 1}@particles.mrcs" for i in range(n)]
    rows["rlnDefocusU"] = rows["rlnDefocusV"] = rng.uniform(1e4, 3e4, n)
    rows = rows.assign(rlnDefocusAngle=0.0, rlnOpticsGroup=1, rlnRandomSubset=rng.integers(1, 3, n))
    optics = {"rlnOpticsGroup": 1, "rlnOpticsGroupName": "a", "rlnVoltage": 300.0, "rlnImageSize": size}
    optics |= {"rlnSphericalAberration": 2.7, "rlnAmplitudeContrast": 0.1, "rlnImageDimensionality": 2}
    optics |= {"rlnImagePixelSize": 320 / size}
    starfile.write({"optics": pd.DataFrame([optics]), "particles": rows}, folder / "refined.star")
    return folder / "refined.star"


def nulls(folder: Path, options: argparse.Namespace) -> None:
    """Pure noise, all of it and as chosen by the embedding. Then a faint molecule, once and entered twice."""

    def show(name: str, star: Path, wheres: list[str | None]) -> None:
        run_embed(star, result := folder / f"{name}-out", "--motion")
        for where in wheres:
            print(name, where, our_maps(result, folder / f"{name}-maps", where), flush=True)

    show("noise", blob_stack(folder / "noise", options.n, 64, 1e-12), [None, "phi_1 > 0", "phi_2 > 0"])
    show("once", star := blob_stack(folder / "faint", options.n, 64, 0.02), [None])
    tables, images = starfile.read(star), mrcfile.read(star.with_name("particles.mrcs"))
    rows = tables["particles"]
    mrcfile.write(star.with_name("again.mrcs"), images, overwrite=True, voxel_size=5)
    for name, stack in (("twice", "particles"), ("copied", "again")):
        again = rows.assign(rlnImageName=rows["rlnImageName"].str.replace("particles", stack))
        again["rlnRandomSubset"] = 3 - again["rlnRandomSubset"]
        starfile.write(tables | {"particles": pd.concat([rows, again])}, star.with_name(f"{name}.star"))
        show(name, star.with_name(f"{name}.star"), [None])


def speed(folder: Path, scratch: Path, options: argparse.Namespace) -> None:
    """Whole processes. `relion_reconstruct` has one thread, and is fastest with `--skip_gridding`."""
    if not (folder / "out/run.json").exists():
        run_embed(blob_stack(folder, options.n, options.size, 0.05), folder / "out", "--motion", "--size", 24)
    first = "maps", "out", "-o", scratch / "first", "--where", "index < 200", "--size", 16
    run_python("-m", "aspire_ginv", *first, folder=folder)  # which compiles
    seconds = {}
    for threads in options.threads:
        words = "maps", "out", "-o", scratch / str(threads), "--where", "index >= 0", "--threads", threads
        cost = run_python("-m", "aspire_ginv", *words, folder=folder)
        seconds[threads], star = cost.seconds, scratch / f"{threads}/selection.star"
        count = json.loads(star.with_name("maps.json").read_text())["maps"][0]["particles"]
        print(f"maps of {count}, {threads} threads: {cost.seconds:.1f} s, {cost.peak_gb:.2f} GB", flush=True)
    for frames in options.frames:
        words = "movie", "out", "-o", scratch / f"{frames}.mrc", "--size", options.size, "--frames", frames
        cost = run_python("-m", "aspire_ginv", *words, "--along", "phi_1", folder=folder)
        print(f"movie of {frames} frames: {cost.seconds:.1f} s, {cost.peak_gb:.2f} GB", flush=True)
    for peer in options.peers:
        flags = ["--skip_gridding"] if peer == "ungridded" else []
        theirs = relion(folder, "relion_reconstruct", "--i", star, "--ctf", "--o", scratch / "a.mrc", *flags)
        ratios = {threads: round(ours / theirs, 2) for threads, ours in seconds.items()}
        print(f"relion_reconstruct, {peer}: {theirs:.1f} s. Ours over theirs, by threads: {ratios}")


def insertion() -> None:
    """One thread. A band's cells stay in the cache, so the share of the bandwidth can pass 100%."""
    rng, long, copied = np.random.default_rng(0), np.ones(2**26, np.float32), np.ones(2**26, np.float32)
    bandwidth = 2 * long.nbytes / least_seconds(lambda: np.copyto(copied, long))
    print(f"Copying: {bandwidth / 1e9:.0f} GB/s")
    for size in (64, 128, 256):
        reader = FullWindow.of(Frame(size, 1, 1), Background(size / 2))
        shape = (chunk_bytes(size) // 12 // reader.points.shape[1], reader.points.shape[1])
        poses = random_rotations(rng, shape[0]).astype(np.float32)
        sections = Sections(np.ones(shape, np.complex64), np.ones(shape, np.float32), poses)
        sums = Backprojector(reader.lattice, reader.points)
        seconds = least_seconds(lambda sums=sums, sections=sections: sums.backproject(sections)) / np.prod(
            shape
        )
        print(f"{size} px: {1e9 * seconds:.1f} ns a point, {_CELL_BYTES / seconds / bandwidth:.0%} of that")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=["accuracy", "beside", "nulls", "speed", "insertion"])
    parser.add_argument("case", nargs="?", default="factor")
    parser.add_argument(
        "--stack", type=Path, help="keep the stack and its embedding here, or use those there"
    )
    parser.add_argument("--keep", type=Path, help="keep the maps here")
    parser.add_argument("--where")
    parser.add_argument("--n", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=21)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--threads", type=int, nargs="*", default=[1, 2])
    parser.add_argument("--frames", type=int, nargs="*", default=[])
    parser.add_argument("--peers", nargs="*", default=["gridded", "ungridded"])
    options = parser.parse_args()
    print(describe_machine())
    with tempfile.TemporaryDirectory() as name:
        scratch, folder = (Path(place or name).absolute() for place in (options.keep, options.stack))
        if options.task == "insertion":
            with thread_limit(1):
                insertion()
        elif options.task == "nulls":
            nulls(folder, options)
        elif options.task == "beside":
            beside(Path(options.case), scratch, options)
        else:
            (accuracy if options.task == "accuracy" else speed)(folder, scratch, options)


if __name__ == "__main__":
    main()
