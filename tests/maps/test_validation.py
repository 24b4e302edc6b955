"""Local and directional resolution, on half maps whose noise differs by place or by direction."""

import mrcfile
import numpy as np
import pytest
from blobs import blob_centres, blob_map

from aspire_ginv.io.inputs.symmetry import point_group
from aspire_ginv.maps import fsc
from aspire_ginv.maps.directional import cone_axes, count_views, directional_fsc, weakest_axis
from aspire_ginv.maps.fsc import cropped_spectrum
from aspire_ginv.maps.sharpening import sharpen
from aspire_ginv.maps.whitening import crossings, whiten
from aspire_ginv.volumes.rotations import random_rotations
from aspire_ginv.workflows.validation import validate
from scripts.benchmarks.validation import relion_local_resolution

SIZE, VOXEL, C1 = 48, 3.0, np.eye(3)[None]
LEVELS = np.geomspace(0.08, 2, SIZE, dtype="f4")
AXIS = np.array([0.6, -0.48, 0.64])


@pytest.fixture(scope="module")
def molecule():
    return blob_map(1.4 * blob_centres(600), SIZE, 0.02)


def noise(seed=0):
    return np.random.default_rng(seed).standard_normal((2, SIZE, SIZE, SIZE), "f4")


def unit_frequencies(size=SIZE):
    k = np.fft.fftfreq(size)
    vectors = np.stack(np.meshgrid(k, k, k[: size // 2 + 1] % 1, indexing="ij")[::-1], axis=-1)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-9)


@pytest.fixture(scope="module")
def lopsided(molecule):
    """Its noise rises along x."""
    return sharpen(tuple(molecule + LEVELS * noise()), VOXEL, 20)


def local_of(sharp):
    return validate(sharp, C1, C1, VOXEL, VOXEL).local


def test_a_place_has_the_resolution_that_a_whole_map_with_its_noise_would(molecule, lopsided):
    local = local_of(lopsided)
    for x in (18, 30):
        whole = sharpen(tuple(molecule + LEVELS[x] * noise()), VOXEL, 20)
        here = np.median(local[..., x][molecule[..., x] > 0.3])
        assert here == pytest.approx(whole.resolution_px * VOXEL, rel=0.15)
    assert local[24, 24, 32] > 1.25 * local[24, 24, 16]


def test_local_resolution_is_relions(molecule, lopsided, tmp_path, relion):
    for k, half in enumerate(lopsided.halves, 1):
        mrcfile.write(tmp_path / f"half{k}.mrc", half, voxel_size=VOXEL)
    theirs = relion_local_resolution(tmp_path / "half1.mrc", tmp_path / "half2.mrc", tmp_path)
    ours, theirs = local_of(lopsided)[molecule > 0.3], theirs[molecule > 0.3]
    assert np.corrcoef(ours, theirs)[0, 1] > 0.85 and np.median(ours / theirs) == pytest.approx(1, abs=0.1)


def test_the_direction_with_more_noise_is_found_and_called_uneven(molecule):
    gains = (0.4 + 4 * (unit_frequencies() @ AXIS) ** 6).astype("f4")
    halves = tuple(molecule + fsc.volume_of(fsc.spectrum_of(own) * gains) for own in noise())
    found = directional_fsc(whiten(sharpen(halves, VOXEL, 20)), C1)
    assert found.uneven and abs(weakest_axis(found.mean_fsc) @ AXIS) > np.cos(np.radians(10))
    assert (
        abs(cone_axes()[found.shells.argmin()] @ AXIS)
        > 0.9
        > 0.5
        > abs(cone_axes()[found.shells.argmax()] @ AXIS)
    )


@pytest.mark.parametrize("level", [0.3, 3, 15, 1e4])
def test_even_noise_is_not_called_uneven(molecule, level):
    for seed in range(3):
        checked = validate(sharpen(tuple(molecule + level * noise(seed)), VOXEL, 20), C1, C1, VOXEL, VOXEL)
        assert not checked.uneven and np.isfinite(checked.local).all()


def test_a_cones_curve_is_the_correlation_of_the_samples_in_it(lopsided):
    white = whiten(lopsided)
    first, second = (fsc.spectrum_of(half * white.mask) for half in white.halves)
    near = np.abs(unit_frequencies(len(first)) @ cone_axes()[123]) > np.cos(np.radians(20))
    plain = fsc.correlation(fsc.shell_products(first * near, second * near))
    np.testing.assert_allclose(directional_fsc(white, C1).curves[123, 8:], plain[8:], atol=0.08)


def test_a_resolution_that_was_held_back_holds_back_the_others(lopsided):
    usual, held = (
        validate(lopsided._replace(resolution_px=lopsided.resolution_px * by), C1, C1, 1, VOXEL)
        for by in (1, 1.1)
    )
    np.testing.assert_allclose(held.local, 1.1 * usual.local, rtol=1e-3)
    np.testing.assert_allclose(held.directions.resolution, 1.1 * usual.directions.resolution)


def test_views_are_counted_where_they_look_and_shared_among_mates():
    poses = random_rotations(np.random.default_rng(0), 4000)
    poses = poses[np.abs(poses[:, 2] @ AXIS) > 0.95]
    counts, mates = (count_views(poses, point_group(name)) for name in ("C1", "C2"))
    assert counts.sum() == mates.sum() == len(poses)
    assert np.abs(cone_axes()[counts > 0] @ AXIS).min() > 0.9
    assert mates[np.abs(cone_axes() @ (AXIS * [-1, -1, 1])) > 0.9].sum() == len(poses) / 2


def test_a_curve_is_read_past_a_dip_and_between_shells():
    curves = np.array([[1, 0.9, 0.1, 0.6, 0.4, 0, 0.25], [1, 1, 1, 1, 1, 1, 0.5]])
    np.testing.assert_allclose(crossings(curves, 0.2), [4.5, 6])


@pytest.mark.parametrize(("size", "small"), [(12, 8), (13, 8), (13, 13)])
def test_the_cropped_spectrum_is_part_of_the_whole(size, small):
    volume, k = noise()[0, :size, :size, :size], np.rint(np.fft.fftfreq(small) * small).astype(int)
    whole = np.fft.rfftn(volume)[np.ix_(k, k, np.arange(small // 2 + 1))]
    np.testing.assert_allclose(cropped_spectrum(volume, small), whole, atol=1e-3)
