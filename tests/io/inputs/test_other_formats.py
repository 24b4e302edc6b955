import subprocess

import numpy as np
import pytest
from particle_files import images, publish, read_all, star_project, star_text, write_mrc, write_table

from aspire_ginv.errors import InputError
from aspire_ginv.io.inputs.grouping import group_labels
from aspire_ginv.io.inputs.particles import read_particles
from aspire_ginv.workflows.select import write_subset

CISTEM = {
    "PositionInStack": [6, 1, 2, 3],
    "AnglePsi": [10] * 4,
    "AngleTheta": [20] * 4,
    "AnglePhi": [30] * 4,
    "XShift": [4] * 4,
    "YShift": [-1] * 4,
    "Defocus1": [15000] * 4,
    "Defocus2": [14000] * 4,
    "PhaseShift": [90] * 4,
    "Score": [1, 2, 3, 4],
    "PixelSize": [2] * 4,
    "MicroscopeVoltagekV": [200] * 4,
    "MicroscopeCsMM": [2.7] * 4,
    "AmplitudeContrast": [0.07] * 4,
    "Best2DClass": [3, 3, 7, 7],
}


def cistem_star(path, **more):
    path.write_text(star_text(**{"": {f"cisTEM{name}": v for name, v in (CISTEM | more).items()}}))
    return path


def test_a_cistem_table_and_its_relion_form(tmp_path):
    write_mrc(tmp_path / "a b.mrc", images())
    table = read_particles(cistem_star(tmp_path / "a.star", StackFilename=["'a b.mrc'"] * 4))
    out = publish(tmp_path / "out", table)
    for particles in (table, read_particles(out / "particles.star")):
        np.testing.assert_array_equal(read_all(particles), images()[[5, 0, 1, 2]])
        assert particles.origins_px[0].tolist() == [-2, 0.5] and particles.warnings == []
        assert [particles.table.relion[f"rlnAngle{name}"][0] for name in ("Rot", "Tilt", "Psi")] == [
            30,
            20,
            10,
        ]
        assert (particles.ctf.voltage_kv[0], particles.ctf.phase_shift_rad[0]) == (200, np.pi / 2)
        assert group_labels(particles, "class").tolist() == list("3377")
    assert write_subset(out, tmp_path / "best.txt", where="cisTEMScore > 2") == (2, 4)


def test_the_stack_of_a_cistem_table_that_names_none(tmp_path):
    table = cistem_star(tmp_path / "a.star")
    write_mrc(tmp_path / "other.mrc", images(seed=1))
    assert "the only one in its folder" in read_particles(table).warnings[0]
    write_mrc(tmp_path / "third.mrcs", images(seed=2))
    with pytest.raises(InputError, match="beside it as a.mrc"):
        read_particles(table)
    write_mrc(tmp_path / "a.mrc", images())
    np.testing.assert_array_equal(read_all(read_particles(table)), images()[[5, 0, 1, 2]])
    for bad, message in (({"PositionInStack": [1, 0, 2, 3]}, "Pos"), ({"Defocus1": [1, "x", 1, 1]}, "Def")):
        with pytest.raises(InputError, match=f"row 2: cisTEM{message}"):
            read_particles(cistem_star(table, **bad))


def test_paths_that_start_with_an_arrow(tmp_path):
    write_mrc(tmp_path / "J1/s.mrc", images())
    particles = read_particles(
        write_table(tmp_path / "a.star", ["2@>J1/s.mrc", ">1@J1/s.mrc", "2@./J1/s.mrc"])
    )
    np.testing.assert_array_equal(read_all(particles), images()[[1, 0, 1]])
    first, second, third = particles.image_ids()
    assert first == third != second


def write_spider(path, data, order="<"):
    header = np.zeros(256, f"{order}f4")
    n, box, _ = data.shape
    header[[0, 1, 4, 11, 12, 21, 22, 23, 25]] = 1, box, 1, box, 256 // box, 1024, 4 * box, 2, n
    path.write_bytes(
        header.tobytes() + b"".join(header.tobytes() + i.astype(header.dtype).tobytes() for i in data)
    )
    return path


@pytest.mark.parametrize("name", ["s.stk", "s.mrcs", "s.dat"])
@pytest.mark.parametrize("order", "<>")
def test_a_spider_stack_is_named(tmp_path, name, order):
    stack = write_spider(tmp_path / name, images(), order)
    for path in (stack, write_table(tmp_path / "a.star", [f"1@{name}:spi"])):
        with pytest.raises(InputError, match=f"{name} is a SPIDER file.*converts"):
            read_particles(path)


def test_the_advice_converts_a_spider_stack(relion, tmp_path):
    write_spider(tmp_path / "s.spi", images())
    with pytest.raises(InputError) as refusal:
        read_particles(write_table(tmp_path / "TABLE.star", ["2@s.spi", "1@s.spi"]))
    subprocess.run(str(refusal.value).rpartition(": ")[2].split(), cwd=tmp_path, check=True, timeout=60)
    np.testing.assert_array_equal(read_all(read_particles(tmp_path / "converted.star")), images()[[1, 0]])


@pytest.mark.parametrize(
    ("name", "start", "kind"),
    [
        ("a.hdf", b"\x89HDF\r\n", "HDF5"),
        ("a.mrcs", b"II*\0", "TIFF"),
        ("a.img", b"\7", "IMAGIC"),
        ("a.dm4", b"\0\0\0\4", "Gatan"),
        ("a.par", b"C  PSI", "Frealign"),
        ("a.star.gz", b"\x1f\x8b\x08", "compressed"),
    ],
)
def test_other_files_are_named(tmp_path, name, start, kind):
    (tmp_path / name).write_bytes(start + b"\x11" * 2000)
    with pytest.raises(InputError, match=f"{name} is .*{kind}"):
        read_particles(tmp_path / name)


ROWS = np.arange(210)
TILTS = np.tile(np.arange(-30, 31, 3), 10)


@pytest.mark.parametrize(
    ("groups", "b_factors", "scales", "tilted"),
    [
        (ROWS // 21, -4 * (ROWS % 21), np.cos(np.radians(TILTS)), True),
        (ROWS // 21, 0 * ROWS, np.cos(np.radians(TILTS)), True),
        (ROWS // 21, ROWS // 21, 1 + ROWS // 21 / 100, False),  # fitted for each micrograph
        (ROWS // 21, ROWS // 2, 1 + ROWS // 2 / 100, False),  # and regrouped
        (ROWS // 21, ROWS, 1 + ROWS / 100, False),  # fitted for each particle
        (ROWS, 0 * ROWS, 1 + 0 * ROWS, False),
    ],
)
def test_a_tilt_series_is_named(tmp_path, groups, b_factors, scales, tilted):
    columns = {"rlnGroupName": groups, "rlnCtfBfactor": b_factors, "rlnCtfScalefactor": scales}
    warnings = read_particles(star_project(tmp_path, 210, **columns)).warnings
    assert ["tilt series" in text and "10 particles" in text for text in warnings] == [True] * tilted
