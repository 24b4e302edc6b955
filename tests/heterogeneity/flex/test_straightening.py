"""The weighted backprojection through known bends, against the map that was bent."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from bending import CENTRES, bend, bent_images, straight_map
from blobs import likeness, posed_images, random_poses
from scipy.fft import next_fast_len
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation

from aspire_ginv.heterogeneity.flex import straightening
from aspire_ginv.heterogeneity.flex.blocks import MovingBlocks
from aspire_ginv.heterogeneity.flex.straightening import Straightener
from aspire_ginv.io.inputs.stack import ArrayStack
from aspire_ginv.maps import halves
from aspire_ginv.maps.halves import reconstruct_map
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.volumes import posed as posed_module
from aspire_ginv.volumes.lattice import Lattice

C1 = np.eye(3, dtype=np.float32)[None]


@pytest.mark.parametrize("size", [9, 16, 35])
def test_each_voxel_reads_the_image_where_it_has_moved_and_never_beyond_the_edge(size):
    rng, poses, points = np.random.default_rng(0), random_poses(6), Lattice(size, (size - 1) // 2).points
    values = rng.normal(size=(6, 2 * points.shape[1])).astype("f4").view("c8")
    amplitudes, strains = rng.normal(size=(6, 2)), rng.normal(size=(4, 3, 2)) * 0.2
    inside = rng.random((size,) * 3) < 0.01

    def moves(places):
        return np.tensordot(places, strains[:3], 1) + strains[3]

    blocks = MovingBlocks(inside, points, moves)
    found = blocks.volume(blocks.backproject(values, poses, amplitudes))[inside]

    fine, places, wanted = 2 * next_fast_len(size, True), np.argwhere(inside)[:, ::-1] - size // 2, 0
    along_x, along_y = np.exp(2j * np.pi * points[:2, :, None] * (np.arange(fine) / fine - 0.5))
    taper = np.sinc(points[:2] / fine).prod(axis=0) ** 2
    for spectrum, pose, own in zip(values, poses, amplitudes):
        seen = pose[:2] @ (places + moves(places) @ own).T * fine / size + fine // 2
        image = ((along_x.T * spectrum / taper) @ along_y).real
        wanted += map_coordinates(image, seen, order=1, mode="nearest")
    np.testing.assert_allclose(found, wanted, atol=0.01 * wanted.std())


def straightener_of(size, poses, amplitudes, centres=CENTRES):
    window, posed = posed_images(bent_images(amplitudes, poses, size, centres), poses)
    box = size * window.frame.pixel
    nodes = SimpleNamespace(moves=lambda unit, places: bend(places / box)[..., None] * box * unit)
    model = SimpleNamespace(molecule=SimpleNamespace(nodes=nodes), fields=np.ones((1, 1, 1)))
    return Straightener(model, window, window.lattice.ball(0.38 * size, 2)), posed


def straightened(size, poses, amplitudes, centres=CENTRES, group=C1):
    straightener, posed = straightener_of(size, poses, amplitudes, centres)
    plain = reconstruct_map(straightener.window, posed, np.arange(len(poses)), group)
    return straightener.half_map(posed, amplitudes[:, None], group, Checkpoints(), "it"), plain


@pytest.mark.parametrize(("size", "crowded"), [(32, False), (32, True), (35, False), (47, True)])
def test_known_bends_are_undone_however_the_views_crowd(size, crowded, monkeypatch):
    if size > 40:  # as in a large box, whose correction is made in a smaller one
        monkeypatch.setattr(straightening, "_CORRECTION_PX", 40)
    rng, poses, true = np.random.default_rng(0), random_poses(600), straight_map(size)
    if crowded:
        poses[:450] = Rotation.from_euler(
            "ZYZ", rng.normal([0, 70, 40], [99, 8, 8], (450, 3)), True
        ).as_matrix()
    found, plain = straightened(size, poses, rng.choice([-1.3, 1.3], 600))
    unbent = straightened(size, poses, np.zeros(600))[1]
    assert likeness(unbent, true) - likeness(found, true) < 0.4 * (
        likeness(unbent, true) - likeness(plain, true)
    )
    assert likeness(found, true) > (0.99 if crowded else 0.995)
    assert found.std() == pytest.approx(unbent.std(), rel=0.04)


def test_the_straight_map_has_a_symmetry_that_each_bend_breaks():
    centres = np.concatenate([CENTRES[:13], CENTRES[:13] * [-1, -1, 1]])
    group = np.array([np.eye(3), np.diag([-1, -1, 1])], np.float32)
    found, plain = straightened(32, random_poses(600), np.tile([1.3, -1.3], 300), centres, group)
    assert likeness(found, straight_map(32, centres)) > 0.995 > likeness(plain, straight_map(32, centres))
    assert likeness(found[:, 1:, 1:], found[:, :0:-1, :0:-1]) > 0.9999


def test_each_image_is_read_once_and_a_stopped_map_goes_on_to_the_same_voxels(tmp_path, monkeypatch):
    amplitudes, poses, seen = np.tile([1.3, -1.3], 100), random_poses(200), []
    monkeypatch.setattr(posed_module, "_CHUNK_BYTES", (1, 1))
    monkeypatch.setattr(halves, "_SAVED_ROWS_PER_PX", 1)

    def read(stack, indices, usual=ArrayStack.read):
        if len(seen) == stop_at:
            raise KeyboardInterrupt
        seen.extend(stack._numbers[indices])
        return usual(stack, indices)

    monkeypatch.setattr(ArrayStack, "read", read)
    straightener, posed = straightener_of(32, poses, amplitudes)
    make, stop_at = partial(straightener.half_map, posed, amplitudes[:, None], C1), None
    whole = make(Checkpoints(), "it")
    assert sorted(seen) == list(range(200))
    seen, stop_at = [], 128
    with pytest.raises(KeyboardInterrupt):
        make(Checkpoints(tmp_path), "it")
    stop_at = None
    for _ in range(2):
        np.testing.assert_array_equal(make(Checkpoints(tmp_path), "it"), whole)
        assert len(seen) == 200
