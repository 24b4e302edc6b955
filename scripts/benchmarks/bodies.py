"""`bodies` with default settings: what it finds, how sharp its maps are, and its time beside its peers'.

python -m scripts.benchmarks.bodies parts swing both bend
python -m scripts.benchmarks.bodies sharpness
python -m scripts.benchmarks.bodies multibody --seeds 21
"""

from __future__ import annotations

import argparse
import json
import shlex
import subprocess
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
import pandas as pd
import starfile
from scipy.ndimage import distance_transform_edt
from scipy.spatial.transform import Rotation

from aspire_ginv import EmbeddingWarning, find_bodies, make_maps

from ..paper.reproduction import print_markdown
from .body_cases import UNTIDY, molecule_of
from .measuring import describe_machine, run_embed, run_python
from .motion import generator
from .motion_scores import resolution_angstrom, shell_correlations, table_poses

CASES = ["swing", "ratchet", "wells", "both", "spin", "still", "factor"]
_FLAGS: dict[str, dict[str, Any]] = {
    "swing-fine": {"snr": 0.04, "pose_error": 1},
    "swing-small": {"n": 500, "snr": 0.6, "shift": 1},
}
# RELION's first steps are 3.7° and half a pixel, and it makes them finer by itself.
_REFINE = (
    "relion_refine_mpi --dont_combine_weights_via_disc --pool 30 --healpix_order 3 "
    "--auto_local_healpix_order 3 --oversampling 1"
)
# Its multi-body job can only continue a refinement, so it is given one iteration of that.
_CONSENSUS = (
    "--auto_refine --split_random_halves --ctf --ctf_corrected_ref --flatten_solvent --ini_high 30 "
    "--particle_diameter 290 --offset_range 1.5 --offset_step 1 --auto_iter_max 1"
)
_ANGLES, _ORIGINS = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"], ["rlnOriginXAngst", "rlnOriginYAngst"]


class Trial:
    """A stack and its embedding, which are made if they are not there. The seed chooses the cut too."""

    def __init__(self, case: str, seed: int, options: argparse.Namespace) -> None:
        self.motion, self.molecule = (
            "swing" if case in UNTIDY else case.split("-")[0],
            molecule_of(case, seed),
        )
        self.folder, self.scratch = (place / f"{case}-{seed}" for place in (options.stacks, options.keep))
        self.scratch.mkdir(parents=True, exist_ok=True)
        if not (self.folder / "refined.star").exists():
            flags = {"n": 10_000, "seed": seed, "molecule": self.molecule} | _FLAGS.get(case, {})
            generator("make_moving_stack").make(self.folder, self.motion, **flags)
        if not (self.folder / "out/run.json").exists():
            run_embed(self.folder / "refined.star", self.folder / "out", "--motion")
        self.truth, self.bodies = pd.read_csv(self.folder / "truth.csv"), self.scratch / "bodies"

    def find(self) -> list[dict]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", EmbeddingWarning)  # bodies.json has them
            return find_bodies(self.folder / "out", self.bodies)

    def seconds(self) -> float:
        """Of `bodies` on two threads, as a whole process."""
        with tempfile.TemporaryDirectory(dir=self.scratch) as name:
            words = "bodies", self.folder / "out", "-o", Path(name) / "bodies", "--threads", 2
            return run_python("-m", "aspire_ginv", *words, folder=Path(name)).seconds

    def run(self, *words: object) -> float:
        """A program, in the stack's folder. Returns its seconds."""
        start = time.perf_counter()
        with open(self.scratch / "log.txt", "a") as log:
            subprocess.run(list(map(str, words)), cwd=self.folder, check=True, stdout=log, stderr=log)
        return time.perf_counter() - start

    def reconstructed(self, star: Path) -> np.ndarray:
        made = self.scratch / "theirs.mrc"
        self.run("relion_reconstruct", "--i", star, "--ctf", "--skip_gridding", "--o", made)
        return mrcfile.read(made)

    def masks(self) -> list[np.ndarray]:
        """Soft, round the rest and round the swinging part."""
        molecule = self.molecule
        part = molecule.cap(*molecule.moves("swing")[0][:2])[0] > 0.5
        apart = [distance_transform_edt(~(molecule.dense & own)) * molecule.pixel for own in (~part, part)]
        return [np.cos(np.pi / 2 * np.clip((own - 5) / 15, 0, 1)).astype(np.float32) ** 2 for own in apart]

    def area(self, volume: np.ndarray, mask: np.ndarray) -> float:
        return shell_correlations(volume * mask, self.molecule.map * mask)[1:].mean() / 2

    def with_true_turns(self) -> Path:
        """refined.star, with each pose times the swinging part's true move."""
        molecule, tables = self.molecule, starfile.read(self.folder / "refined.star")
        direction, share, axis, degrees = molecule.moves("swing")[0]
        pivot, rows = molecule.cap(direction, share)[1][::-1] * molecule.pixel, tables["particles"]
        turns = Rotation.from_rotvec(np.outer(self.truth["state_1"] * degrees, axis[::-1]), degrees=True)
        poses = table_poses(rows)
        rows[_ORIGINS] -= (poses @ (pivot - turns.apply(pivot))[..., None])[:, :2, 0]
        rows[_ANGLES] = Rotation.from_matrix(poses @ turns.as_matrix()).inv().as_euler("ZYZ", degrees=True)
        starfile.write(tables, self.scratch / "true.star")
        return self.scratch / "true.star"


def parts(trial: Trial, options: argparse.Namespace) -> list[dict]:
    """Each moving body against the true part that it overlaps most."""
    made, molecule = trial.find(), trial.molecule
    moves, turns = molecule.moves(trial.motion), pd.read_csv(trial.bodies / "particles.csv")
    caps = [molecule.cap(*move[:2])[0][molecule.dense] > 0.5 for move in moves]
    said = json.loads((trial.bodies / "bodies.json").read_text())["warnings"]
    rows, common = [], {"bodies": len(made), "warnings": "; ".join(text[:22] for text in said)}
    for body in (body for body in made if moves and body["axis_x"] is not None):
        region = mrcfile.read(trial.bodies / f"body_{body['body']}_region.mrc")[molecule.dense] > 0.5
        dice, k = max(
            (2 * (region & cap).sum() / (region.sum() + cap.sum()), k) for k, cap in enumerate(caps)
        )
        axis = np.array([body[f"axis_{x}"] for x in "zyx"])
        cosine, true = axis @ moves[k][2] / np.linalg.norm(axis), trial.truth[f"state_{k + 1}"] * moves[k][3]
        errors = np.exp(1j * np.radians(turns[f"turn_{body['body']}_deg"] * np.sign(cosine) - true).dropna())
        found = {"Dice": dice, "axis off (°)": np.degrees(np.arccos(abs(cosine)))}
        found["SD over true"] = body["turn_sd_deg"] / true.std()
        found["median error (°)"] = np.median(np.abs(np.angle(errors / errors.mean(), deg=True)))
        rows.append(found | {"explained": body["explained"]} | common)
    return rows or [common]


def sharpness(trial: Trial, options: argparse.Namespace) -> list[dict]:
    """FSC areas of unfiltered maps. combined.mrc is filtered, so the consensus of `maps` stands beside it."""
    (found,), (rest, part) = parts(trial, options), trial.masks()
    make_maps(trial.folder / "out", trial.scratch / "maps", where="index >= 0")
    volumes = {
        "consensus": _halves_added(trial.scratch / "maps/selection"),
        "ours": _halves_added(trial.bodies / "body_2"),
        "RELION on body_2.star": trial.reconstructed(trial.bodies / "body_2.star"),
        "true turns": trial.reconstructed(trial.with_true_turns()),
    }
    found |= {name: trial.area(volume, part) for name, volume in volumes.items()}
    for name in ("consensus", "ours"):
        true = trial.molecule.map * part
        found[f"{name} (Å)"] = resolution_angstrom(volumes[name] * part, true, trial.molecule.pixel)
    for name in ("maps/selection", "bodies/combined"):
        found[f"rest in {Path(name).name}"] = trial.area(mrcfile.read(trial.scratch / f"{name}.mrc"), rest)
    return [found]


def multibody(trial: Trial, options: argparse.Namespace) -> list[dict]:
    """RELION starts from the same poses, with the true masks or, given --our-masks, with our bodies.star."""
    trial.find()
    masks, work, pixel = trial.masks(), trial.scratch, trial.molecule.pixel
    table = trial.bodies / "bodies.star"
    if not options.our_masks:
        names = [str(work / f"true_{k}.mrc") for k in (1, 2)]
        for name, mask in zip(names, masks):
            mrcfile.write(name, mask, overwrite=True, voxel_size=pixel)
        starfile.write(starfile.read(table).assign(rlnBodyMaskName=names), table := work / "true_bodies.star")
    consensus = trial.reconstructed(trial.folder / "refined.star")
    refine = shlex.split(f"{options.mpirun} {_REFINE}")
    start = ["--i", "refined.star", "--ref", work / "theirs.mrc", "--o", work / "start"]
    trial.run(*refine, *start, *_CONSENSUS.split())
    job = ["--continue", work / "start_it001_optimiser.star", "--multibody_masks", table, "--o", work / "run"]
    job += ["--solvent_correct_fsc", "--reconstruct_subtracted_bodies", "--auto_iter_max", options.iterations]
    # In this job RELION 3.1.3 multiplies these two by the pixel size twice.
    job += ["--offset_range", 1.5 / pixel, "--offset_step", 1 / pixel]
    found = {"RELION (s)": trial.run(*refine, *job), "ours (s)": trial.seconds()}
    theirs = sum(mrcfile.read(_newest(work, f"run_*half{k}_body002_unfil.mrc")) for k in (1, 2))
    volumes = {"consensus": consensus, "RELION": theirs, "ours": _halves_added(trial.bodies / "body_2")}
    volumes["true turns"] = trial.reconstructed(trial.with_true_turns())
    return [found | {name: trial.area(volume, masks[1]) for name, volume in volumes.items()}]


def _newest(folder: Path, pattern: str) -> Path:
    return max(folder.glob(pattern), key=lambda path: path.stat().st_mtime)


def _halves_added(stem: Path) -> np.ndarray:
    return mrcfile.read(f"{stem}_half1.mrc") + mrcfile.read(f"{stem}_half2.mrc")


def main() -> None:
    tasks = {
        "parts": (parts, CASES),
        "sharpness": (sharpness, ["swing-fine"]),
        "multibody": (multibody, ["swing-small"]),
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join([*CASES, *UNTIDY, *_FLAGS]))
    parser.add_argument("--seeds", type=int, nargs="+", default=[21, 22, 23])
    parser.add_argument("--stacks", type=Path, help="keep the stacks and embeddings here, or use those there")
    parser.add_argument("--keep", type=Path, help="keep the bodies here")
    parser.add_argument("--mpirun", default="mpirun -n 3 --oversubscribe")
    parser.add_argument("--iterations", type=int, default=999, help="RELION's, at most")
    parser.add_argument("--our-masks", action="store_true")
    options, rows = parser.parse_args(), []
    task, usual = tasks[options.task]
    print(describe_machine())
    with tempfile.TemporaryDirectory() as name:
        options.stacks, options.keep = (
            Path(place or name).absolute() for place in (options.stacks, options.keep)
        )
        for case, seed in product(options.cases or usual, options.seeds):
            for found in task(Trial(case, seed, options), options):
                rows.append(
                    {"case": case, "seed": seed} | pd.DataFrame([found]).round(3).to_dict("records")[0]
                )
                print(rows[-1], flush=True)
    print_markdown(pd.DataFrame(rows, dtype=object).fillna(""))


if __name__ == "__main__":
    main()
