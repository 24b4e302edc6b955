"""Surfaces, slices and projections of maps."""

import io

import numpy as np
import pytest
from PIL import Image
from synthetic_report import balls, make_motion

from aspire_ginv.report.render import contour_level, flat_views, render_maps, write_map_gif


def centres(views):
    """(3, 2) centres of mass, (right, up), of three views, in shares of a side from the middle."""
    side = len(views)
    down, right = (np.indices((side, side)) + 0.5) / side - 0.5
    return np.array([[np.average(a, weights=view) for a in (right, -down)] for view in np.hsplit(views, 3)])


def test_views_are_right_handed_and_agree():
    x, y, z = 7, 2, -4
    volume = balls((x, y, z))[None]
    expected = np.array([(x, y), (x, z), (y, z)]) / 24
    np.testing.assert_allclose(centres(flat_views(volume, 48, True)[0]), expected, atol=0.005)
    outline = render_maps(volume, 96)[0, ..., 0] < 250
    np.testing.assert_allclose(centres(outline), expected, atol=0.01)


@pytest.mark.parametrize("view, towards_us", [(0, (0, 0, 6)), (1, (0, -6, 0)), (2, (6, 0, 0))])
def test_the_nearer_ball_hides_the_farther(view, towards_us):
    near, far = balls(towards_us), balls(-np.array(towards_us))
    for tint, red in (near, True), (far, False):
        r, g, _ = render_maps((near + far)[None], 32, 1.0 * (tint > 0.05))[0, 16, 16 + 32 * view].astype(int)
        assert (r > 2 * g) == red


def test_slices_pass_through_the_centre_voxel():
    volume = np.zeros((1, 16, 16, 16))
    volume[0, 8, 8, 8] = 1
    np.testing.assert_allclose([view.max() for view in np.hsplit(flat_views(volume, 16, False)[0], 3)], 1)


@pytest.mark.parametrize("scale, offset", [(1, 0), (1e-12, 0), (1e4, -3e4)])
def test_the_level_encloses_the_molecule_and_not_the_noise(scale, offset):
    clean = balls((-5, 0, 0), (5, 0, 0))
    noisy = scale * (clean + np.random.default_rng(0).normal(0, 0.12, clean.shape)) + offset
    inside = noisy > contour_level(noisy)
    assert inside[clean > 0.8].mean() > 0.95
    assert inside[clean < 0.05].mean() < 0.001


def test_blank_and_broken_maps_are_white():
    assert (render_maps(np.full((2, 16, 16, 16), np.nan), 16, np.zeros((16, 16, 16))) == 255).all()


def test_the_gif_plays_back_and_forth_and_still_parts_stay_still():
    file = io.BytesIO()
    write_map_gif(file, make_motion(100).movies[0].maps)
    gif = Image.open(file)
    frames = [gif.seek(i) or np.array(gif.convert("RGB")) for i in range(gif.n_frames)]
    assert len(frames) == 10
    np.testing.assert_array_equal(frames[1], frames[9])
    assert np.abs(frames[0][:, :100].astype(int) - frames[5][:, :100]).mean() < 0.2
    assert np.abs(frames[0][:, 128:256].astype(int) - frames[5][:, 128:256]).mean() > 10
