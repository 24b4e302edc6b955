import resource
import shutil
import unicodedata
from dataclasses import astuple

import numpy as np
import pytest
from particle_files import (
    OPTICS,
    cs_fields,
    cs_project,
    images,
    read_all,
    star_project,
    write_cs,
    write_mrc,
    write_table,
)
from scipy.spatial.transform import Rotation

from aspire_ginv.errors import InputError
from aspire_ginv.io.inputs.particles import read_particles
from aspire_ginv.io.inputs.relion import columns as star_columns
from aspire_ginv.io.inputs.text import text_lines


def assert_same(a, b):
    np.testing.assert_array_equal(read_all(a), read_all(b))
    np.testing.assert_allclose(a.pixel_angstrom, b.pixel_angstrom, rtol=1e-6)
    np.testing.assert_allclose(astuple(a.ctf)[:-4], astuple(b.ctf)[:-4], rtol=1e-6)
    np.testing.assert_equal(astuple(a.ctf)[-4:], astuple(b.ctf)[-4:])


def test_real_star_and_cs_agree(shared):
    assert_same(*(read_particles(shared / f"data/real/empiar_10076_7.{kind}") for kind in ("star", "cs")))


def test_real_optics_groups(shared):
    particles = read_particles(shared / "data/real/sample_particles_relion31.star")
    assert particles.ctf.voltage_kv.tolist() == [300] * 8 + [200] * 9
    assert particles.origins_px[2] == pytest.approx([0.1996 / 1.4, -0.0504 / 1.4])
    assert particles.warnings == []


SAVED_AS = {
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "cr": lambda t: t.replace("\n", "\r").encode(),
    "bom": lambda t: t[t.index("data_") :].encode("utf-8-sig"),
    "utf16": lambda t: t.encode("utf-16"),
    "legacy comment": lambda t: ("# größe\n" + t).encode("cp1252"),
    "tabs": lambda t: t.replace(" ", "\t").replace("\n", "\t\n\t").encode(),
    "comments": lambda t: t.replace("\n", " # it's fine\n# data_not\n\n").encode(),
    "no last line end": lambda t: t.rstrip().encode(),
    "quoted": lambda t: t.replace("000002@stack.mrcs", "'2@stack.mrcs'").replace("30.0", '"30.0"').encode(),
    "format suffix": lambda t: t.replace(".mrcs", ".mrcs:mrcs").encode(),
    "more blocks": lambda t: (
        f"data_general\n_rlnTomoSubTomosAre2DStacks 0\ndata_empty\n{t}data_x\nloop_\n_a\n".encode()
    ),
    "optics as pairs": lambda t: (
        "data_optics\n"
        + "".join(f"_{k} {v[0]}\n" for k, v in OPTICS.items())
        + t[t.index("data_particles") :]
    ).encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_star_as_people_save_it(tmp_path, form):
    clean = star_project(tmp_path)
    (tmp_path / "saved.STAR").write_bytes(SAVED_AS[form](clean.read_text()))
    assert_same(read_particles(tmp_path / "saved.STAR"), read_particles(clean))


@pytest.mark.parametrize("name", ["my stack é.mrcs", "it's.mrcs", "a#1.mrcs", "100%20.mrcs", "me@lab/s.mrcs"])
def test_awkward_stack_names(tmp_path, name):
    write_mrc(tmp_path / unicodedata.normalize("NFD", name), images())
    names = [f'"{i}@{name}"' if " " in name else f"{i}@{name}" for i in (3, 1)]
    np.testing.assert_array_equal(
        read_all(read_particles(write_table(tmp_path / "a.star", names))), images()[[2, 0]]
    )


def test_a_legacy_code_page_is_named_and_not_guessed(tmp_path):
    star = star_project(tmp_path, rlnMicrographName=["é.mrc"] * 6)
    star.write_bytes(star.read_text().encode("cp1252"))
    assert "row 1: the text is not UTF-8" in read_particles(star).warnings[0]
    star.write_bytes(star.read_bytes().replace(b"stack", b"\xe9"))
    with pytest.raises(InputError, match="name is not UTF-8"):
        read_particles(star)


def test_columns_are_numbers_or_their_own_text(tmp_path, monkeypatch):
    monkeypatch.setattr(star_columns, "_BATCH_ROWS", 2)
    text = {
        "rlnMicrographName": ["007", "07", "7"],
        "late": ["01", "1.50", "x"],
        "missing": ["a", "nan", "<NA>"],
        "flag": ["True", "False", "True"],
    }
    star = star_project(tmp_path, 3, **text, whole=[1, 2, 3], real=[1, 2, 2.5], empty=['""', "a", "''"])
    columns = read_particles(star).columns()
    assert {name: columns[name].tolist() for name in text} == text
    assert columns["empty"].tolist() == ["", "a", ""]
    assert (columns["whole"].dtype.kind, columns["real"].tolist()) == ("i", [1, 2, 2.5])
    assert columns["rlnVoltage"].tolist() == [300] * 3


def test_optics_groups_flags_and_own_values(tmp_path):
    write_mrc(tmp_path / "a.mrcs", images())
    write_mrc(tmp_path / "b.mrcs", images(box=16), pixel=0.5)
    optics = {label: values * 3 for label, values in OPTICS.items()} | {
        "rlnOpticsGroup": [7, 2, 3],
        "rlnImagePixelSize": [0.5, 2, 2],
        "rlnImageSize": [16, 8, 8],
        "rlnCtfDataAreCtfPremultiplied": [1, 0, 0],
        "rlnCtfDataAreCtfCorrected": [0, 0, 1],
    }
    own = {"rlnVoltage": [100, 120, 200], "rlnPhaseShift": [90] * 3, "rlnOriginXAngst": [4] * 3}
    names = ["1@a.mrcs", "1@b.mrcs", "2@a.mrcs"]
    star = write_table(tmp_path / "a.star", names, optics, rlnOpticsGroup=[2, 7, 3], **own)
    particles = read_particles(star, phase_flipped=True)
    assert particles.box_px.tolist() == [8, 16, 8]
    assert particles.origins_px.tolist() == [[2, 0], [8, 0], [2, 0]]
    assert particles.ctf.voltage_kv.tolist() == [100, 120, 200]
    assert particles.ctf.power.tolist() == [1, 2, 0]
    assert particles.ctf.flipped.tolist() == [True, False, False]
    assert particles.ctf.phase_shift_rad == pytest.approx(np.pi / 2)


def test_relion_30(tmp_path):
    old = {"rlnVoltage": 300, "rlnSphericalAberration": 2.7, "rlnAmplitudeContrast": 0.1, "rlnOriginY": -1.5}
    old |= {"rlnDetectorPixelSize": 5, "rlnMagnification": 25000}
    columns = {label: [value] * 6 for label, value in old.items()}
    particles = read_particles(star_project(tmp_path / "old", optics=None, rlnOpticsGroup=None, **columns))
    assert_same(particles, read_particles(star_project(tmp_path)))
    assert particles.origins_px[0].tolist() == [0, -1.5]


def test_pixel_size_from_the_header_or_nowhere(tmp_path):
    star = star_project(tmp_path, optics=OPTICS | {"rlnImagePixelSize": None, "rlnImageSize": None})
    particles = read_particles(star)
    assert particles.pixel_angstrom[0] == 2 and particles.ctf and "header" in particles.warnings[0]
    write_mrc(tmp_path / "stack.mrcs", images(), pixel=0)
    particles = read_particles(star)
    assert particles.ctf is None and "CTF was not corrected" in particles.warnings[0]


def test_a_stack_resized_after_its_table(tmp_path):
    star = star_project(tmp_path, rlnOriginX=[2] * 6)
    for header_pixel, origin in ((4, 1), (2, 2)):  # binned, then cropped
        write_mrc(tmp_path / "stack.mrcs", images(box=4), pixel=header_pixel)
        particles = read_particles(star)
        assert (particles.pixel_angstrom[0], particles.origins_px[0, 0]) == (header_pixel, origin)
        assert "box of 8 px" in particles.warnings[0]
    write_mrc(tmp_path / "stack.mrcs", images(box=4), pixel=0)
    with pytest.raises(InputError, match="row 1: the table gives a box of 8 px.*holds images of 4 px"):
        read_particles(star)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("000003@", "7@", "row 3 asks for image 7.*past the end of .*stack.mrcs, which holds 6"),
        ("000003@", "0@", "row 3.*counts from 1"),
        ("000003@", "", "row 3 does not say which"),
        ("000003@stack", "3@gone", "row 3: the stack 'gone.mrcs' is missing. Looked in /.*--datadir"),
        ("10200.0", "nan", "row 3: rlnDefocusU is 'nan'"),
        ("10200.0", "10200,0", "row 3: rlnDefocusU is '10200,0'"),
        ("1 10200.0", "2 10200.0", "row 3: optics group '2'"),
        ("1 10200.0", "x 10200.0", "row 3: optics group 'x'"),
        (" 9500.0 30.0\n", "", "line 31: row 6 has 3 values.*cut short"),
        ("000003@stack", "3@my stack", "row 3 has 6 values.*quotes"),
        ("2.7 0.1", "2.7 10", "rlnAmplitudeContrast is '10'"),
        ("rlnDefocusV", "rlnDefocusU", "named twice"),
        ("rlnDefocusAngle", "rlnTomoName", "tomography"),
        ("2.0 8 2", "2.0 8 3", "tomography"),
        ("rlnImageName", "rlnMicrographName", "Extract the particles"),
        ("\n00000", "\n#", "no particles"),
        ("data_", "", "no line that starts with data_"),
    ],
)
def test_star_refusals(tmp_path, old, new, message):
    star = star_project(tmp_path)
    star.write_text(star.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"input.star.*{message}"):
        read_particles(star)


@pytest.mark.parametrize("root", ["project", "project/Select/job2", "project/Select", "working", "data"])
def test_path_search(tmp_path, monkeypatch, root):
    for seed, folder in enumerate("ab"):
        write_mrc(tmp_path / root / "Extract" / folder / "s.mrcs", images(seed=seed))
    star = write_table(tmp_path / "project/Select/job2/p.star", ["2@Extract/b/s.mrcs", "2@Extract/a/s.mrcs"])
    (tmp_path / "working").mkdir(exist_ok=True)
    monkeypatch.chdir(tmp_path / "working")
    (tmp_path / "link.star").symlink_to(star)
    for path in (star, "../link.star"):
        particles = read_particles(path, datadir="../data/Extract" if root == "data" else None)
        np.testing.assert_array_equal(read_all(particles), [images(seed=1)[1], images(seed=0)[1]])
        assert particles.warnings == []


def test_datadir_comes_first_but_never_merges_two_stacks(tmp_path):
    write_mrc(tmp_path / "data" / "s.mrcs", images(seed=1))
    write_mrc(tmp_path / "a" / "s.mrcs", images())
    for name in ("1@a/s.mrcs", "1@/another/machine/s.mrcs"):
        particles = read_particles(write_table(tmp_path / "p.star", [name]), datadir=tmp_path / "data")
        np.testing.assert_array_equal(read_all(particles), images(seed=1)[:1])
    with pytest.raises(InputError, match="row 2: the stack 'b/s.mrcs' is missing"):
        read_particles(
            write_table(tmp_path / "p.star", ["1@a/s.mrcs", "1@b/s.mrcs"]), datadir=tmp_path / "data"
        )


def test_doubtful_finds_are_pointed_out(tmp_path, monkeypatch):
    star = star_project(tmp_path / "a")
    monkeypatch.chdir(write_mrc(tmp_path / "b" / "stack.mrcs", images(seed=1)).parent)
    particles = read_particles(star)
    np.testing.assert_array_equal(read_all(particles), images())
    assert "could be" in particles.warnings[0]
    assert "taken from beside it" in read_particles(write_table(star, ["1@Extract/stack.mrcs"])).warnings[0]


def test_shuffled_rows_of_more_stacks_than_file_handles(tmp_path):
    data = images(1200).reshape(600, 2, 8, 8)
    for i, pair in enumerate(data):
        write_mrc(tmp_path / f"{i}.mrcs", pair)
    order = np.random.default_rng(0).permutation(1200)
    star = write_table(tmp_path / "p.star", [f"{i % 2 + 1}@{i // 2}.mrcs" for i in order])
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        np.testing.assert_array_equal(read_all(read_particles(star)), images(1200)[order])
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_passthrough_is_found_and_joined_on_uid(tmp_path):
    table = cs_project(tmp_path)
    write_cs(table.with_name("J2_passthrough_particles_excluded.cs"), {"uid": np.arange(6)})
    particles = read_particles(table)
    assert_same(particles, read_particles(star_project(tmp_path)))
    assert particles.files[1].name == "J2_passthrough_particles.cs"
    with pytest.raises(InputError, match="row 1: uid .* is not in"):
        read_particles(table, passthrough=table.with_name("J2_passthrough_particles_excluded.cs"))


def test_two_fitting_passthrough_files_need_a_choice(tmp_path):
    table = cs_project(tmp_path)
    other = shutil.copy(table.with_name("J2_passthrough_particles.cs"), table.with_name("passthrough2.cs"))
    with pytest.raises(InputError, match="Several passthrough files.*--passthrough"):
        read_particles(table)
    assert len(read_particles(table, passthrough=other)) == 6


def test_cs_shifts_poses_and_a_long_header(tmp_path):
    poses = np.vstack([np.random.default_rng(0).normal(size=(4, 3)), [0, 0, 0], [0, 0, 1]])
    more = {
        "alignments3D/pose": poses,
        "alignments3D/shift": [[1.0, -2]] * 6,
        "alignments3D/psize_A": [4.0] * 6,
    }
    more |= {f"components_mode_{i}/value": np.zeros(6) for i in range(400)}
    particles = read_particles(cs_project(tmp_path, **more))
    assert particles.origins_px[0].tolist() == [2, -4]
    assert particles.columns()["alignments3D/shift[1]"][0] == -2
    angles = np.column_stack([particles.table.relion[f"rlnAngle{name}"] for name in ("Rot", "Tilt", "Psi")])
    matrices = Rotation.from_euler("ZYZ", angles, degrees=True).as_matrix()
    np.testing.assert_allclose(matrices, Rotation.from_rotvec(poses).as_matrix(), atol=1e-12)


def test_cs_refusals(tmp_path):
    path = write_cs(tmp_path / "a.cs", cs_fields())
    for content, cause in ((path.read_bytes()[:-5], "cut short"), (b"\x95CSDAT....", "compressed")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=f"a.cs .*{cause}"):
            read_particles(path)
    with pytest.raises(InputError, match="--passthrough goes with a .cs file"):
        read_particles(star_project(tmp_path), passthrough=path)


def test_plain_rows_are_parsed_as_starfile_parses_them():
    rows = ["1@a.mrcs\t007 1.5 -3 1e3 50%", "2@a.mrcs  8 2 +4 -.5E-1 NA"]
    for ours, theirs in zip(star_columns._parse_plain(rows, {0, 5}), star_columns._parse_any(rows, {0, 5})):
        assert ours.dtype == theirs.dtype and ours.tolist() == theirs.tolist()
    for odd in ("'a b' 1", "a 1_0", "a nan", "a 1-2", "a 12345678901234567890"):
        assert star_columns._parse_plain([odd], {0}) is None


@pytest.mark.filterwarnings("error")
def test_a_text_file_is_closed_after_reading(tmp_path):
    (tmp_path / "a.txt").write_text("one\ntwo\n")
    assert list(text_lines(tmp_path / "a.txt")) == [(1, "one"), (2, "two")]
