import shutil

import numpy as np
import pytest
import yaml
from cryosparc.dataset import CSDAT_FORMAT, Dataset
from particle_files import cs_fields, cs_project, images, publish, read_all, write_cs, write_mrc
from scipy.spatial.transform import Rotation

from aspire_ginv.errors import InputError
from aspire_ginv.io.inputs.grouping import about_class_numbers, group_labels
from aspire_ginv.io.inputs.particles import read_particles
from aspire_ginv.io.outputs.results import reopen_input
from aspire_ginv.workflows.select import write_subset

BEST = np.array([0, 10, 2, 2, 10, 0])
POSES, SHIFTS = (np.random.default_rng(0).normal(size=(6, 11, size)) for size in (3, 2))
POSTERIOR = np.eye(11)[BEST] / 2 + 0.04
OF_CLASSES = {"class_posterior": POSTERIOR, "pose": POSES, "shift": SHIFTS, "psize_A": np.full((6, 11), 4.0)}
MULTI = {f"alignments3D_multi/{key}": values for key, values in OF_CLASSES.items()}
NUMBERED = {
    f"alignments_class_{k}/{key}": values[:, k]
    for k in sorted(range(11), key=str)
    for key, values in OF_CLASSES.items()
}
IN_2D = {"alignments2D/class": [1, 1, 1, 5, 5, 5], "alignments2D/shift": [[1.0, 2]] * 6}
IN_3D = {"alignments3D/class": [0] * 6, "alignments3D/pose": POSES[:, 1], "alignments3D/shift": SHIFTS[:, 1]}


def job(folder, own, passed=None):
    """The images and CTFs are in the passthrough file."""
    write_mrc(folder / "stack.mrc", images())
    write_cs(folder / "J2_passthrough_particles.cs", cs_fields() | (passed or {}))
    return write_cs(folder / "J2_particles.cs", {"uid": cs_fields()["uid"]} | own)


def poses(particles):
    angles = np.column_stack([particles.table.relion[f"rlnAngle{name}"] for name in ("Rot", "Tilt", "Psi")])
    return Rotation.from_euler("ZYZ", angles, degrees=True).as_matrix()


@pytest.mark.parametrize("own", [MULTI, NUMBERED, IN_2D | MULTI])
def test_each_particle_takes_its_likeliest_class(tmp_path, own):
    particles = read_particles(job(tmp_path, own, IN_2D | IN_3D))
    assert group_labels(particles, "class").tolist() == BEST.astype(str).tolist()
    assert (particles.table.relion["rlnClassNumber"] == BEST + 1).all()
    np.testing.assert_allclose(poses(particles), Rotation.from_rotvec(POSES[range(6), BEST]).as_matrix())
    np.testing.assert_allclose(particles.origins_px, 2 * SHIFTS[range(6), BEST])
    assert (
        particles.warnings == [] and "group N has rlnClassNumber N + 1" in about_class_numbers(particles)[0]
    )


def test_a_passthroughs_alignments_never_override(tmp_path):
    particles = read_particles(job(tmp_path, IN_2D, IN_3D | MULTI))
    assert particles.origins_px[0].tolist() == [1, 2] and "rlnAngleRot" not in particles.table.relion
    assert group_labels(particles, "class").tolist() == list("111555")
    assert len(group_labels(particles, "view")) == 6
    particles = read_particles(job(tmp_path, IN_3D, IN_2D | MULTI))
    np.testing.assert_allclose(particles.origins_px, SHIFTS[:, 1])
    assert set(particles.table.relion["rlnClassNumber"]) == {1}


def test_rival_poses_in_one_file_are_pointed_out(tmp_path):
    assert "different poses" in read_particles(job(tmp_path, IN_3D | MULTI)).warnings[0]


@pytest.mark.parametrize(("split", "subsets"), [([0] * 6, None), ([1] * 6, None), ([0, 1] * 3, [1, 2] * 3)])
def test_half_sets_are_written_only_if_there_are_two(tmp_path, split, subsets):
    out = publish(tmp_path / "out", read_particles(job(tmp_path, {"alignments3D/split": split})))
    written = read_particles(out / "particles.star").columns().get("rlnRandomSubset")
    assert subsets == (None if written is None else written.tolist())


def test_signs_are_applied_and_survive_subsets(tmp_path):
    particles = read_particles(job(tmp_path, {"blob/sign": [-1.0, 1, 0] * 2}))
    signed = images() * np.array([1, -1, 1] * 2)[:, None, None]
    np.testing.assert_array_equal(read_all(particles), images())
    written = read_particles(publish(tmp_path / "out", particles) / "particles.star")
    for stack in (particles, written, particles.take(np.arange(6)).take(np.arange(5))):
        np.testing.assert_array_equal(stack.read_signed(np.array([4, 0, 1])), signed[[4, 0, 1]])


def test_a_table_without_its_ctf_finds_it_or_says_so(tmp_path):
    write_mrc(tmp_path / "stack.mrc", images())
    fields = cs_fields()
    table = write_cs(tmp_path / "copies/J7_particles.cs", {k: v for k, v in fields.items() if "ctf" not in k})
    (warning,) = read_particles(table).warnings
    assert "has no CTF" in warning and "--passthrough" in warning
    write_cs(tmp_path / "J7/J7_PassThrough.cs", fields)
    assert read_particles(table).ctf is not None


def write_group(path, kind="particle", **files):
    results = {prefix: {"metafile": f">{name}"} for prefix, name in files.items()}
    path.write_text(yaml.safe_dump({"group": {"type": kind}, "results": results}))
    return path


def test_a_result_group_says_which_file_holds_what(tmp_path):
    table = job(tmp_path, IN_3D | {"ctf/df1_A": [1.0] * 6}, IN_2D)
    passed = tmp_path.joinpath("J2_passthrough_particles.cs").rename(tmp_path / "rest.cs").name
    group = write_group(tmp_path / "J2.csg", alignments3D=table.name, blob=passed, ctf=passed)
    group.write_bytes(group.read_bytes() + "title: Größe\r\n".encode("cp1252"))
    particles = read_particles(group)
    assert particles.ctf.defocus_u_angstrom[1] == 10100 and particles.warnings == []
    np.testing.assert_allclose(particles.origins_px, SHIFTS[:, 1])
    np.testing.assert_array_equal(read_all(reopen_input(publish(tmp_path / "out", particles))), images())
    assert read_particles(table).files[1].name == passed
    for name in (passed, "J2.cs"):
        with pytest.raises(InputError, match="is an input"):
            write_subset(tmp_path / "out", tmp_path / name, where="index < 2", overwrite=True)


def test_bad_result_groups(tmp_path):
    path = tmp_path / "a.csg"
    for text in ("results: [", "results: 3", "!!python/object/apply:os.getcwd []", "results: {blob: {}}"):
        path.write_text(text)
        with pytest.raises(InputError, match="a.csg.* is not a cryoSPARC result group"):
            read_particles(path)
    with pytest.raises(InputError, match="group of 'volume'"):
        read_particles(write_group(path, "volume", map="a.cs"))
    with pytest.raises(InputError, match="'gone.cs', which is missing"):
        read_particles(write_group(path, blob="gone.cs"))


def test_a_subset_comes_with_its_result_group(tmp_path):
    out = publish(tmp_path / "out", read_particles(cs_project(tmp_path)))
    write_subset(out, tmp_path / "my: set.cs", where="index > 1")
    group = yaml.safe_load((tmp_path / "my: set.csg").read_text())
    assert group["group"]["type"] == "particle"
    assert group["results"] == {
        prefix: {"metafile": ">my: set.cs", "num_items": 4, "type": f"particle.{prefix}"}
        for prefix in ("blob", "ctf", "alignments2D")
    }
    assert len(Dataset.load(tmp_path / "my: set.cs")) == 4
    np.testing.assert_array_equal(read_all(read_particles(tmp_path / "my: set.csg")), images()[2:])


def test_an_exports_paths_lead_to_its_files_from_a_subsets_folder(tmp_path):
    write_mrc(tmp_path / "export/J1/stack.mrc", images())
    fields = cs_fields(6, ">J1/stack.mrc") | {"location/micrograph_path": np.array([b"J0/m.mrc"] * 6)}
    out = publish(tmp_path / "out", read_particles(write_cs(tmp_path / "export/a.cs", fields)))
    (tmp_path / "far/below").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "far/below")
    write_subset(out, tmp_path / "link/some.cs", where="index > 1")
    subset = Dataset.load(tmp_path / "link/some.cs")
    assert set(subset["blob/path"]) == {">../../export/J1/stack.mrc"}
    assert set(subset["location/micrograph_path"]) == {"J0/m.mrc"}  # which leads from the project
    np.testing.assert_array_equal(read_all(read_particles(tmp_path / "link/some.csg")), images()[2:])


def test_compressed_tables_whole_and_cut(tmp_path):
    plain = cs_project(tmp_path / "plain")
    shutil.copytree(tmp_path / "plain", tmp_path / "packed")
    for path in (tmp_path / "packed/J2").iterdir():
        Dataset.load(path).save(path, format=CSDAT_FORMAT)
    expected, found = read_particles(plain).columns(), read_particles(tmp_path / "packed/J2" / plain.name)
    assert {k: v.tolist() for k, v in found.columns().items()} == {k: v.tolist() for k, v in expected.items()}
    path = found.table.passthrough
    content = path.read_bytes()
    for length in [*range(6, len(content), 37), *range(len(content) - 20, len(content))]:
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match="compressed format, and is cut short"):
            read_particles(path)


@pytest.mark.parametrize(
    ("alpha", "scale"), [([1.2, 0.4, 1, 0, np.nan, -0.1], [1.2, 0.4, 1, 1, 1, 0]), ([0.0] * 6, None)]
)
def test_the_scale_is_the_one_fitted_with_the_poses(tmp_path, alpha, scale):
    own = IN_3D | {"alignments3D/alpha": alpha, "alignments2D/alpha": [0.5] * 6}
    assert read_particles(job(tmp_path, own)).ctf.scale == (scale and pytest.approx(scale))
