"""How often the search for poses finds the real molecules in ../shared, and whether anything then moves.

Both are rigid. Each map is compared with that from RELION's poses, or where there are none with the first.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from itertools import permutations, product
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
import pandas as pd

from aspire_ginv.cli.main import run

from ..paper.reproduction import ROOT, print_markdown
from .measuring import emptied
from .motion_scores import resolution_angstrom

_DATA = ROOT.parent / "shared/data"
_SYMMETRIES = {"betagalactosidase": "D2", "apoferritin": "O"}
_REFINED = {"apoferritin": "Class3D/run_it003_data.star"}


def embed(name: str, table: str, seed: int, out: Path) -> bool:
    flags = "--motion", "--symmetry", _SYMMETRIES[name], "--seed", str(seed), "-o", str(emptied(out))
    return run(["embed", str(_DATA / name / table), *flags]) == 0


def agreement_angstrom(out: Path, reference: Path) -> float:
    """At an FSC of 0.5, with the axes in their best order and hand, which neither symmetry settles."""
    with mrcfile.open(reference / "mean.mrc") as opened:
        target, voxel_angstrom = opened.data[1:, 1:, 1:].copy(), float(opened.voxel_size.x)
    volume = mrcfile.read(out / "mean.mrc")[1:, 1:, 1:]  # an odd box turns over about its centre
    turned = (
        volume.transpose(order)[::x, ::y, ::z]
        for order in permutations(range(3))
        for x, y, z in product((1, -1), repeat=3)
    )
    return resolution_angstrom(max(turned, key=lambda each: np.vdot(each, target)), target, voxel_angstrom)


def describe(out: Path) -> dict[str, Any]:
    record = json.loads((out / "run.json").read_text())
    motion, junk = record["motion"], pd.read_csv(out / "embedding.csv")["state"].isna().mean()
    return {
        "diameter (Å)": round(record["settings"]["diameter"]),
        "starts": motion["poses"]["starts"],
        "modes": motion["components"],
        "states": motion["states"],
        "junk": round(float(junk), 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sets", nargs="*", default=list(_SYMMETRIES), metavar="SET", help=", ".join(_SYMMETRIES)
    )
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10, 20))
    parser.add_argument("--folder", type=Path, help="keeps the results")
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        for name in options.sets:
            reference = folder / f"{name}-refined" if name in _REFINED else None
            if reference:
                embed(name, _REFINED[name], 0, reference)
            for seed in options.seeds:
                row, out = {"set": name, "seed": seed}, folder / f"{name}-{seed}"
                if embed(name, "particles.star", seed, out):
                    reference = reference or out
                    row |= describe(out) | {
                        "agrees to (Å)": round(float(agreement_angstrom(out, reference)), 1)
                    }
                rows.append(row)
                print(row, flush=True)
    print_markdown(pd.DataFrame(rows).fillna("refused"))


if __name__ == "__main__":
    main()
