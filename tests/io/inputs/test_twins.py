import numpy as np
import pytest
from particle_files import OPTICS, cs_fields, write_cs, write_mrc, write_table
from stacks import hinge

from aspire_ginv import read_particles
from aspire_ginv.io.inputs import twins
from aspire_ginv.io.inputs.stack import ArrayStack
from aspire_ginv.io.inputs.subtraction import is_subtracted
from aspire_ginv.io.inputs.twins import particle_owners


def noise(n, box=8):
    return np.random.default_rng(0).standard_normal((n, box, box), np.float32)


def test_images_of_the_same_noise_are_twins_at_any_scale_or_small_shift():
    fields = noise(40, 72)
    images = np.concatenate(
        [
            fields[:, 4:68, 4:68],
            fields[:5, 4:68, 4:68],
            np.rint(3 - 10 * fields[5:10, 4:68, 4:68]),
            fields[10:15, 1:65, 7:71],
            fields[10:12, 5:69, 2:66],
        ]
    )
    assert particle_owners(ArrayStack(images)).tolist() == [*range(40), *range(15), 10, 11]


@pytest.mark.parametrize("snr", [None, 2.0])
def test_images_that_only_look_alike_are_not(snr):
    images = hinge(600, size=48, snr=snr)[0]
    images[:20] = 0
    assert particle_owners(ArrayStack(images)).max() == 599


def test_all_images_are_read_only_if_a_sample_holds_twins(monkeypatch):
    monkeypatch.setattr(twins, "_RUN", 16)
    read, counts, images = ArrayStack.read, [], noise(600, 32)
    monkeypatch.setattr(ArrayStack, "read", lambda self, rows: counts.append(len(rows)) or read(self, rows))
    assert particle_owners(ArrayStack(images)).max() == 599 and sum(counts) == 128
    assert particle_owners(ArrayStack(images[np.r_[:300, :300]])).tolist() == 2 * list(range(300))


# Rows 0 and 1 were picked close together, and 2 and 3 were centred on one place. Row 4 is elsewhere.
X, ORIGINS_PX = np.array([100, 101, 200, 206, 100, 110.0]), np.array([0, 0, 0, 3, 0, 0.0])
MICROGRAPHS, OWNERS = ["a", "a", "a", "a", "b", "b"], [0, 0, 1, 1, 2, 3]


def star_owners(folder, n=6, **columns):
    write_mrc(folder / "stack.mrcs", noise(n))
    names, optics = [f"{i + 1}@stack.mrcs" for i in range(n)], OPTICS | {"rlnMicrographPixelSize": [1.0]}
    return particle_owners(read_particles(write_table(folder / "a.star", names, optics, **columns))).tolist()


def test_picks_that_coincide_in_a_star_file(tmp_path):
    places = {"rlnMicrographName": MICROGRAPHS, "rlnCoordinateX": X, "rlnCoordinateY": [50] * 6}
    assert star_owners(tmp_path, **places, rlnOriginXAngst=2 * ORIGINS_PX, rlnOriginYAngst=[0] * 6) == OWNERS


def test_picks_that_coincide_in_a_cs_file(tmp_path):
    write_mrc(tmp_path / "stack.mrc", noise(6))
    fields = {
        "location/micrograph_path": [name.encode() for name in MICROGRAPHS],
        "location/micrograph_shape": [[300, 4000]] * 6,
        "location/micrograph_psize_A": np.ones(6),
        "location/center_x_frac": X / 4000,
        "location/center_y_frac": np.full(6, 0.5),
        "alignments2D/shift": np.column_stack([ORIGINS_PX, np.zeros(6)]),
    }
    assert (
        particle_owners(read_particles(write_cs(tmp_path / "a.cs", cs_fields() | fields))).tolist() == OWNERS
    )


@pytest.mark.parametrize("x", [0, "nan", "none"])
def test_placeholders_are_no_places(tmp_path, x):
    places = {"rlnMicrographName": ["a"] * 12, "rlnCoordinateX": [x] * 12, "rlnCoordinateY": [0] * 12}
    assert star_owners(tmp_path, 12, **places) == list(range(12))


def test_subtracted_images_of_one_original_are_twins(tmp_path):
    assert star_owners(tmp_path, rlnImageOriginalName=[f"{i + 1}@old.mrcs" for i in OWNERS]) == OWNERS


@pytest.mark.parametrize("placed", [True, False])
def test_a_filaments_segments_are_no_twins_but_share_a_block(tmp_path, placed):
    """Each filament's three boxes overlap, 2 px apart."""
    rows = np.arange(90)
    write_mrc(
        tmp_path / "s.mrcs", np.array([f[:, x : x + 64] for f in noise(30, 68)[:, :64] for x in (0, 2, 4)])
    )
    columns = {"rlnMicrographName": rows // 6, "rlnHelicalTubeID": 1 + rows // 3 % 2}
    if placed:
        columns |= {"rlnCoordinateX": 2 * (rows % 3), "rlnCoordinateY": 200 * (rows // 3)}
    names, optics = [f"{i + 1}@s.mrcs" for i in rows], OPTICS | {"rlnImageSize": [64]}
    particles = read_particles(write_table(tmp_path / "a.star", names, optics, **columns))
    assert particle_owners(particles).tolist() == rows.tolist()
    blocks = twins.noise_blocks(particles, rows).reshape(30, 3)
    assert len(set(blocks[:, 0])) == 30 and not np.ptp(blocks, axis=1).any()


@pytest.mark.parametrize(
    "name, columns, expected",
    [
        ("stack", {}, False),
        ("unsubtracted", {}, False),
        ("J7_subtracted_particles", {}, True),
        ("stack", {"rlnImageOriginalName": ["1@old.mrcs", "2@old.mrcs"]}, True),
    ],
)
def test_a_subtraction_is_known_by_its_originals_or_its_name(tmp_path, name, columns, expected):
    write_mrc(tmp_path / f"{name}.mrcs", noise(2))
    table = write_table(tmp_path / "a.star", [f"{i}@{name}.mrcs" for i in (1, 2)], OPTICS, **columns)
    assert is_subtracted(read_particles(table)) == expected
