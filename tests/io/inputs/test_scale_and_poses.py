import subprocess

import numpy as np
import pytest
from particle_files import OPTICS, cs_project, images, publish, star_project, write_mrc

from aspire_ginv.errors import InputError
from aspire_ginv.io.inputs.particles import read_particles
from aspire_ginv.io.outputs.particle_star import write_particle_star
from aspire_ginv.io.outputs.results import reopen_input
from aspire_ginv.workflows.select import write_subset

ANGLES = ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi")
OLD = {"rlnVoltage": 300, "rlnSphericalAberration": 2.7, "rlnAmplitudeContrast": 0.1}


def old_table(folder, **columns):
    columns = {label: [value] * 6 for label, value in (OLD | columns).items()}
    table = star_project(folder, optics=None, rlnOpticsGroup=None, **columns)
    table.write_text(table.read_text().replace("# version 30001", ""))
    return table


# Each has origins of 8 Å, and is given a stack of 4 px at 4 Å whose header does not say so.
STALE = {
    "3.1": lambda folder: star_project(folder, rlnOriginXAngst=[8] * 6),
    "3.1 own size": lambda folder: star_project(folder, rlnOriginX=[8] * 6, rlnImagePixelSize=[1] * 6),
    "3.1 no size": lambda f: star_project(f, rlnOriginX=[2] * 6, optics=OPTICS | {"rlnImagePixelSize": None}),
    "3.0": lambda folder: old_table(folder, rlnOriginX=4, rlnDetectorPixelSize=5, rlnMagnification=25000),
    "3.0 no size": lambda folder: old_table(folder, rlnOriginX=2),
    "cs": lambda folder: cs_project(folder, **{"alignments2D/shift": [[4.0, 0]] * 6}),
}


def stale_table(folder, kind):
    table = STALE[kind](folder)
    write_mrc(next(folder.rglob("stack.mrc*")), images(box=4), pixel=1)
    return table


@pytest.mark.parametrize("kind", STALE)
def test_a_given_pixel_size_holds_in_all_that_follows(tmp_path, kind):
    particles = read_particles(stale_table(tmp_path, kind), pixel_size=4)
    out, subset = publish(tmp_path / "out", particles), tmp_path / ("a.cs" if kind == "cs" else "a.star")
    write_subset(out, subset, where="index < 4")
    for stack in (
        particles,
        reopen_input(out),
        read_particles(out / "particles.star"),
        read_particles(subset),
    ):
        assert set(stack.pixel_angstrom) == {4} and stack.origins_px[0].tolist() == [2, 0]
        assert stack.ctf is not None and stack.warnings == []


@pytest.mark.parametrize("kind", ["3.1", "3.0"])
def test_relion_reads_the_corrected_table(relion, tmp_path, kind):
    publish(tmp_path / "out", read_particles(stale_table(tmp_path, kind), pixel_size=4))
    command = ["relion_stack_create", "--i", "out/particles.star", "--o", "again"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=60)
    columns = read_particles(tmp_path / "again.star").columns()
    assert [columns[label][0] for label in ("rlnImagePixelSize", "rlnImageSize", "rlnOriginXAngst")] == [
        4,
        4,
        8,
    ]


def test_messages_name_the_flag_and_the_size(tmp_path):
    table = stale_table(tmp_path, "3.1")
    with pytest.raises(InputError, match="--pixel-size, which is 4 if they were binned"):
        read_particles(table)
    write_mrc(tmp_path / "stack.mrcs", images(), pixel=3)
    (warning,) = read_particles(table).warnings
    assert "2 Å per pixel, which was used" in warning and "--pixel-size 3" in warning
    assert (
        read_particles(table, pixel_size=2).fingerprint() != read_particles(table, pixel_size=3).fingerprint()
    )


@pytest.mark.parametrize("size", [0, -1, np.nan, np.inf, "2", True])
def test_absurd_pixel_sizes(tmp_path, size):
    with pytest.raises(InputError, match="--pixel-size"):
        read_particles(star_project(tmp_path), pixel_size=size)


def binned_with_priors(folder):
    table = star_project(folder, rlnOriginX=[1] * 6, rlnOriginXPriorAngst=[1] * 6, rlnAnglePsiPrior=[1] * 6)
    write_mrc(folder / "stack.mrcs", images(box=4), pixel=4)
    return table


@pytest.mark.parametrize(
    ("make", "unit"),
    [
        (STALE["3.1"], "Angst"),
        (STALE["3.0"], ""),
        (STALE["cs"], "Angst"),
        (binned_with_priors, "Angst"),
        (lambda folder: write_mrc(folder / "a.mrcs", images(), pixel=0), "Angst"),
    ],
)
def test_new_poses_are_written_in_the_tables_own_unit(tmp_path, make, unit):
    angles, origins = np.arange(18.0).reshape(6, 3), np.arange(12.0).reshape(6, 2) / 4
    write_particle_star(
        tmp_path, read_particles(make(tmp_path)), {"a": angles[:, 0]}, tmp_path, (angles, origins)
    )
    written = read_particles(tmp_path / "particles.star")
    found = {name: v for name, v in written.columns().items() if name.startswith(("rlnAngle", "rlnOrigin"))}
    assert found.keys() == {*ANGLES, f"rlnOriginX{unit}", f"rlnOriginY{unit}"}
    np.testing.assert_allclose(np.column_stack([found[name] for name in ANGLES]), angles)
    np.testing.assert_allclose(written.origins_px, origins)
    assert not any("box of" in text for text in written.warnings)
