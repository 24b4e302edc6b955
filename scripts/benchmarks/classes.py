"""Our class averages beside those of RELION's Class2D, on one STAR file: the time of each, and a picture.

To finish in minutes, RELION gets images of --relion-size and a coarse search, which both favour its time.
It is given the diameter that `embed` found. The table must have one optics group.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path

import mrcfile
import numpy as np
import starfile
from PIL import Image, ImageDraw, ImageFont

from aspire_ginv import read_particles
from aspire_ginv.images.cropping import resample
from aspire_ginv.report.pixels import grey_levels
from aspire_ginv.runtime.threads import thread_count

from .measuring import describe_machine, run_embed, run_python

APOFERRITIN = Path("../shared/data/apoferritin/particles.star")
CLASS_2D = (
    "relion_refine --i small.star --o ./relion --ctf --tau2_fudge 2 --flatten_solvent --zero_mask "
    "--oversampling 0 --psi_step 10 --offset_range 2 --offset_step 1 --pad 2 --pool 30 --preread_images "
    "--dont_combine_weights_via_disc --random_seed 1 --maxsig 20 --norm --scale"
)
TILE_PX, PER_ROW, TEXT_PX = 144, 6, 30


def shrink_for_relion(source: Path, folder: Path, size_px: int, diameter_angstrom: float) -> None:
    """Write small.star, whose images have a background of mean 0 and variance 1, as RELION needs."""
    particles, tables = read_particles(source), starfile.read(source)
    images = resample(particles.read(np.arange(len(particles))), size_px)
    pixel = float(particles.pixel_angstrom[0] * particles.box_px[0] / size_px)
    outside = images[
        :, np.hypot(*(np.indices((size_px, size_px)) - size_px // 2)) > diameter_angstrom / pixel / 2
    ]
    images = (images - outside.mean(axis=1)[:, None, None]) / outside.std(axis=1)[:, None, None]
    mrcfile.write(folder / "small.mrcs", images, overwrite=True, voxel_size=pixel)
    tables["optics"] = tables["optics"].assign(rlnImagePixelSize=pixel, rlnImageSize=size_px)
    tables["particles"]["rlnImageName"] = [f"{i + 1}@small.mrcs" for i in range(len(images))]
    starfile.write(tables, folder / "small.star")


def run_class_2d(folder: Path, count: int, iterations: int, diameter_angstrom: float) -> float:
    flags = f"--K {count} --iter {iterations} --particle_diameter {diameter_angstrom} --j {thread_count()}"
    start = time.perf_counter()
    subprocess.run(f"{CLASS_2D} {flags}".split(), cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def draw_classes(title: str, stack: Path, table: Path) -> np.ndarray:
    """The classes that have particles, largest first, each with their number."""
    averages = mrcfile.read(stack)
    sizes = np.bincount(starfile.read(table)["particles"]["rlnClassNumber"] - 1)
    order = [number for number in np.argsort(-sizes, kind="stable") if sizes[number]]
    picture = Image.new("L", (PER_ROW * TILE_PX, TEXT_PX + -(-len(order) // PER_ROW) * TILE_PX), 255)
    pen, font = ImageDraw.Draw(picture), ImageFont.load_default(15)
    pen.text((0, 8), f"{title}: {len(order)} of {len(averages)} classes have particles", 0, font)
    for place, number in enumerate(order):
        x, y = place % PER_ROW * TILE_PX, TEXT_PX + place // PER_ROW * TILE_PX
        tile = Image.fromarray(grey_levels(averages[[number]])[0])
        picture.paste(tile.resize((TILE_PX - 2,) * 2, Image.Resampling.BICUBIC), (x, y))
        pen.text((x + 4, y + 2), f"{sizes[number]:,}", 255, font)
    return np.asarray(picture)


def compare(source: Path, folder: Path, picture: Path, count: int, iterations: int, size_px: int) -> None:
    embedding = run_embed(source, folder / "out")
    words = ("-m", "aspire_ginv", "classes", "out", "-o", "ours.mrcs", "--n", count, "--overwrite")
    averaging = run_python(*words, folder=folder)
    diameter = json.loads((folder / "out/run.json").read_text())["settings"]["diameter"]
    shrink_for_relion(source, folder, size_px, diameter)
    seconds = run_class_2d(folder, count, iterations, diameter)
    print(describe_machine())
    print(f"embed: {embedding.seconds:.1f} s, {embedding.peak_gb:.2f} GB")
    print(f"classes: {averaging.seconds:.1f} s, {averaging.peak_gb:.2f} GB")
    print(f"RELION's Class2D, {iterations} iterations at {size_px} px: {seconds:.1f} s")
    last = f"relion_it{iterations:03d}"
    ours = draw_classes("aspire-ginv classes", folder / "ours.mrcs", folder / "ours.star")
    theirs = draw_classes("RELION's Class2D", folder / f"{last}_classes.mrcs", folder / f"{last}_data.star")
    Image.fromarray(np.vstack([ours, theirs])).save(picture, optimize=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("particles", type=Path, nargs="?", default=APOFERRITIN)
    parser.add_argument("-o", "--picture", type=Path, default=Path("docs/figures/classes.png"))
    parser.add_argument("--n", type=int, default=12, help="classes")
    parser.add_argument("--iterations", type=int, default=10, help="of RELION")
    parser.add_argument("--relion-size", type=int, default=48, metavar="PX")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="work in this folder, and leave the files")
    given = parser.parse_args(argv)
    with tempfile.TemporaryDirectory() as scratch:
        (folder := (given.keep or Path(scratch)).absolute()).mkdir(parents=True, exist_ok=True)
        compare(given.particles, folder, given.picture, given.n, given.iterations, given.relion_size)


if __name__ == "__main__":
    main()
