import numpy as np
import pytest
from particle_files import cs_project, images, star_project, write_mrc

from aspire_ginv.errors import InputError
from aspire_ginv.io.inputs.grouping import group_labels
from aspire_ginv.io.inputs.particles import read_particles
from aspire_ginv.io.inputs.symmetry import point_group


def test_classes_and_columns(tmp_path):
    star = star_project(
        tmp_path, rlnClassNumber=[10, 2] * 3, dose=[1.0, 2.5] * 3, rlnGroupName=["07", "7"] * 3
    )
    particles = read_particles(star)
    assert group_labels(particles, "class").tolist() == ["10", "2"] * 3
    assert group_labels(particles, "dose").tolist() == ["1", "2.5"] * 3
    assert group_labels(particles, "_rlnGroupName").tolist() == ["07", "7"] * 3
    assert group_labels(read_particles(cs_project(tmp_path)), "class").tolist() == ["0", "1"] * 3


@pytest.mark.parametrize(
    ("by", "cause"),
    [
        ("class", "needs rlnClassNumber"),
        ("view", "needs refined poses"),
        ("rlnDefocusU", "6 different values"),
        ("rlnOpticsGrup", "Did you mean rlnOpticsGroup"),
    ],
)
def test_refusals(tmp_path, by, cause):
    with pytest.raises(InputError, match=cause):
        group_labels(read_particles(star_project(tmp_path, rlnAngleRot=[0] * 6, rlnAngleTilt=[0] * 6)), by)
    with pytest.raises(InputError, match="needs a table"):
        group_labels(read_particles(write_mrc(tmp_path / "a.mrcs", images())), by)


def views(folder, directions, mirrors=False, symmetry=None):
    x, y, z = directions.T
    angles = {
        "rlnAngleRot": np.rad2deg(np.arctan2(y, x)),
        "rlnAngleTilt": np.rad2deg(np.arctan2(np.hypot(x, y), z)),
    }
    return group_labels(
        read_particles(star_project(folder, len(x), **angles)), "view", mirrors=mirrors, symmetry=symmetry
    )


@pytest.mark.parametrize("one_octant", [False, True])
def test_views_are_compact_and_hold_a_few_hundred(tmp_path, one_octant):
    directions = np.random.default_rng(0).normal(size=(10_000, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions = np.abs(directions) if one_octant else directions
    labels = views(tmp_path, directions)
    names, sizes = np.unique(labels, return_counts=True)
    assert sizes.min() >= 150 and sizes.max() < 800
    assert min(np.linalg.norm(directions[labels == name].mean(axis=0)) for name in names) > 0.94


@pytest.mark.parametrize("mirrors", [False, True])
def test_separate_and_opposite_views(tmp_path, mirrors):
    directions = np.tile([[1.0, 0, 0], [-1, 0, 0], [0, 1, 0], [0, 0.5, 1]], (400, 1))
    labels = views(tmp_path, directions, mirrors).reshape(400, 4)
    assert (labels == labels[0]).all()
    assert len(set(labels[0])) == 4 - mirrors and (labels[0, 0] == labels[0, 1]) == mirrors


@pytest.mark.parametrize(("symmetry", "mirrors"), [("C3", False), ("D7", True), ("O", False), ("I", True)])
def test_views_that_the_symmetry_relates_share_a_compact_bin(tmp_path, symmetry, mirrors):
    random, group = np.random.default_rng(0), point_group(symmetry)
    group = np.concatenate([group, -group]) if mirrors else group
    directions = random.normal(size=(2000, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    others = np.einsum("ni,nij->nj", directions, random.choice(group, 2000))
    labels, again = views(tmp_path, np.concatenate([directions, others]), mirrors, symmetry).reshape(2, -1)
    assert (labels == again).all()
    for name in set(labels):
        members = directions[labels == name]
        cosines = np.einsum("i,gij,nj->gn", members[0], group, members).max(axis=0)
        assert 1 - cosines.mean() < 0.6 / len(group)
