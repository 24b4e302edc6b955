"""`flex` with default settings: its fields beside the true moves, its maps beside the true one, and its cost.

python -m scripts.benchmarks.flex scores bend thermal still --seed 1
python -m scripts.benchmarks.flex scores preferred ribosome --bodies
python -m scripts.benchmarks.flex kernels
"""

from __future__ import annotations

import argparse
import resource
import tempfile
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
import pandas as pd
from scipy.ndimage import distance_transform_edt

from aspire_ginv.heterogeneity.flex.basis import rigid_moves
from aspire_ginv.io.outputs.flex_files import read_fields, read_summary

from ..paper.reproduction import print_markdown
from .flex_kernels import kernel_rates
from .measuring import describe_machine, run_embed, run_python
from .motion import generator
from .motion_scores import resolution_angstrom, shell_correlations

CASES: dict[str, dict[str, Any]] = {
    "bend": {"change": "bend"},
    "thermal": {"change": "thermal"},
    "preferred": {"change": "thermal", "preferred": True},
    "ribosome": {"change": "thermal", "specimen": "ribosome"},
    "bent_peptide": {"change": "bent_peptide"},
    "still": {"change": "still"},
    "faint": {"change": "thermal", "b_factor": 300.0},  # its maps end short of the Nyquist limit
    "large": {"change": "thermal", "size": 256, "pixel": 1.0},
}
_ATOM_STEP = 8  # about one atom of each residue
_MASK_ANGSTROM = 4.0, 10.0  # from the nearest atom, between which a mask falls


class Trial:
    """A stack and its embedding, which are made if they are not there."""

    def __init__(self, case: str, options: argparse.Namespace) -> None:
        self.flags, self.threads = CASES[case], options.threads
        self.folder = folder = options.folder / f"{case}-{options.n}-{options.seed}"
        atoms = generator("make_atomic_stack")
        sizes = {name: self.flags[name] for name in ("size", "pixel") if name in self.flags}
        self.specimen = atoms.Specimen(**atoms.PRESETS[self.flags.get("specimen", "spike")] | sizes)
        if not (folder / "model.cif").exists():
            rest = {name: value for name, value in self.flags.items() if name not in ("specimen", *sizes)}
            atoms.make(folder, self.specimen, n=options.n, seed=options.seed, **rest)
        if not (folder / "out" / "run.json").exists():
            run_embed(folder / "refined.star", folder / "out", "--motion", "--threads", self.threads)
        self.truth = pd.read_csv(folder / "truth.csv")

    def run(self, command: str) -> dict[str, float]:
        """In a folder of the command's name. One that is there is kept."""
        output, before = self.folder / command, resource.getrusage(resource.RUSAGE_CHILDREN)
        if output.exists():
            return {}
        words = "-m", "aspire_ginv", command, "out", "-o", output, "--threads", self.threads
        cost, after = run_python(*words, folder=self.folder), resource.getrusage(resource.RUSAGE_CHILDREN)
        cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        return {f"{command} CPU s": cpu, f"{command} s": cost.seconds, f"{command} GB": cost.peak_gb}

    def half_mean(self, name: str) -> np.ndarray:
        return sum(mrcfile.read(self.folder / f"{name}_half{half}.mrc") for half in (1, 2)) / 2

    def mask(self, atoms: np.ndarray, ends: tuple[float, float] = _MASK_ANGSTROM) -> np.ndarray:
        size, pixel = self.specimen.size, self.specimen.pixel
        empty = np.ones((size,) * 3, bool)
        empty[tuple(np.rint(atoms / pixel).astype(int).T[::-1] + size // 2)] = False
        beyond = (distance_transform_edt(empty) * pixel - ends[0]) / (ends[1] - ends[0])
        return 0.5 + 0.5 * np.cos(np.pi * beyond.clip(0, 1))


def move_scores(trial: Trial, amounts: np.ndarray) -> dict[str, float]:
    """Both moves are taken about their mean, with no rotation or shift of the whole."""
    atoms, table = trial.specimen.atoms[::_ATOM_STEP], pd.read_csv(trial.folder / "flex" / "particles.csv")
    fields, rigid = read_fields(trial.folder / "flex").at(atoms), rigid_moves(atoms).reshape(-1, 6)
    if not len(fields) or not amounts.shape[1]:
        return {}
    shapes = np.concatenate([trial.specimen.modes[0][: amounts.shape[1], ::_ATOM_STEP], -fields])
    shapes = shapes.reshape(len(shapes), -1)
    shapes -= shapes @ np.linalg.pinv(rigid).T @ rigid.T
    covariance = np.cov(np.c_[amounts, table.filter(like="flex_").fillna(0)].T)
    true, products = slice(amounts.shape[1]), shapes @ shapes.T
    explained = 1 - np.vdot(covariance, products) / np.vdot(covariance[true, true], products[true, true])
    wanted = np.sqrt((covariance[true, true] @ shapes[true] * shapes[true]).sum(axis=0).reshape(-1, 3).sum(1))
    found = read_fields(trial.folder / "flex").rmsf(atoms)
    ratio = np.linalg.norm(found) / np.linalg.norm(wanted)
    return {"explained": explained, "RMSF r": np.corrcoef(found, wanted)[0, 1], "RMSF ratio": ratio}


def map_scores(trial: Trial, amounts: pd.DataFrame, bodies: bool) -> dict[str, Any]:
    """FSC areas in the most mobile fifth, or in the whole of a still molecule; and the whole's resolution."""
    specimen, mean = trial.specimen, amounts.mean().to_dict()
    true, atoms = specimen.volume(mean, trial.flags.get("b_factor", 85.0)), specimen.shape(mean)[0]
    mobile = whole = trial.mask(atoms)
    if mean:
        squares = amounts.var().to_numpy() @ (specimen.modes[0][: len(mean)] ** 2).sum(axis=-1)
        mobile = trial.mask(atoms[squares >= np.quantile(squares, 0.8)])
    maps = {"maps": trial.half_mean("maps/state_1"), "flex": trial.half_mean("flex/straightened")}
    if bodies:
        maps["bodies"] = mrcfile.read(trial.folder / "bodies" / "combined.mrc")
    areas = {
        name: shell_correlations(each * mobile, true * mobile)[1:].mean() / 2 for name, each in maps.items()
    }
    return {f"{name} area": area for name, area in areas.items()} | {
        "claimed Å": pd.read_csv(trial.folder / "flex" / "maps.csv")["resolution_angstrom"][0],
        "true Å": resolution_angstrom(maps["flex"] * whole, true * whole, specimen.pixel),
    }


def helix_occupancies(trial: Trial) -> str:
    """In each state's map: 1 is the whole helix, as the rest of the molecule is scaled."""
    specimen, found = trial.specimen, []
    without = specimen.volume({"absent": 1}, 85.0)
    helix, near = specimen.volume({}, 85.0) - without, trial.mask(specimen.atoms[specimen.segment], (6, 14))
    design = np.column_stack([(each * near).ravel() for each in (without, helix, 1)])
    for name in pd.read_csv(trial.folder / "flex" / "maps.csv")["name"]:
        rest, own, _ = np.linalg.lstsq(design, (trial.half_mean(f"flex/{name}") * near).ravel(), rcond=None)[
            0
        ]
        found.append(f"{name} {own / rest:.2f}")
    return ", ".join(found)


def scores(trial: Trial, bodies: bool) -> dict[str, Any]:
    costs = trial.run("maps") | trial.run("flex") | (trial.run("bodies") if bodies else {})
    summary, amounts = read_summary(trial.folder / "flex"), trial.truth.filter(like="mode_")
    row = {"fields": len(summary.rms_angstrom), "halves differ Å": summary.halves_differ_angstrom}
    row |= move_scores(trial, amounts.to_numpy()) | map_scores(trial, amounts, bodies)
    return row | ({"helix": helix_occupancies(trial)} if "absent" in trial.truth else {}) | costs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["scores", "kernels"])
    parser.add_argument("cases", nargs="*", default=["bend", "thermal"], help=", ".join(CASES))
    parser.add_argument("--n", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--bodies", action="store_true", help="score the map of `bodies` too")
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir()) / "aspire-ginv-flex")
    options = parser.parse_args()
    print(describe_machine())
    if options.what == "kernels":
        return print_markdown(pd.DataFrame(kernel_rates()))
    for case in options.cases:
        row = scores(Trial(case, options), options.bodies)
        print_markdown(pd.DataFrame([{"case": case} | row]))


if __name__ == "__main__":
    main()
