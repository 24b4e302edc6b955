"""Scores with default settings, on Glucagon stacks simulated from fresh seeds and on any given stacks."""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from aspire_ginv import EmbeddingWarning, InvariantEmbedding, read_particles, simulate_images
from aspire_ginv.inputs.stack import ArrayStack

from .scoring import area_under_curve, glucagon_score, true_directions, view_score

KERNELS = ("min", "integral", "bispectrum", "euclidean")

RECIPE_CASES: dict[str, dict[str, Any]] = {
    "SNR 0.1": {"snr": 0.1},
    "SNR 0.03": {"snr": 0.03},
    "SNR 0.01": {"snr": 0.01},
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


def run(simulation: Any, **settings: Any) -> tuple[float, float]:
    """The Glucagon score, and how well the outlier score ranks any junk."""
    stack = ArrayStack(simulation.images, pixel_angstrom=simulation.pixel_angstrom, ctf=simulation.ctf)
    fitted = InvariantEmbedding(**settings).fit(stack)
    junk = simulation.is_junk
    ranking = area_under_curve(fitted.outlier_score_, junk) if junk.any() else np.nan
    return glucagon_score(fitted.embedding_, simulation.torsion_deg), ranking


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stacks", nargs="*", type=Path, help="STAR files with a truth.star beside each")
    parser.add_argument("--structure", type=Path, help="default: the idealised Glucagon")
    parser.add_argument("--seeds", type=int, nargs="*", default=[101, 102, 103])
    parser.add_argument("--only", default="", help="only the cases whose names hold this text")
    options = parser.parse_args()
    warnings.simplefilter("ignore", EmbeddingWarning)

    cases = [(name, case, [{}]) for name, case in RECIPE_CASES.items()]
    every_kernel = [{"kernel": kernel, "plain": plain} for plain in (False, True) for kernel in KERNELS]
    cases += [("kernels, clean", {}, every_kernel), ("kernels, SNR 1.26", {"snr": 1.26}, every_kernel)]
    for name, case, variants in cases:
        if options.only in name and options.seeds:
            simulations = [
                simulate_images(structure=options.structure, seed=seed, **case) for seed in options.seeds
            ]
            for settings in variants:
                scores, rankings = np.transpose([run(simulation, **settings) for simulation in simulations])
                junk = f", junk AUC {rankings.min():.3f}" if "junk" in case else ""
                print(
                    f"{name} {settings or ''}: mean {scores.mean():.3f}, least {scores.min():.3f}{junk}",
                    flush=True,
                )
    for stack in options.stacks:
        if (directions := true_directions(stack)) is None:
            parser.error(f"there is no truth.star beside {stack}")
        fitted = InvariantEmbedding(group="o2").fit(read_particles(stack))
        print(f"{stack}: view score {view_score(fitted.neighbors_['indices'], directions):.3f}", flush=True)


if __name__ == "__main__":
    main()
