import re
import subprocess

import numpy as np
import pytest
from aspire.source import ArrayImageSource

from aspire_ginv.errors import InputError
from aspire_ginv.io.inputs.source import PosedSource
from aspire_ginv.io.inputs.symmetry import point_group, recorded_group


@pytest.mark.parametrize("name", ["C1", "c7", "D1", "D2", "d3", "T", "O", "I", "I1", "i2", "I3", "I4"])
def test_groups_are_relions(relion, tmp_path, name):
    command = ["relion_refine", "--sym", name, "--print_symmetry_ops"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60).stdout
    theirs = np.array([text.split()[:9] for text in re.split(r"R\(\d+\)=", printed)[1:]], float)
    ours = point_group(name)
    assert len(ours) == len(theirs) and (ours[0] == np.eye(3)).all()
    assert np.abs(ours.reshape(-1, 1, 9) - theirs).max(axis=2).min(axis=0).max() < 1e-4
    np.testing.assert_allclose(ours @ ours.transpose(0, 2, 1), [np.eye(3)] * len(ours), atol=1e-12)


def test_cryosparcs_dihedral_groups_turn_about_y():
    assert np.isclose(point_group("D7y"), np.diag([-1, 1, -1])).all(axis=(1, 2)).any()
    assert not np.isclose(point_group("D7"), np.diag([-1, 1, -1])).all(axis=(1, 2)).any()


@pytest.mark.parametrize(
    ("name", "cause"),
    [("C2v", "mirror"), ("oh", "mirror"), ("C0", "order 0"), ("D99999", "order 99,999")]
    + [(name, "not a known") for name in ("", "I5", "C", "C-2", "C٣", "octahedral", 3)],
)
def test_other_names_are_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        point_group(name)


@pytest.mark.parametrize("name", ["C3", "D2", "D3", "D5", "T", "O", "I"])
def test_an_aspire_sources_group_has_aspires_axes(name):
    source = ArrayImageSource(np.zeros((1, 8, 8), "f4"), pixel_size=1, symmetry_group=name)
    theirs, stack = source.symmetry_group.matrices.reshape(-1, 9), PosedSource(source)
    for given in (None, name.lower()):
        ours = point_group(stack.symmetry_given(given))
        assert len(ours) == len(theirs)
        assert np.abs(ours.reshape(-1, 1, 9) - theirs).max(axis=2).min(axis=0).max() < 1e-4


def test_a_run_records_axes_of_its_own():
    quarter_turn = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
    turned = recorded_group({"symmetry": "D3", "symmetry_axes": quarter_turn})
    np.testing.assert_allclose(turned, point_group("D3y"), atol=1e-12)
    np.testing.assert_array_equal(recorded_group({"symmetry": "D3"}), point_group("D3"))
