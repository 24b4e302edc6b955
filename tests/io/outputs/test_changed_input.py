"""An input whose origins or optics were edited is refused, and one that was only saved again is not."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import starfile
from particle_files import OPTICS, cs_project, publish, star_project
from stacks import command

from aspire_ginv import InputError, read_particles
from aspire_ginv.io.outputs.results import reopen_input

COLUMNS = {"rlnOriginXAngst": np.arange(6) / 7, "rlnOriginYAngst": np.arange(6) / -3}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"rlnOriginXAngst": np.arange(6) / 7 + [0, 0, 0, 0.1, 0, 0]}, "rlnOriginXAngst"),
        ({"rlnOriginXAngst": None, "rlnOriginYAngst": None}, "rlnOriginXAngst, rlnOriginYAngst"),
        ({"rlnDefocusU": 10500.0 - 100 * np.arange(6)}, "rlnDefocusU"),
        ({"optics": OPTICS | {"rlnVoltage": [200.0]}}, "rlnVoltage"),
        ({"optics": OPTICS | {"rlnImagePixelSize": [2.02]}}, "the pixel size"),
        ({"optics": OPTICS | {"rlnOddZernike": ["[0,0.5]"]}}, "rlnOddZernike"),
    ],
)
def test_an_edited_star_file_is_refused(tmp_path, change, named):
    out = publish(tmp_path / "out", read_particles(star_project(tmp_path, **COLUMNS)))
    star_project(tmp_path, **COLUMNS | change)
    with pytest.raises(InputError, match=f"input.star has changed .* differs in {named}\\."):
        reopen_input(out)


def test_an_edited_cs_file_is_refused(tmp_path):
    shifts = np.ones((6, 2))
    out = publish(tmp_path / "out", read_particles(cs_project(tmp_path, **{"alignments2D/shift": shifts})))
    cs_project(tmp_path, **{"alignments2D/shift": -shifts})
    with pytest.raises(InputError, match="differs in alignments2D/shift"):
        reopen_input(out)


def test_a_table_that_was_only_saved_again_is_taken(tmp_path):
    out = publish(tmp_path / "out", read_particles(star_project(tmp_path, **COLUMNS)))
    added = {"rlnCtfScalefactor": [1] * 6, "rlnPhaseShift": [0] * 6, "rlnClassNumber": [3] * 6}
    star_project(tmp_path, **added, **{name: values.round(6) for name, values in COLUMNS.items()})
    assert len(reopen_input(out)) == 6


@pytest.mark.parametrize("label", ["rlnOriginXAngst", "rlnDefocusV"])
def test_an_older_folder_knows_its_input_by_its_own_table(tmp_path, capsys, label):
    project = shutil.copytree(Path(__file__).parents[2] / "format_3", tmp_path / "project")
    tables = starfile.read(project / "refined.star")
    tables["particles"][label] += 20
    starfile.write(tables, project / "refined.star")
    for step in ("maps", "bodies"):
        assert command(step, project / "out", "-o", tmp_path / step) == 2
        assert f"differs in {label}." in capsys.readouterr().err
