import json
import shutil
import subprocess

import mrcfile
import numpy as np
import pytest
import starfile
from particle_files import cs_project, images, made_up_result, publish, read_all, star_project, write_mrc

from aspire_ginv.errors import InputError
from aspire_ginv.io.inputs.particles import read_particles
from aspire_ginv.io.inputs.relion.star import read_star, split_row
from aspire_ginv.io.outputs.results import read_result, reopen_input, result_names

GROUPS = ["a b", "nan", 'say "x", é', "", "007", "#1"]


def test_round_trip(tmp_path):
    particles, result = read_particles(star_project(tmp_path)), made_up_result(6, GROUPS)
    result.run["eigenvalues"] = np.array([0.5, np.nan])
    out = publish(tmp_path / "out", particles, result)
    assert sorted(path.name for path in out.iterdir()) == sorted(result_names(particles))
    again = read_result(out)
    np.testing.assert_array_equal(again.coordinates, result.coordinates)
    np.testing.assert_array_equal(again.outlier_score, result.outlier_score)
    np.testing.assert_array_equal(again.neighbors["indices"], result.neighbors["indices"])
    assert again.groups.tolist() == GROUPS
    assert (again.run["format_version"], again.run["eigenvalues"]) == (1, [0.5, None])
    lines = (out / "embedding.csv").read_text().splitlines()
    assert lines[:3] == ["index,phi_1,phi_2,outlier_score,group", "0,-1,1,0,a b", "1,,,,nan"]
    assert np.load(out / "z.npy").dtype == np.float32
    assert read_particles(out / "particles.star").columns()["ginvGroup"].tolist() == GROUPS


def test_point_sets_have_no_table(tmp_path):
    out = publish(tmp_path / "out", None, made_up_result(4))
    assert not (out / "particles.star").exists() and read_result(out).groups is None
    with pytest.raises(InputError, match="not made from particle images"):
        reopen_input(out)


def test_every_block_and_value_is_kept(tmp_path):
    values = ["007", "1.50E+00", "'a  b'", "it's", "x#y", '"é"']
    star = star_project(tmp_path, note=values)
    star.write_text(f"data_general\n_title 'my run'\n{star.read_text()}data_more\nloop_\n_a\n1\n2\n")
    before, after = (
        read_star(star),
        read_star(publish(tmp_path / "out", read_particles(star)) / "particles.star"),
    )
    assert [block for block in after if block.name != "particles"] == before[:2] + before[3:]
    assert after[2].labels == [*before[2].labels, "ginvPhi1", "ginvPhi2", "ginvOutlierScore"]
    assert [split_row(row)[:-3] for row in after[2].rows] == [split_row(row) for row in before[2].rows]
    assert [split_row(row)[-4] for row in after[2].rows] == values


def test_an_earlier_embedding_is_replaced(tmp_path):
    names = "Phi1", "Phi7", "State", "StateProbability", "Position2", "Position2Error"
    earlier = {f"ginv{name}": [9] * 6 for name in names}
    star = star_project(tmp_path, **earlier, ginvGroup=["a"] * 6, last=[5] * 6)
    table = starfile.read(publish(tmp_path / "out", read_particles(star)) / "particles.star")["particles"]
    assert list(table.columns[-5:]) == ["rlnDefocusAngle", "last", "ginvPhi1", "ginvPhi2", "ginvOutlierScore"]
    np.testing.assert_array_equal(table["ginvPhi1"].astype("f4"), made_up_result(6).coordinates[:, 0])


def make_input(kind, folder):
    if kind == "star":
        return star_project(folder)
    if kind == "star 3.0":
        old = {"rlnVoltage": 300, "rlnSphericalAberration": 2.7, "rlnAmplitudeContrast": 0.1}
        old |= {"rlnDetectorPixelSize": 5, "rlnMagnification": 25000}
        star = star_project(folder, optics=None, rlnOpticsGroup=None, **{k: [v] * 6 for k, v in old.items()})
        star.write_text(star.read_text().replace("# version 30001", "").replace("data_particles", "data_"))
        return star
    if kind == "cs":
        return cs_project(folder, **{"alignments2D/shift": np.ones((6, 2))})
    if kind == "mrc":
        return write_mrc(folder / "my stack.MRC", images())
    np.save(folder / "a.npy", images()[: 6 if kind == "npy" else 2].astype(float))
    write_mrc(folder / "b.mrcs", images()[2:], pixel=0)
    (folder / "list.txt").write_text("a.npy\nb.mrcs\n")
    return folder / ("a.npy" if kind == "npy" else "list.txt")


KINDS = ["star", "star 3.0", "cs", "mrc", "npy", "txt"]


@pytest.mark.parametrize("kind", KINDS)
def test_relion_opens_the_table(relion, tmp_path, kind):
    particles = read_particles(make_input(kind, tmp_path))
    publish(tmp_path / "out", particles, made_up_result(6, ["a b", "c"] * 3))
    for command in (
        "relion_stack_create --i out/particles.star --o copy",
        "relion_star_handler --i out/particles.star --o some.star --select rlnOpticsGroup --minval 1",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True, timeout=60)
    np.testing.assert_array_equal(mrcfile.read(tmp_path / "copy.mrcs"), images())
    columns = read_particles(tmp_path / "some.star").columns()
    np.testing.assert_array_equal(columns["ginvPhi1"].astype("f4"), made_up_result(6).coordinates[:, 0])
    assert columns["ginvGroup"].tolist() == ["a b", "c"] * 3


@pytest.mark.parametrize("kind", KINDS)
def test_the_written_table_describes_the_same_particles(tmp_path, kind):
    particles = read_particles(make_input(kind, tmp_path))
    again = read_particles(publish(tmp_path / "out", particles) / "particles.star")
    np.testing.assert_array_equal(read_all(again), images())
    np.testing.assert_array_equal(again.origins_px, particles.origins_px)
    assert (again.ctf is None) == (particles.ctf is None)
    if particles.ctf:
        np.testing.assert_allclose(again.ctf.defocus_angle_rad, particles.ctf.defocus_angle_rad, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("moved", ["project", "project/out"])
def test_the_input_is_found_after_a_move(tmp_path, kind, moved):
    (tmp_path / "project").mkdir()
    publish(
        tmp_path / "project/out", read_particles(make_input(kind, tmp_path / "project"), phase_flipped=True)
    )
    shutil.copytree(tmp_path / moved, tmp_path / "far/away", copy_function=shutil.copy)
    shutil.rmtree(tmp_path / moved)
    particles = reopen_input(tmp_path / "far/away" / ("out" if moved == "project" else ""))
    np.testing.assert_array_equal(read_all(particles), images())
    assert particles.phase_flipped


def test_stacks_of_the_working_folder_are_found_from_elsewhere(tmp_path, monkeypatch):
    star = star_project(tmp_path / "tables")
    (tmp_path / "work").mkdir()
    shutil.move(star.with_name("stack.mrcs"), tmp_path / "work")
    monkeypatch.chdir(tmp_path / "work")
    out = publish(tmp_path / "out", read_particles(star))
    monkeypatch.chdir(tmp_path)
    assert len(reopen_input(out)) == 6
    (tmp_path / "work").rename(tmp_path / "data")
    with pytest.raises(InputError, match="missing"):
        reopen_input(out)
    assert len(reopen_input(out, datadir="data")) == 6


def test_a_changed_input_is_refused(tmp_path):
    star = star_project(tmp_path)
    out = publish(tmp_path / "out", read_particles(star))
    write_mrc(tmp_path / "stack.mrcs", images(seed=1))
    with pytest.raises(InputError, match="not those that were embedded"):
        reopen_input(out)
    star.write_text(star.read_text().replace("000001@", "000002@"))
    with pytest.raises(InputError, match="name other images"):
        reopen_input(out)
    star.unlink()
    with pytest.raises(InputError, match="missing. Looked for .*input.star"):
        reopen_input(out)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("run.json", lambda text: json.dumps({"format_version": 5}), "format 5.*Upgrade"),
        ("run.json", lambda text: text[:20], "run.json is not as embed wrote it"),
        ("embedding.csv", lambda text: text.rsplit("\n", 2)[0], "embedding.csv is not as"),
        ("embedding.csv", lambda text: text.replace("\n2,", "\n3,"), "in order"),
    ],
)
def test_damaged_and_newer_results(tmp_path, name, change, cause):
    path = publish(tmp_path / "out", None, made_up_result(4)) / name
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=cause):
        read_result(path.parent)
