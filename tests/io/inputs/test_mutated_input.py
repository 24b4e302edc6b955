"""Absurd values that pass the readers must still end in a result or a clear error."""

import re
import struct

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from stacks import command, hinge, save_stack

TABLE = """data_optics
loop_
_rlnOpticsGroup
_rlnImagePixelSize
_rlnVoltage
_rlnSphericalAberration
_rlnAmplitudeContrast
1 2.0 300 2.7 0.1
2 2.0 300 2.7 0.1
data_particles
loop_
_rlnImageName
_rlnOpticsGroup
_rlnDefocusU
_rlnDefocusV
_rlnCtfBfactor
_rlnOriginXAngst
_rlnOriginYAngst
""" + "".join(f"{i + 1}@a.mrcs {i % 2 + 1} 9000 9100 0 0.5 1\n" for i in range(6))
VALUES = ["0", "-1", "1e-30", "1e-3", "0.7", "900", "1e30", "1e308", "-1e6", "nan", "x"]

quick = settings(
    max_examples=25, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def check(source):
    out = source.with_name("out")
    status = command("embed", source, "-o", out)
    assert status in (0, 2) and out.exists() == (status == 0)
    if status == 0:
        assert np.isfinite(np.load(out / "z.npy")).all()
        assert command("movie", out, "-o", source.with_name("frames.mrcs")) in (0, 2)


@quick
@given(st.sampled_from(list(re.finditer(r"(?<= )[\d.]+", TABLE))[:14]), st.sampled_from(VALUES))
def test_a_wild_value_in_a_table(tmp_path_factory, cell, value):
    folder = tmp_path_factory.mktemp("table")
    save_stack(folder / "a.mrcs", hinge(6, 17)[0])
    (folder / "a.star").write_text(TABLE[: cell.start()] + value + TABLE[cell.end() :])
    check(folder / "a.star")


@quick
@given(
    st.sampled_from([0, 2, 3, 7, 10, 11, 23, 256, 700]), st.sampled_from([0, 1, 6, 12, 1e-40, 3e38, -3e38])
)
def test_a_wild_word_in_a_stack(tmp_path_factory, word, value):
    stack = save_stack(tmp_path_factory.mktemp("stack") / "a.mrcs", hinge(6, 17)[0])
    content = bytearray(stack.read_bytes())
    struct.pack_into("<i" if isinstance(value, int) else "<f", content, 4 * word, value)
    stack.write_bytes(content)
    check(stack)
