"""--model and --focus with default settings, on stacks from ../shared/make_atomic_stack.py.

`docking` lays each model from random places, in either hand by turns. `ferritin` docks the deposited file in
the real particles, `naming` and `rmsf` score the findings by residue, and `focus` a site of ten residues.
"""

from __future__ import annotations

import argparse
import json
import re
import resource
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from aspire_ginv import read_particles
from aspire_ginv.atoms.placing import DOCKED_PARTICLES, docking_maps, place_model, placed_model
from aspire_ginv.errors import InputError
from aspire_ginv.io.inputs.atomic_model import AtomicModel, read_model
from aspire_ginv.poses.consensus import MotionInput, find_consensus
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.settings import Settings

from ..paper.reproduction import print_markdown
from .measuring import describe_machine, emptied, run_python
from .motion import generator

Rows = Iterator[dict[str, Any]]
_DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
_STACKS: dict[str, dict[str, Any]] = {
    "spike-thermal": {"change": "thermal", "n": 10_000},
    "spike-subunits": {"change": "subunits", "n": 12_000, "coupling": 0.5},
    "spike-peptide10": {"change": "peptide", "helix": ("A", 986, 995)},
    "groel-sites": {"specimen": "groel", "change": "sites", "n": 8000},
    "ribosome-still": {"specimen": "ribosome", "change": "still", "n": 2000},
}
_SITE, _OTHER_HELIX = "A:986-995", "B:921-930"


def made(options: argparse.Namespace, name: str) -> Path:
    folder = options.folder / f"{name}-{options.seed}"
    if not (folder / "truth.csv").exists():
        generator("make_atomic_stack").make(folder, seed=options.seed, **_STACKS[name])
    return folder


def command(options: argparse.Namespace, name: str, *words: object) -> tuple[Path, float]:
    """Its folder, and its seconds of CPU."""
    output, before = emptied(options.folder / f"out-{name}"), resource.getrusage(resource.RUSAGE_CHILDREN)
    run_python("-m", "aspire_ginv", *words, "-o", output, "--threads", options.threads, folder=options.folder)
    return output, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])


def rmsd(model: AtomicModel, truth: AtomicModel) -> float:
    """Each chain is compared with the nearest of its length, as a symmetry may exchange them."""
    found, true = (
        [own.positions[own.chain_of == k] for k in range(len(own.parts))] for own in (model, truth)
    )
    squares = sum(min(((a - b) ** 2).sum() for b in true if len(b) == len(a)) for a in found)
    return float(np.sqrt(squares / len(model.positions)))


def docking(options: argparse.Namespace) -> Rows:
    rng, spike = np.random.default_rng(options.seed), None
    for name in ("spike-thermal", "groel-sites", "ribosome-still"):
        stack = made(options, name)
        given = MotionInput.checked(read_particles(stack / "refined.star"), Settings(motion=True))
        found = find_consensus(given, Checkpoints())
        maps = docking_maps(
            found.window, found.posed, given.sample(DOCKED_PARTICLES), found.blocks, found.group
        )
        truth, model = (read_model(stack / "model.cif")[-1] for _ in range(2))
        truth.positions -= given.frame.size_px // 2 * given.frame.pixel
        errors, hands = [], 0
        for trial in range(options.trials):
            turn = Rotation.random(random_state=rng).as_matrix() * (-1) ** trial
            model.positions = truth.positions @ turn.T + rng.uniform(-200, 200, 3)
            fit = place_model([model], maps, found.group, np.zeros((1, 3)), name)
            errors.append(rmsd(placed_model(model, fit.fit, found.group), truth))
            hands += fit.hand_known and fit.fit.mirrored == trial % 2
        yield {"map": name, "hands right": hands, "worst RMSD": max(errors), "correlation": fit.correlation}
        spike = spike or truth
        if name == "groel-sites":
            try:
                place_model([spike], maps, found.group, np.zeros((1, 3)), "The spike")
            except InputError as error:
                print(error)
            else:
                print("The spike was not refused.")


def ferritin(options: argparse.Namespace) -> Rows:
    stack, model = _DATA / "apoferritin/Class3D/run_it003_data.star", _DATA / "ferritin_4y08.pdb.gz"
    output, _ = command(options, "ferritin", "motion", stack, "--model", model)
    curve, maps = pd.read_csv(output / "model/fsc.csv"), pd.read_csv(output / "maps/maps.csv")
    above = curve.frequency_per_angstrom[(curve.fsc - 0.5).cumsum().idxmax()]
    record = json.loads((output / "run.json").read_text())["motion"]["model"]
    yield record | {"model's FSC at 0.5": 1 / above, "map's resolution": maps.resolution_angstrom[0]}


def naming(options: argparse.Namespace) -> Rows:
    stack, flags = (
        made(options, "spike-subunits"),
        ["--symmetry", "C3", "--model", _DATA / "spike_6vxx.pdb.gz"],
    )
    output, _ = command(options, "naming", "motion", stack / "refined.star", *flags)
    text = (output / "paper/methods.txt").read_text(encoding="utf-8")
    yield {"named": "; ".join(re.findall(r"\((residues.*?)\) rotates", text)), "true": "330–528"}


def rmsf(options: argparse.Namespace) -> Rows:
    stack = made(options, "spike-thermal")
    output, _ = command(options, "rmsf", "motion", stack / "refined.star", "--model", stack / "model.cif")
    yield rmsf_scores(stack, output)


def rmsf_scores(stack: Path, output: Path) -> dict[str, float]:
    maker, truth = generator("make_atomic_stack"), pd.read_csv(stack / "truth.csv")
    modes = maker.Specimen(**maker.PRESETS["spike"]).modes[0]
    variances = np.einsum("jk,jax,kax->a", truth.filter(like="mode_").cov(), modes, modes, optimize=True)
    true = np.sqrt(read_model(stack / "model.cif")[-1].by_residue(variances))
    found = pd.read_csv(output / "model/residues.csv").rmsf_angstrom
    return {"r": np.corrcoef(true, found)[0, 1], "ratio": np.sqrt((found**2).sum() / (true**2).sum())}


def focus(options: argparse.Namespace) -> Rows:
    stack = made(options, "spike-peptide10")
    absent, plain = pd.read_csv(stack / "truth.csv").absent, None
    for residues in (None, _SITE, _OTHER_HELIX):
        flags = ["--model", stack / "model.cif", "--focus", residues] if residues else []
        output, seconds = command(options, "focus", "embed", "--motion", stack / "refined.star", *flags)
        plain, states = plain or seconds, pd.read_csv(output / "states.csv")
        record = json.loads((output / "run.json").read_text())["motion"]
        yield {
            "focus": residues or "none",
            **{name: record[name] for name in ("components", "states", "positions")},
            "right": (pd.read_csv(output / "embedding.csv").state - 1 == absent).mean(),
            "share": states.share[0],
            "drawn": 1 - absent.mean(),
            "CPU over a plain run's": seconds / plain,
        }


def main(argv: list[str] | None = None) -> None:
    tables = {table.__name__: table for table in (docking, ferritin, naming, rmsf, focus)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--folder", type=Path, help="keeps the stacks for another run")
    options = parser.parse_args(argv)
    print(describe_machine())
    with tempfile.TemporaryDirectory() as scratch:
        options.folder = (options.folder or Path(scratch)).absolute()
        for name in options.only:
            print_markdown(pd.DataFrame(tables[name](options)))


if __name__ == "__main__":
    main()
