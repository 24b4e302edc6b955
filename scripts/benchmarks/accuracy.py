"""Scores with default settings, on Glucagon stacks simulated from fresh seeds and on any given stacks."""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from aspire_ginv import EmbeddingWarning, InvariantEmbedding, read_particles, simulate_images
from aspire_ginv.io.inputs.stack import ArrayStack

from .scoring import area_under_curve, glucagon_score, true_directions, view_score

KERNELS = ("min", "integral", "bispectrum", "euclidean")

RECIPE_CASES: dict[str, dict[str, Any]] = {
    "SNR 0.1": {"snr": 0.1},
    "SNR 0.03": {"snr": 0.03},
    "SNR 0.01": {"snr": 0.01},
    "SNR 0.03, on tilted ice": {"snr": 0.03, "tilt": 0.5},
    "SNR 0.03, recentred": {"snr": 0.03, "recentre": True},
    "clean, up to 3 px off centre": {"max_shift": 3},
    "SNR 1.26, up to 3 px off centre": {"snr": 1.26, "max_shift": 3},
    "SNR 0.1, up to 3 px off centre": {"snr": 0.1, "max_shift": 3},
    "SNR 0.1, 5% junk": {"snr": 0.1, "junk": 0.05},
    "SNR 0.1, contrast 0.6 to 1.4": {"snr": 0.1, "contrast": (0.6, 1.4)},
    "SNR 0.1, CTF": {"snr": 0.1, "ctf": True},
    "SNR 0.1, hinge at residue 10": {"snr": 0.1, "residue": 10},
    "SNR 0.1, seen along (0, 1, 2)": {"snr": 0.1, "view": (0, 1, 2)},
    "SNR 0.2, 45 px": {"snr": 0.2, "size": 45},
    "SNR 0.025, 128 px": {"snr": 0.025, "size": 128},
}

# A script of the reference data's folder, and its arguments.
SHARED_CASES = {
    "ribosome, no CTF": "make_relion_stack.py --n 3000",
    "ribosome, CTF": "make_relion_stack.py --n 3000 --ctf",
    "ribosome, CTF, up to 3 px off centre": "make_relion_stack.py --n 3000 --ctf --shift 3",
    "ribosome, CTF, off centre, 4 neighbours": "make_moving_stack.py --n 3000 --motion still --neighbours 4",
    "apoferritin with a guest at SNR 0.01": "add_guest.py --flat --snr 0.01",
    "apoferritin with a guest at SNR 0.004": "add_guest.py --flat --snr 0.004",
}


def under_ice(images: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Smooth blobs on 15% of the images, 1 to 3 times as strong as all else; and `(n,)` which those are."""
    icy, blur_px = rng.random(len(images)) < 0.15, images.shape[1] / 16
    blobs = gaussian_filter(rng.standard_normal(images[icy].shape), (0, blur_px, blur_px))
    covered = np.array(images)
    covered[icy] += blobs * rng.uniform(1, 3, (icy.sum(), 1, 1)) * images.std() / blobs.std()
    return covered, icy


def on_tilted_ice(images: np.ndarray, tilt: float) -> np.ndarray:
    """Add random planes, whose deviation at the side of the box is `tilt` times that of the images."""
    axis = np.linspace(-1, 1, images.shape[1], endpoint=False)
    along_x, along_y = tilt * images.std() * np.random.default_rng(2).standard_normal((2, len(images), 1, 1))
    return (images + along_x * axis + along_y * axis[:, None]).astype(np.float32)


def crowding_score(coordinates: np.ndarray, crowding: np.ndarray) -> float:
    """The largest |Spearman| of the first three coordinates against the count of neighbours."""
    return max(glucagon_score(coordinates[:, [axis]], crowding) for axis in range(3))


def truth_column(stack: Path, name: str) -> np.ndarray | None:
    """From a `truth.csv` or `crowding.csv` beside the stack, if either has it."""
    for path in map(stack.with_name, ("truth.csv", "crowding.csv")):
        if path.exists() and name in (table := pd.read_csv(path)):
            return table[name].to_numpy(float)
    return None


def known_directions(stack: Path) -> np.ndarray | None:
    """`true_directions`, or those in a `truth.csv`."""
    rot, tilt = (truth_column(stack, name) for name in ("rlnAngleRot", "rlnAngleTilt"))
    if rot is None or tilt is None:
        return true_directions(stack)
    around = np.sin(np.radians(tilt)) * np.exp(1j * np.radians(rot))
    return np.column_stack([around.real, around.imag, np.cos(np.radians(tilt))])


def score_simulation(simulation: Any, tilt: float, **settings: Any) -> dict[str, float]:
    images = on_tilted_ice(simulation.images, tilt) if tilt else simulation.images
    stack = ArrayStack(images, pixel_angstrom=simulation.pixel_angstrom, ctf=simulation.ctf)
    fitted = InvariantEmbedding(**settings).fit(stack)
    scores = {"Glucagon": glucagon_score(fitted.embedding_, simulation.torsion_deg)}
    if simulation.is_junk.any():
        scores["junk AUC"] = area_under_curve(fitted.outlier_score_, simulation.is_junk)
    return scores


def score_stack(stack: Path) -> dict[str, float]:
    """The view score, or else the guest's and the crowding score, by what truth lies beside the stack."""
    if (directions := known_directions(stack)) is not None:
        fitted = InvariantEmbedding(group="o2").fit(read_particles(stack))
        return {"view": view_score(fitted.neighbors_["indices"], directions)}
    if (crowding := truth_column(stack, "crowding")) is None:
        sys.exit(f"There is no truth.star, truth.csv or crowding.csv beside {stack} to score it by.")
    coordinates = InvariantEmbedding().fit_transform(read_particles(stack))
    state = truth_column(stack, "state_1")
    guest = {} if state is None else {"guest": glucagon_score(coordinates, state)}
    return guest | {"crowding": crowding_score(coordinates, crowding)}


def score_made_stack(shared: Path, command: str, seed: int) -> dict[str, float]:
    script, *flags = command.split()
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, shared / script, folder, *flags, "--seed", str(seed)], check=True)
        return score_stack(Path(folder, "particles.star"))


def _print_scores(name: str, runs: list[dict[str, float]]) -> None:
    parts = (
        f"{score} {values.mean():.3f} ({values.min():.3f} to {values.max():.3f})"
        for score, values in pd.DataFrame(runs).items()
    )
    print(f"{name}: {', '.join(parts)}", flush=True)


def _glucagon_cases(structure: Path | None, seeds: list[int], only: str) -> None:
    cases: list[tuple[str, dict[str, Any], list[dict[str, Any]]]]
    cases = [(name, dict(case), [{}]) for name, case in RECIPE_CASES.items()]
    every_kernel = [{"kernel": kernel, "plain": plain} for plain in (False, True) for kernel in KERNELS]
    cases += [("kernels, clean", {}, every_kernel), ("kernels, SNR 1.26", {"snr": 1.26}, every_kernel)]
    for name, case, variants in cases:
        if only in name:
            tilt = case.pop("tilt", 0)
            simulations = [simulate_images(structure=structure, seed=seed, **case) for seed in seeds]
            for settings in variants:
                runs = [score_simulation(simulation, tilt, **settings) for simulation in simulations]
                _print_scores(f"{name} {settings or ''}".strip(), runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stacks", nargs="*", type=Path, help="STAR files with their truth beside them")
    parser.add_argument("--structure", type=Path, help="default: that of --shared, or the idealised Glucagon")
    parser.add_argument(
        "--shared", type=Path, help="the reference data's folder, for ribosomes and apoferritin"
    )
    parser.add_argument("--seeds", type=int, nargs="*", default=[101, 102, 103])
    parser.add_argument("--only", default="", help="only the cases whose names hold this text")
    options = parser.parse_args()
    warnings.simplefilter("ignore", EmbeddingWarning)
    shared, seeds, only = options.shared, options.seeds, options.only
    if seeds:
        _glucagon_cases(options.structure or (shared and shared / "data/1gcn.pdb"), seeds, only)
    for name, command in SHARED_CASES.items():
        if shared and seeds and only in name:
            _print_scores(name, [score_made_stack(shared, command, seed) for seed in seeds])
    if shared and only in "apoferritin":
        options.stacks.append(shared / "data/apoferritin/particles.star")
    for stack in options.stacks:
        _print_scores(str(stack), [score_stack(stack)])


if __name__ == "__main__":
    main()
