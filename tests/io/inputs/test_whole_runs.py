"""Awkward inputs, embedded: each gives its control's result, or its warning."""

import json
import warnings

import mrcfile
import numpy as np
import pytest
from particle_files import OPTICS, cs_fields, write_cs, write_table
from stacks import command, embed, hinge, save_stack

from aspire_ginv import InputError, InvariantEmbedding, read_particles, simulate_images
from aspire_ginv.io.inputs.stack import ArrayStack
from aspire_ginv.report.warnings.inputs import about_input

N = 60


@pytest.fixture
def stack(tmp_path):
    return save_stack(tmp_path / "stack.mrcs", hinge(N)[0], 8.0)


def table(path, rows, **columns):
    optics = OPTICS | {"rlnImageSize": [32], "rlnImagePixelSize": [8]}
    names = [f"{row + 1}@stack.mrcs" for row in rows]
    return write_table(path, names, optics, rlnDefocusU=500 + rows, rlnDefocusV=500 + rows, **columns)


def warned(folder):
    return json.loads((folder / "run.json").read_text())["warnings"]


def test_an_expanded_table_gives_the_result_of_its_images(stack, tmp_path):
    rows = np.concatenate([np.repeat(np.arange(N), 2), np.arange(N)[::-1]])
    first = np.arange(0, 2 * N, 2)
    origins = np.random.default_rng(0).normal(size=len(rows))
    once = embed(table(tmp_path / "a.star", rows[first], rlnOriginXAngst=origins[first]), tmp_path / "a")
    expanded = embed(table(tmp_path / "b.star", rows, rlnOriginXAngst=origins), tmp_path / "b")
    np.testing.assert_allclose(expanded, once[rows], atol=1e-4)
    a, b = (np.load(tmp_path / name / "neighbors.npz") for name in "ab")
    np.testing.assert_array_equal(rows[b["indices"]], a["indices"][rows])
    np.testing.assert_allclose(b["shifts"], a["shifts"][rows], atol=1e-3)
    assert sum("180 rows name 60 images" in text for text in warned(tmp_path / "b")) == 1


def test_copies_in_different_groups_are_embedded_in_each(stack, tmp_path):
    rows, classes = np.tile(np.arange(N), 3), np.repeat([1, 2, 1], N)
    z = embed(table(tmp_path / "a.star", rows, rlnClassNumber=classes), tmp_path / "a", "--by", "class")
    indices = np.load(tmp_path / "a/neighbors.npz")["indices"]
    assert (rows[indices] != rows[:, None]).all() and (classes[indices] == classes[:, None]).all()
    assert np.isfinite(z).all() and (z[:N] == z[2 * N :]).all()
    with pytest.raises(InputError, match="without its repeats, holds 3"):
        InvariantEmbedding().fit(read_particles(table(tmp_path / "b.star", rows % 3)))


def test_recorded_signs_give_the_controls_embedding_and_movie(tmp_path):
    results = []
    for name, signs in (("same", np.ones(N)), ("mixed", np.repeat([1, -1], N // 2))):
        save_stack(tmp_path / f"{name}.mrcs", hinge(N)[0] * signs[:, None, None].astype("f4"))
        fields = {
            k: v for k, v in cs_fields(N, f"{name}.mrcs").items() if k != "blob/shape" and "ctf" not in k
        }
        z = embed(write_cs(tmp_path / f"{name}.cs", fields | {"blob/sign": -signs}), tmp_path / name)
        assert command("movie", tmp_path / name, "-o", tmp_path / f"{name}_movie.mrcs") == 0
        results.append((z, mrcfile.read(tmp_path / f"{name}_movie.mrcs")))
        assert not any("both signs" in text for text in warned(tmp_path / name))
    for control, mixed in zip(*results):
        np.testing.assert_array_equal(mixed, control)


def test_a_missing_ctf_is_said_once_by_the_command_and_in_python(stack, tmp_path):
    star = write_table(tmp_path / "a.star", [f"{i + 1}@stack.mrcs" for i in range(N)], None, rlnDefocusU=None)
    for path in (stack, star):
        embed(path, tmp_path / path.stem)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            InvariantEmbedding().fit(read_particles(path))
        for texts in (warned(tmp_path / path.stem), [str(warning.message) for warning in caught]):
            assert sum("has no CTF" in text for text in texts) == 1


@pytest.fixture(scope="module")
def apoferritin(shared):
    particles = read_particles(shared / "data/apoferritin/particles.star")
    rows = np.arange(1, len(particles), 8)
    return particles.read(rows), particles.ctf.take(rows)


def test_real_particles_are_quiet_until_some_are_inverted(apoferritin):
    images, ctf = apoferritin
    n = len(images)
    assert list(about_input(ArrayStack(images, "a", 2.0, ctf))) == []
    for inverted in (np.arange(n) > 0.75 * n, np.random.default_rng(0).random(n) < 0.5):
        signs = np.where(inverted, -1, 1)[:, None, None]
        (warning,) = about_input(ArrayStack(images * signs, "a", 2.0, ctf))
        assert "both signs" in warning


@pytest.mark.parametrize("stale", [1.0, 1.5, 4.0])
def test_thon_rings_give_the_true_pixel_size(apoferritin, stale):
    images, ctf = apoferritin
    (warning,) = about_input(ArrayStack(images, "a", stale, ctf))
    assert (
        f"the {stale:g} Å that was used" in warning and "about 2 Å" in warning and "--pixel-size" in warning
    )


def test_a_box_far_too_small_for_its_ctf(apoferritin):
    images, ctf = apoferritin
    noise = np.random.default_rng(0).normal(size=(len(images), 32, 32))
    assert list(about_input(ArrayStack(noise, "a", 6.0, ctf))) == []
    (warning,) = about_input(ArrayStack(noise, "a", 2.0, ctf))
    assert "64 Å wide, far too small" in warning


def test_junk_and_two_kinds_of_particle_are_not_two_signs():
    junk = simulate_images(200, size=32, snr=1, junk=0.3).images
    radius = np.hypot(*(np.indices((32, 32)) - 16))
    kinds = np.repeat([radius < 4, abs(radius - 9) < 1], 100, axis=0)
    for images in (junk, kinds + np.random.default_rng(0).normal(size=kinds.shape) / 2, np.zeros((90, 8, 8))):
        assert list(about_input(ArrayStack(images))) == []
