"""The states of subunits with default settings, on particles made from atoms by the generator in ../shared.

`scores` has a row for each case and seed, beside an earlier release's time if one is given. `intervals` tells
how often the coupling's interval holds, in draws with the Gram matrices of a case's own run.
"""

from __future__ import annotations

import argparse
import json
import resource
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import gemmi
import mrcfile
import numpy as np
import pandas as pd
import starfile
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax
from sklearn.metrics import adjusted_rand_score

from aspire_ginv.heterogeneity.forward import SufficientStatistics
from aspire_ginv.heterogeneity.intervals import Sampling
from aspire_ginv.heterogeneity.result import MotionResult
from aspire_ginv.heterogeneity.subunits.population import fit_patterns
from aspire_ginv.heterogeneity.subunits.potts import potts_weights
from aspire_ginv.io.inputs.poses import pose_matrices
from aspire_ginv.io.inputs.symmetry import point_group
from aspire_ginv.runtime.linalg import root

from ..paper.reproduction import ROOT
from .measuring import emptied, print_table, run_python
from .motion import generator

Rows = Iterator[dict[str, Any]]
_DATA = ROOT.parent / "shared" / "data"
_SPIKE, _GROEL = {"specimen": "spike", "n": 12_000}, {"specimen": "groel", "n": 8000}
_MADE: dict[str, dict[str, Any]] = {
    "spike-subunits": _SPIKE | {"change": "subunits", "coupling": 0.5},
    "spike-subunits-free": _SPIKE | {"change": "subunits"},
    "spike-sites": _SPIKE | {"change": "sites"},
    "groel-subunits": _GROEL | {"change": "subunits", "coupling": 0.8},
    "groel-sites": _GROEL | {"change": "sites"},
    "spike-sites-preferred": _SPIKE | {"change": "sites", "preferred": True},
    "spike-sites-junk": _SPIKE | {"change": "sites", "junk": 0.1},
    **{f"spike-{change}": _SPIKE | {"change": change} for change in ("still", "bend", "thermal")},
}
_REAL = {"apoferritin": "Class3D/run_it003_data.star", "betagalactosidase": "particles.star"}
_CASES = [*_MADE, *_REAL, "apoferritin-lump", "ferritin-sites"]
_SYMMETRIES = {"spike": "C3", "groel": "D7", "apoferritin": "O", "ferritin": "O", "betagalactosidase": "D2"}
_LUMP_PLACE, _LUMP_SIGMA, _LUMP_VARIANCE = [60.0, 28.0, 14.0], 6.0, 0.002  # Å; and of the images' variance


def table_of(options: argparse.Namespace, case: str, seed: int) -> Path:
    if case in _REAL:
        return _DATA / case / _REAL[case]
    folder = options.folder / f"{case}-{seed}"
    if not (folder / "truth.csv").exists():
        if case in _MADE:
            generator("make_atomic_stack").make(folder, seed=seed, **_MADE[case])
        elif case == "ferritin-sites":
            make_ferritin(folder, options.n, seed)
        else:
            add_lumps(folder, seed)
    return folder / "refined.star"


def make_ferritin(folder: Path, n: int, seed: int) -> None:
    """Each of its 24 chains lacks one helix or not, by itself."""
    structure = gemmi.read_structure(str(_DATA / "ferritin_4y08.pdb.gz"))
    structure.remove_ligands_and_waters()
    structure.transform_to_assembly("1", gemmi.HowToNameCopiedChain.Short)
    atoms = generator("make_atomic_stack")
    specimen = atoms.Specimen(structure, 64, 2.8, domain=(20, 170), helix=("A", 96, 124))
    empty = np.random.default_rng(seed).random((n, 24)) < 0.35
    truth = pd.DataFrame(empty.astype(int), columns=[f"empty_{j + 1}" for j in range(24)])
    atoms.make(folder, specimen, "sites", n, seed=seed, truth=truth)


def add_lumps(folder: Path, seed: int) -> None:
    """On the outside of a third of the real apoferritin's subunits, seen through each particle's CTF."""
    images = mrcfile.read(_DATA / "apoferritin" / "particles.mrcs").astype("f4")
    tables = starfile.read(_DATA / "apoferritin" / _REAL["apoferritin"])
    rows = tables["particles"] = tables["particles"].sort_values("rlnImageName", ignore_index=True)
    size, pixel = images.shape[1], tables["optics"]["rlnImagePixelSize"][0]
    present = np.random.default_rng(seed).random((len(rows), 24)) < 1 / 3
    poses = pose_matrices(rows[["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]].to_numpy())
    centres = size // 2 * pixel - rows[["rlnOriginXAngst", "rlnOriginYAngst"]].to_numpy()
    places = (point_group("O") @ _LUMP_PLACE) @ poses[:, :2].swapaxes(1, 2) + centres[:, None]
    x, y = (np.exp(-0.5 * ((np.arange(size) * pixel - places[..., [k]]) / _LUMP_SIGMA) ** 2) for k in (0, 1))
    squares = np.fft.rfftfreq(size, pixel) ** 2 + np.fft.fftfreq(size, pixel)[:, None] ** 2
    ctf = np.sin(np.pi * 0.019687 * rows["rlnDefocusU"].to_numpy()[:, None, None] * squares + np.arcsin(0.07))
    lumps = np.fft.irfft2(ctf * np.fft.rfft2((y * present[..., None]).swapaxes(1, 2) @ x))
    one = np.fft.irfft2(ctf * np.fft.rfft2(y[:, 0, :, None] * x[:, 0, None]))
    images += lumps * (images.std() / one.std() * _LUMP_VARIANCE**0.5)
    folder.mkdir(parents=True, exist_ok=True)
    with mrcfile.new(folder / "particles.mrcs", images / images.std(), overwrite=True) as stack:
        stack.set_image_stack()
        stack.voxel_size = pixel
    starfile.write(tables, folder / "refined.star")
    pd.DataFrame(present.astype(int)).add_prefix("up_").to_csv(folder / "truth.csv", index=False)


def run_case(table: Path, case: str, out: Path, command: list[str], release: Path | None) -> dict[str, float]:
    def cpu_seconds() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    words = *command, table.absolute(), "-o", emptied(out), "--symmetry", _SYMMETRIES[case.split("-")[0]]
    variables, start = {"PYTHONPATH": str((release or ROOT).absolute())}, cpu_seconds()
    cost = run_python("-m", "aspire_ginv", *words, folder=out.parent, variables=variables)
    return cost._asdict() | {"CPU seconds": cpu_seconds() - start}


def result_folder(options: argparse.Namespace, case: str, seed: int) -> Path:
    return (options.output or options.folder).absolute() / f"{case}-{seed}-out"


def score_subunits(out: Path, truth: pd.DataFrame) -> dict[str, Any]:
    """Against the patterns that were drawn. Junk is left out, and any other without a state is wrong."""
    result = MotionResult(out)
    subunits, sound = result.fit.subunits, np.asarray(truth.get("junk", 0 * truth.index) == 0)
    assert subunits is not None
    space, tables, true = (
        subunits.space,
        subunits.tables,
        truth.filter(regex="^(up|empty)_").to_numpy(np.int8)[sound],
    )
    found = np.column_stack([result.own[f"subunit_{j + 1}"] - 1 for j in range(space.arrangement.count)])[
        sound
    ]
    if space.k != 2 or found.shape != true.shape:
        return {}
    agreeing = np.array([(own[:, None] == true).mean(axis=0) for own in found.T])
    order = linear_sum_assignment(-agreeing)
    true, kept = true[:, order[1]], np.isfinite(found[:, 0])
    means = space.statistics(true).mean(axis=0, dtype=float)
    drawn = potts_weights(space, means[: space.potts], true, len(true), np.random.default_rng(0))[0][1:]
    counts = np.bincount(true.sum(axis=1), minlength=true.shape[1] + 1) / len(true)
    coupling = pd.DataFrame(tables["coupling"]).assign(drawn=drawn)
    return {
        "right": agreeing[order].mean(),
        "taken for junk": 1 - kept.mean(),
        "share": tables["subunits"]["share"][1],
        "share drawn": true.mean(),
        "count error": np.abs(tables["counts"]["share"] - counts).max(),
        "coupling off by": (coupling["coupling_kt"] - drawn).abs().max(),
        "claimed": subunits.cooperation.astype(int).tolist(),
        "turn, coupling, interval, drawn": coupling.drop(columns="distance_angstrom")
        .round(3)
        .to_numpy()
        .tolist(),
        "ARI": adjusted_rand_score(space.classes(true)[kept], result.own["state"][sound][kept]),
    }


def scores(options: argparse.Namespace) -> Rows:
    command = ["embed", "--motion"] if options.no_maps else ["motion"]
    for seed in options.seeds:
        for case in options.cases or _CASES:
            table, out = table_of(options, case, seed), result_folder(options, case, seed)
            row = {"case": case, "seed": seed} | (ours := run_case(table, case, out, command, None))
            record = json.loads((out / "run.json").read_text())["motion"]
            row |= {name: record[name] for name in ("states", "positions")}
            row["subunit states"] = record["subunits"]["states"] if record["subunits"] else 0
            if record["subunits"] and case not in _REAL:
                row |= score_subunits(out, pd.read_csv(table.with_name("truth.csv")))
            if (path := out / "maps" / "moves.csv").exists():
                row["turn"] = pd.read_csv(path)["turn_deg"][0]
            if options.release is not None:
                theirs = run_case(table, case, out.with_name("release"), command, options.release)
                row |= {
                    f"{name} over the release's": ours[name] / theirs[name]
                    for name in ("seconds", "CPU seconds")
                }
            yield row


def intervals(options: argparse.Namespace) -> Rows:
    """Of the closest neighbours, after `scores`. Each draw has new patterns and new noise."""
    rng = np.random.default_rng(0)
    for case in options.cases or ["spike-sites", "groel-sites"]:
        result = MotionResult(result_folder(options, case, options.seeds[0]))
        assert result.fit.subunits is not None
        model, rows = result.fit.subunits.model, result.sound_rows()[: options.n]
        grams = model.likelihoods((result.at_size(result.window.frame.size_px)[1].take(rows), rows % 4)).grams
        space, roots, sampling = model.patterns.space, root(grams), Sampling.independent(len(rows))
        assert space.listed is not None
        start = replace(model.patterns, weights=space.independent(np.array([0.65, 0.35])))
        for true in (0.0, 0.5):
            odds, found = (
                softmax(space.listed_statistics @ (start.weights + true * np.eye(space.width)[1])),
                [],
            )
            for _ in range(options.draws):
                z = start.coefficients(rng.choice(space.listed, len(rows), p=odds))[..., None]
                overlaps = (grams @ z + roots @ rng.standard_normal(z.shape))[..., 0].astype(np.float32)
                fit = fit_patterns(SufficientStatistics(grams, overlaps), start, sampling)
                coupling = fit.estimate.take(fit.columns()[2][0, :1])
                found.append((coupling.values[0] - true, sampling.reach(coupling.influence)[0]))
            errors, reaches = np.array(found).T
            yield {"case": case, "particles": len(rows), "coupling": true, "draws": len(errors)} | {
                "holding": (np.abs(errors) <= reaches).mean(),
                "bias": errors.mean(),
                "SD": errors.std(),
                "half width": reaches.mean(),
            }


def main() -> None:
    parts = {part.__name__: part for part in (scores, intervals)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(_CASES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--n", type=int, default=100_000, help="particles of ferritin, and at most in a draw")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--no-maps", action="store_true", help="run embed --motion, and not motion")
    parser.add_argument("--folder", type=Path, help="keeps the stacks and their results")
    parser.add_argument("--output", type=Path, help="another folder for the results")
    parser.add_argument("--release", type=Path, help="its checkout. Fill both versions' caches first.")
    options = parser.parse_args()
    print_table(parts[options.part], options)


if __name__ == "__main__":
    main()
