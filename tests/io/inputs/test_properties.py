"""Any text survives a STAR file, and any damage ends in a result or an InputError."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from particle_files import cs_project, images, made_up_result, star_project, write_mrc

from aspire_ginv.errors import InputError
from aspire_ginv.io.inputs.particles import read_particles
from aspire_ginv.io.inputs.relion.columns import star_columns
from aspire_ginv.io.inputs.relion.star import Block, quote, read_star, write_star
from aspire_ginv.io.outputs.results import write_result
from aspire_ginv.io.outputs.where import evaluate_where

EXAMPLES = int(os.environ.get("ASPIRE_GINV_EXAMPLES", 100))
seeded = settings(max_examples=EXAMPLES, derandomize=True, database=None, deadline=10_000)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

AWKWARD = [
    "'",
    '"',
    " ",
    "\t",
    "#",
    "_",
    "%",
    "data_",
    "loop_",
    "nan",
    "<NA>",
    "007",
    "1e5",
    "é",
    "\xa0",
    "\\",
]
texts = st.lists(st.sampled_from(AWKWARD) | st.characters(exclude_categories=["C"]), max_size=5).map("".join)


@seeded
@given(st.lists(st.tuples(texts, st.floats(width=32), st.integers(-(2**63), 2**63 - 1), texts), min_size=1))
def test_star_round_trip(rows):
    lines = [f"{quote(first)} {real:.9g} {whole} {quote(last)}" for first, real, whole, last in rows]
    block = Block(
        "particles", ["firstName", "real", "whole", "lastName"], lines, comments=["# version 30001"]
    )
    with tempfile.TemporaryDirectory() as folder:
        write_star(Path(folder, "a.star"), [block])
        assert read_star(Path(folder, "a.star")) == [block]
    first, real, whole, last = star_columns(block).values()
    assert list(zip(first, whole, last)) == [(row[0], row[2], row[3]) for row in rows]
    np.testing.assert_array_equal(real.astype(np.float32), [row[1] for row in rows])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """For each kind: the file to damage, and the input that leads to it."""
    folder = tmp_path_factory.mktemp("damaged")
    star = star_project(folder, rlnOriginXAngst=[1.5] * 6, rlnPhaseShift=[10] * 6)
    table = cs_project(
        folder, **{"alignments3D/pose": np.ones((6, 3)), "alignments3D/shift": np.ones((6, 2))}
    )
    np.save(folder / "a.npy", images())
    (folder / "list.txt").write_text("a.npy\nstack.mrcs\n")
    alone = {
        "mrc": write_mrc(folder / "a.mrc", images()),
        "npy": folder / "a.npy",
        "txt": folder / "list.txt",
    }
    return {kind: (path, path) for kind, path in (alone | {"star": star, "cs": table}).items()} | {
        "passthrough": (table.with_name("J2_passthrough_particles.cs"), table),
        "named stack": (folder / "stack.mrcs", star),
    }


PIECES = [b"", b"\0", b"\xff\xff\xff\x7f", b"\xff\xff\xff\xff", b"\n", b" ", b"-", b"0", b"9" * 400, b"e308"]
PIECES += [
    b"'",
    b"#",
    b"@",
    b"_",
    b"/",
    b"\ndata_\n",
    b"\nloop_\n",
    b"nan",
    b"O",
    b"S",
    b"U",
    b"V",
    b"?",
    b"f",
]
edits = st.tuples(
    st.randoms(use_true_random=True),
    st.sampled_from(["replace", "replace", "replace", "insert", "delete", "cut"]),
    st.sampled_from(PIECES) | st.binary(min_size=1, max_size=4),
)


@pytest.mark.parametrize("kind", ["mrc", "npy", "txt", "star", "cs", "passthrough", "named stack"])
@seeded
@given(st.lists(edits, min_size=1, max_size=3))
def test_damaged_files(files, kind, changes):
    victim, entry = files[kind]
    original = victim.read_bytes()
    content = bytearray(original)
    for random, how, piece in changes:
        at = random.randint(0, random.choice([min(100, len(content)), len(content), len(content)]))
        length = {"replace": len(piece), "insert": 0, "delete": len(piece) + 1, "cut": len(content)}[how]
        content[at : at + length] = piece if how in ("replace", "insert") else b""
    victim.write_bytes(content)
    try:
        particles = read_particles(entry)
        for box in set(particles.box_px):
            assert np.isfinite(particles.read(np.flatnonzero(particles.box_px == box))).all()
        optics = [] if particles.ctf is None else vars(particles.ctf).values()
        assert all(values is None or np.isfinite(values).all() for values in optics)
        assert particles.origins_px is None or np.isfinite(particles.origins_px).all()
        with tempfile.TemporaryDirectory() as folder:
            write_result(Path(folder), made_up_result(len(particles)), particles, Path(folder))
            assert read_star(Path(folder, "particles.star"))
    except InputError as error:
        assert str(entry.parents[kind in ("cs", "passthrough")]) in str(error)
    finally:
        victim.write_bytes(original)


COLUMNS = {
    "x": np.array([1, np.nan], np.float32),
    "u": np.array([1, 2**64 - 1], np.uint64),
    "i": np.array([1, -128], np.int8),
    "b": np.array([True, False]),
    "t": np.array(["1", "a"], object),
    "g": np.array(["a", "b"]),
}
values = st.recursive(
    st.sampled_from(
        [*COLUMNS, "0", "300", "1e999", "9" * 20, "9" * 5000, "'a'", "'1'", "''", "'²'", "'nan'"]
    ),
    lambda inner: inner.map("-{}".format) | inner.map("abs({})".format),
    max_leaves=3,
)
conditions = st.recursive(
    st.builds("{} {} {}".format, values, st.sampled_from(["<", ">=", "==", "!="]), values)
    | st.builds("{} in ({}, {})".format, values, values, values),
    lambda inner: inner.map("not ({})".format) | st.builds("{} or {}".format, inner, inner),
    max_leaves=3,
)


@settings(seeded, max_examples=3 * EXAMPLES)
@given(conditions, st.integers(0, 40), st.just("") | st.text(max_size=3))
def test_damaged_conditions(condition, at, inserted):
    condition = condition[:at] + inserted + condition[at:]
    try:
        mask = evaluate_where(condition, lambda name: COLUMNS.get(name, COLUMNS["x"]), 2)
    except InputError as error:
        assert str(error).startswith("--where")
    else:
        assert (mask.shape, mask.dtype) == ((2,), bool)
