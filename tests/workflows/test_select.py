import pickle
import shutil
import subprocess

import mrcfile
import numpy as np
import pytest
from particle_files import cs_project, images, made_up_result, publish, read_all, star_project

from aspire_ginv.cli.select import select
from aspire_ginv.errors import InputError
from aspire_ginv.io.inputs.indices import read_indices
from aspire_ginv.io.inputs.particles import read_particles
from aspire_ginv.io.inputs.relion.star import read_star
from aspire_ginv.io.outputs.where import check_syntax, evaluate_where

COLUMNS = {
    "x": np.array([-2, np.nan, 0.1, 3], np.float32),
    "group": np.array(["1", "2", "a b", "10"]),
    "name": np.array(["it's", "and", "é", "x"], object),
    "uid": np.uint64(2**63) + np.arange(4, dtype=np.uint64),
    "a2D/shift[0]": np.arange(4, dtype=np.uint32),
}


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("x > 0", [2, 3]),
        ("x == 0.1", [2]),
        ("not x > 0", [0]),
        ("x != 3", [0, 2]),
        ("x > 0 or group == 2", [1, 2, 3]),
        ("x < 0 or x > 0 AND x > 1", [0, 3]),
        ("(x < 0 or x > 0) and x > 1", [3]),
        ("-3<x<=1e-1", [0, 2]),
        ("abs(x) >= 2", [0, 3]),
        ("-a2D/shift[0] < -1", [2, 3]),
        ("a2D/shift[0] > -1", [0, 1, 2, 3]),
        ("group in (1, 'a b',)", [0, 2]),
        ("group not in [1, 2]", [2, 3]),
        ("group > 2", [3]),
        ("name = \"it's\" or name == 'and' or name == “é”", [0, 1, 2]),
        (f"uid == {2**63 + 1}", [1]),
        ("1 < 2", [0, 1, 2, 3]),
    ],
)
def test_conditions(condition, rows):
    check_syntax(condition)
    assert np.flatnonzero(evaluate_where(condition, COLUMNS.__getitem__, 4)).tolist() == rows


@pytest.mark.parametrize(
    "condition",
    ["", "x", "x >", "(x > 0", "x > 0)", "x > 0 & x < 1", "x > 0,5", "name > 1", "name == 'a", "x.real > 0"]
    + ["x in ()", "(" * 5000 + "x > 0", "-" * 5000 + "x > 0", "not " * 5000 + "x > 0"],
    ids=lambda condition: condition[:16],
)
def test_malformed_conditions(condition):
    with pytest.raises(InputError, match="--where"):
        evaluate_where(condition, COLUMNS.__getitem__, 4)


def run(*arguments):
    select.main([str(argument) for argument in arguments], standalone_mode=False)


@pytest.fixture
def out(tmp_path):
    return publish(
        tmp_path / "out", read_particles(star_project(tmp_path)), made_up_result(6, list("aabbcc"))
    )


def test_a_condition_is_never_executed(out, tmp_path):
    with pytest.raises(InputError, match="no column '__import__'"):
        run(out, "--where", f"__import__('os').mkdir('{tmp_path}/sprung') == 0", "-o", tmp_path / "a.txt")
    assert not (tmp_path / "sprung").exists()


def test_star_from_the_folder_alone(out, tmp_path):
    (tmp_path / "input.star").unlink()
    (tmp_path / "stack.mrcs").unlink()
    run(out, "--where", "phi_1 > -0.5 and rlnDefocusU != 10300 and group != 'c'", "-o", tmp_path / "a.star")
    (optics, particles), whole = read_star(tmp_path / "a.star"), read_star(out / "particles.star")
    assert (optics, particles.labels, particles.rows) == (whole[0], whole[1].labels, whole[1].rows[2:3])


def test_relion_opens_a_subset(relion, out, tmp_path):
    run(out, "--where", "outlier_score < 3", "-o", tmp_path / "a.star")
    command = ["relion_stack_create", "--i", "a.star", "--o", "copy"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=60)
    np.testing.assert_array_equal(mrcfile.read(tmp_path / "copy.mrcs"), images()[[0, 2]])


def test_indices_in_and_out(out, tmp_path):
    (tmp_path / "lasso.txt").write_bytes(b"\xef\xbb\xbf# chosen\r\n4\r\n\r\n0 # first\r\n4\r\n2.000000e+00")
    run(out, "--indices", tmp_path / "lasso.txt", "-o", tmp_path / "a.pkl")
    indices = pickle.loads((tmp_path / "a.pkl").read_bytes())
    assert (indices.tolist(), indices.dtype) == ([0, 2, 4], np.int64)
    run(out, "--indices", tmp_path / "a.pkl", "-o", tmp_path / "again.txt")
    assert (tmp_path / "again.txt").read_text() == "0\n2\n4\n"
    run(out, "--where", "phi_1 > 0", "--invert", "-o", tmp_path / "a.txt")
    assert (tmp_path / "a.txt").read_text() == "0\n1\n2\n"


@pytest.mark.parametrize(
    "line", ["-1", "2000", "1.5", "1.000", "1,2", "#REF!", "nan", "snan", "inf", "1e999999999", "x"]
)
def test_bad_indices(tmp_path, line):
    (tmp_path / "a.txt").write_text(f"0\n{line}\n")
    with pytest.raises(InputError, match="a.txt, line 2"):
        read_indices(tmp_path / "a.txt", 2000)


def test_cs_subset_has_the_passthrough_fields(tmp_path):
    table = cs_project(tmp_path)
    out = publish(tmp_path / "out", read_particles(table))
    shutil.move(tmp_path / "J1", tmp_path / "away")  # selecting needs no images
    run(out, "--where", "alignments2D/class == 1 and ctf/df1_A > 10100", "-o", tmp_path / "a.cs")
    shutil.move(tmp_path / "away", tmp_path / "J1")
    np.testing.assert_array_equal(read_all(read_particles(tmp_path / "a.cs")), images()[[3, 5]])
    assert np.load(tmp_path / "a.cs")["uid"].tolist() == np.load(table)["uid"][[3, 5]].tolist()
    with pytest.raises(InputError, match="is an input"):
        run(out, "--where", "index > 0", "-o", table.with_name("J2_passthrough_particles.cs"), "--overwrite")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("-o a.star", "either --where or --indices"),
        ("--where index>0 --indices a.txt -o a.star", "either --where or --indices"),
        ("--where index>0 -o a.csv", "no known kind"),
        ("--where index>0 -o a.cs", "not made from a .cs file"),
        ("--where index>9 -o new/a.star", "None of the 6 rows"),
        ("--where phi1>0 -o a.star", "Did you mean phi_1"),
        ("--where index>0 -o input.star --overwrite", "is an input"),
        ("--where index>0 -o out/particles.star --overwrite", "is an input"),
    ],
)
def test_refusals_write_nothing(out, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    with pytest.raises(InputError, match=cause):
        run(out, *arguments.split())
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before


def test_a_reordered_table_is_refused(out, tmp_path):
    lines = (out / "particles.star").read_text().rstrip().splitlines()
    (out / "particles.star").write_text("\n".join([*lines[:-2], lines[-1], lines[-2]]))
    with pytest.raises(InputError, match="no longer has the rows"):
        run(out, "--where", "index > 0", "-o", tmp_path / "a.star")
