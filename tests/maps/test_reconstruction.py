"""Full-size maps from a stack."""

import itertools

import numpy as np
import pytest
from blobs import blob_centres, blob_images, blob_map, likeness, posed_images, random_poses

from aspire_ginv.compiled.shells import divide_by_weights, weights_by_shell
from aspire_ginv.images.frame import Frame
from aspire_ginv.images.masking import Background, remove_planes
from aspire_ginv.io.inputs.symmetry import point_group
from aspire_ginv.maps import halves
from aspire_ginv.maps.halves import reconstruct_map
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.runtime.threads import thread_limit
from aspire_ginv.volumes.lattice import Lattice
from aspire_ginv.volumes.reconstruction import Backprojector, coverage
from aspire_ginv.volumes.sections import Sections
from aspire_ginv.volumes.window import FullWindow

ROWS = np.arange(400)


@pytest.mark.parametrize("size", [18, 66])  # one tile, and many
def test_insertion_is_trilinear_whatever_the_threads(size):
    rng, poses = np.random.default_rng(0), random_poses(5)
    window, _ = posed_images(np.zeros((5, size, size)), poses)
    values, imaginary, transfer = rng.normal(size=(3, 5, window.points.shape[1])).astype("f4")
    sections = Sections(values + 1j * imaginary, transfer, poses)
    one, three = (Backprojector(window.lattice, window.points) for _ in range(2))
    for count, sums in ((1, one), (3, three)):
        with thread_limit(count):
            sums.backproject(sections)

    places = 2 * window.points.T @ poses
    sign = np.where(places[..., 2] < 0, -1, 1)
    places = places * sign[..., None] + [window.lattice.half - 1, window.lattice.half - 1, 0]
    samples = np.stack([transfer * values, transfer * imaginary * sign, transfer**2, 0 * sign], axis=-1)
    expected = np.zeros(one.cells.shape)
    for corner in itertools.product((0, 1), repeat=3):
        cells = np.floor(places).astype(int) + corner
        shares = (1 - np.abs(places - cells)).prod(axis=-1, keepdims=True)
        np.add.at(expected, tuple(np.moveaxis(cells, -1, 0)[::-1]), samples * shares)
    np.testing.assert_allclose(one.cells, expected, atol=1e-4)
    np.testing.assert_array_equal(one.cells, three.cells)
    with pytest.raises(ValueError, match="not rotations"):
        one.backproject(sections.posed(2 * poses))


@pytest.mark.parametrize("size", [64, 159, 160, 161, 256, 320, 400])
def test_the_points_of_any_box_come_in_bands_that_threads_can_share(size):
    window = FullWindow.of(Frame(size, 1, 1), Background(size / 2))
    for points in (window.points, window.points / 2):  # for a map, and for its coverage
        assert 8 <= len(Backprojector(window.lattice, points, np.zeros(0))._bands(1, 1)) <= 41


@pytest.mark.parametrize("size", [9, 32, 35, 70])
def test_a_full_section_is_the_fft_of_the_flattened_and_centred_image(size):
    rng = np.random.default_rng(0)
    images, shifts_px = rng.normal(5, 3, (3, size, size)).astype("f4"), rng.uniform(-2, 2, (3, 2))
    window, posed = posed_images(images + np.arange(size, dtype="f4"), random_poses(3), shifts_px)
    window = FullWindow.of(window.frame, Background(0.4 * size, 0.7))
    flat = remove_planes(posed.stack.read(np.arange(3)), 0.4 * size, None, 0.7)
    kx, ky = window.points[:2].astype(int)
    wanted = np.fft.fft2(flat / flat.std(axis=(1, 2), keepdims=True))[:, ky, kx]
    wanted *= np.exp(-2j * np.pi * (shifts_px - size // 2) @ window.points[:2] / size)
    np.testing.assert_allclose(posed.extract(window).values, wanted, atol=1e-3 * size)


@pytest.mark.parametrize(("first", "count"), [(0, 13), (2, 9), (2, 8)])
def test_sums_are_divided_by_their_weight_and_their_shells_floor(first, count):
    rng, axis = np.random.default_rng(0), np.arange(13) - 6
    shells = np.rint(np.sqrt(np.arange(2, 6)[:, None, None] ** 2 + axis[:, None] ** 2 + axis**2)).astype(int)
    planes = rng.random((4, 13, 13, 4), "f4") * (shells <= 8)[..., None]
    inner, floor = np.s_[:, first : first + count, first : first + count], rng.random(6, "f4")
    totals = [np.bincount(shells[inner].ravel(), each)[:6] for each in (planes[inner][..., 2].ravel(), None)]
    np.testing.assert_allclose(weights_by_shell(planes, 2, first, count, 5), totals)
    wanted = (planes[..., 0] + 1j * planes[..., 1]) / (planes[..., 2] + floor[shells.clip(max=5)])
    np.testing.assert_allclose(divide_by_weights(planes, 2, first, count, floor), wanted[inner], rtol=1e-5)


@pytest.mark.parametrize(("size", "radius"), [(12, 5), (13, 4)])
def test_coverage_is_the_weight_near_each_frequency(size, radius):
    rng, lattice, poses = np.random.default_rng(0), Lattice(size, radius), random_poses(4)
    transfer, weights = rng.normal(size=(4, lattice.count)).astype("f4"), rng.random(3)
    found = coverage(lattice, Sections(transfer.astype("c8"), transfer, poses), np.arange(1, 4), weights)
    grid = np.stack(np.broadcast_arrays(*lattice.frequencies), axis=-1)[..., None, None, :]
    places = lattice.points.T @ poses[1:]
    shares = sum((1 - np.abs(grid - sign * places)).clip(0).prod(axis=-1) for sign in (1, -1))
    np.testing.assert_allclose(found, np.tensordot(shares, weights[:, None] * transfer[1:] ** 2), atol=1e-4)


@pytest.mark.parametrize(("box", "size"), [(32, 32), (31, 31), (32, 25), (33, 24)])
def test_a_map_is_the_molecule_about_its_middle_voxel(box, size):
    poses, shifts_px = random_poses(400), np.random.default_rng(0).uniform(-2, 2, (400, 2))
    window, posed = posed_images(blob_images(blob_centres(), poses, box, shifts_px), poses, shifts_px, size)
    volume = reconstruct_map(window, posed, ROWS)
    assert likeness(volume, blob_map(blob_centres(), size)) > 0.997
    sections = posed.extract(window)
    slices = window.lattice.project(
        window.lattice.transform(volume[..., None]), sections.poses, window.points
    )
    assert np.linalg.norm(slices - sections.values) < 0.15 * np.linalg.norm(sections.values)


def test_another_maps_projections_can_be_subtracted():
    still, moving, poses = blob_centres(), blob_centres(5, 1), random_poses(400)
    images = blob_images(still, poses, 28) + blob_images(moving, poses, 28)
    window, posed = posed_images(images, poses)
    volume = blob_map(still, 28)
    volume *= images.sum(axis=(1, 2)).mean() * 12 / 17 / volume.sum() / images.std(axis=(1, 2)).mean()
    less = window.lattice.transform(volume[..., None])
    assert likeness(reconstruct_map(window, posed, ROWS), blob_map(moving, 28)) < 0.9
    assert likeness(reconstruct_map(window, posed, ROWS, less=less), blob_map(moving, 28)) > 0.99


@pytest.mark.parametrize("n", [30, 1500])
def test_symmetry_fills_in_the_views_of_other_asymmetric_units(n):
    group, poses = point_group("D3").astype("f4"), random_poses(12 * n)
    poses = poses[(poses[:, 2] @ group @ [0.3, 0.1, 1]).argmax(axis=0) == 0][:n]
    centres = (blob_centres(3) @ group).reshape(-1, 3)
    volume = reconstruct_map(*posed_images(blob_images(centres, poses, 24), poses), np.arange(n), group)
    assert likeness(volume, blob_map(centres, 24)) > 0.99


def test_a_killed_map_goes_on_from_its_sums(tmp_path, monkeypatch):
    monkeypatch.setattr(halves, "_SAVED_ROWS_PER_PX", 5)
    monkeypatch.setattr("aspire_ginv.volumes.posed._CHUNK_BYTES", (1, 1))  # which leaves chunks of 64
    window, posed = posed_images(blob_images(blob_centres(), random_poses(400), 20), random_poses(400))
    arguments = (window, posed, ROWS, point_group("C7").astype("f4"))
    unbroken, add, added = reconstruct_map(*arguments), Backprojector.backproject_copies, []

    def counted(self, sections, *more):
        added.append(len(sections))
        if len(added) == 4:
            raise KeyboardInterrupt
        add(self, sections, *more)

    monkeypatch.setattr(Backprojector, "backproject_copies", counted)
    with pytest.raises(KeyboardInterrupt):
        reconstruct_map(*arguments, Checkpoints(tmp_path))
    for _ in range(2):
        np.testing.assert_array_equal(reconstruct_map(*arguments, Checkpoints(tmp_path)), unbroken)
        assert sum(added) == 4 * 64 + 400 - 128
