"""What marks the conditions in a table."""

import numpy as np
import pandas as pd
import pytest
import starfile
from stacks import save_star

from aspire_ginv import InputError, read_particles
from aspire_ginv.io.inputs.conditions import read_conditions
from aspire_ginv.io.inputs.stack import ArrayStack

IMAGES = np.random.default_rng(0).normal(size=(24, 8, 8)).astype("f4")
NAMES = [f"Movies/{grid}/hole_{k}.mrc" for grid in ("grid7_ATP", "grid2_apo", "grid3_apo") for k in range(8)]


def particles(folder, groups=(1,), names=None, **columns):
    tables = starfile.read(path := save_star(folder, IMAGES, rlnMicrographName=NAMES, **columns))
    numbers = sorted(set(groups))
    tables["optics"] = pd.concat([tables["optics"]] * len(numbers)).assign(
        rlnOpticsGroup=numbers, rlnOpticsGroupName=names or [f"group{k}" for k in numbers]
    )
    tables["particles"]["rlnOpticsGroup"] = np.resize(groups, len(IMAGES))
    starfile.write(tables, path)
    return read_particles(path)


@pytest.mark.parametrize("given", [None, "rlnOpticsGroup", "_rlnOpticsGroupName"])
def test_optics_groups_go_by_name_in_the_order_of_their_table(tmp_path, given):
    found = read_conditions(particles(tmp_path, (10, 2, 2), ["wild", "mutant"]), given)
    assert found.names == ["wild", "mutant"] and found.codes[:4].tolist() == [1, 0, 0, 1]


def test_optics_groups_of_one_name_stay_apart(tmp_path):
    assert read_conditions(particles(tmp_path, (1, 2), ["a", "a"]), None).names == ["a (1)", "a (2)"]


@pytest.mark.parametrize(("groups", "given"), [((1,), None), (range(1, 10), None), ((1, 2), "none")])
def test_there_may_be_none(tmp_path, groups, given):
    found = read_conditions(particles(tmp_path, tuple(groups)), given)
    assert found.source is None and not found.codes.any()


@pytest.mark.parametrize(
    ("given", "names", "codes"),
    [
        ("rlnSeconds", ["30", "2.5"], [0, 1, 0]),
        ("grid[0-9]+", ["grid7", "grid2", "grid3"], [0, 1, 2]),
        ("_(apo|ATP)/", ["ATP", "apo"], [0, 1, 1]),
        ("ATP", ["ATP", "other"], [0, 1, 1]),
        (np.repeat(["x", "y", "y"], 8), ["x", "y"], [0, 1, 1]),
    ],
)
def test_a_column_a_pattern_or_labels(tmp_path, given, names, codes):
    found = read_conditions(particles(tmp_path, rlnSeconds=np.repeat([30, 2.5, 30], 8)), given)
    assert found.names == names and found.codes[::8].tolist() == codes


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("rlnOpticGroup", "input.star has no column.*Did you mean rlnOpticsGroup.*matches no micrograph"),
        ("*ATP*", "is not valid.*is named.*grid7"),
        ("grid", "has 1 by the pattern"),
        ("rlnMicrographName", "has 24 by the column"),
        ([1, 2], "each of the 24 rows"),
    ],
)
def test_what_marks_no_conditions_is_refused(tmp_path, given, cause):
    with pytest.raises(InputError, match=cause):
        read_conditions(particles(tmp_path), given)
    with pytest.raises(InputError, match="needs a table"):
        read_conditions(ArrayStack(IMAGES), "grid")
