"""Bodies are found in molecules of blobs whose moves are known, and not where nothing turns."""

from functools import cache

import numpy as np
import pytest
from blobs import blob_map, posed_images, random_poses
from scipy.spatial.transform import Rotation
from stacks import draw, with_noise

from aspire_ginv.errors import InputError
from aspire_ginv.heterogeneity.bodies import fitting
from aspire_ginv.heterogeneity.bodies.borders import BorderMisfit
from aspire_ginv.heterogeneity.bodies.finding import _all_series
from aspire_ginv.heterogeneity.bodies.latents import CLOSED, OPEN, STATES, Latent
from aspire_ginv.heterogeneity.bodies.outline import Voxels
from aspire_ginv.heterogeneity.bodies.sample import BodySample
from aspire_ginv.heterogeneity.bodies.segmentation import Segmenter
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.volumes.window import Window
from aspire_ginv.workflows.body_numbers import BodyNumbers

N, SIZE, SIGMA = 1200, 28, 0.028
AXIS, PIVOT = np.array([0, 0.6, 0.8]), np.array([0.08, 0, 0])
C1, C2 = np.eye(3)[None], np.array([np.eye(3), np.diag([-1.0, -1, 1])])
STATE = np.random.default_rng(0).uniform(-1, 1, N)


def ball(count, centre, radius, seed):
    points = np.random.default_rng(seed).uniform(-1, 1, (4 * count, 3))
    return points[np.linalg.norm(points, axis=1) < 1][:count] * radius + centre


CORE, HEAD = ball(60, [-0.14, 0, 0], 0.2, 1), ball(22, [0.21, 0, 0], 0.14, 2)


def turned(points, degrees, axis=AXIS, pivot=PIVOT):
    """`(N, blobs, 3)`, for `(N, 1)` or `(N, blobs)` turns."""
    degrees = np.broadcast_to(degrees, (N, len(points)))
    turns = Rotation.from_rotvec(degrees.reshape(-1, 1) * axis, degrees=True)
    return turns.apply(np.tile(points - pivot, (N, 1))).reshape(N, -1, 3) + pivot


def inputs(parts, latent=None, group=C1, masks=None):
    """The position is a rough one, as an embedding's is."""
    rng, poses = np.random.default_rng(1), random_poses(N)
    centres = np.concatenate([np.broadcast_to(part, (N, *part.shape[-2:])) for part in parts], axis=1)
    images = draw(centres @ poses[:, :2].swapaxes(1, 2) @ [1, 1j], SIZE, SIGMA)
    reader, posed = posed_images(with_noise(images, 1, rng), poses)
    window = Window.tight(reader.frame, reader.background, 11)
    latent = latent or Latent("position_1", OPEN, STATE + 0.2 * rng.standard_normal(N))
    masks = {name: window.from_frame(mask).clip(0, 1) for name, mask in (masks or {}).items()}
    return fitting.BodyInput(window, posed, np.arange(N) % 2, group.astype(np.float32), [latent], masks)


def fit(asked):
    """Lengths are in units of the box, from its centre."""
    return BodyNumbers(fitting.fit_bodies(asked, Checkpoints()), asked.window.voxel_px / SIZE, 0)


def turns_of(numbers, axis=AXIS, name="turn_2_deg"):
    return numbers.particle_columns(np.arange(N), N)[name] * np.sign(numbers.screws[0].axis @ axis)


def spread_deg(numbers):
    return numbers.screws[0].turn_deg * numbers.fit.spreads[0]


def mask_of(points):
    return (blob_map(points, SIZE, SIGMA) > 0.1).astype(np.float32)


@cache
def hinge():
    return inputs([CORE, turned(HEAD, 25 * STATE[:, None])])


def test_a_hinge_gives_its_head_axis_and_turns_even_beyond_the_sample(monkeypatch):
    monkeypatch.setattr(fitting, "_SAMPLE_BYTES", 12 * hinge().window.lattice.count * 900)
    numbers = fit(hinge())
    (screw,), regions = numbers.screws, numbers.fit.shapes.regions
    assert len(regions) == 2 and not numbers.warnings(True)
    for region, points in zip(regions, (CORE, HEAD)):
        cells = np.rint(points / numbers.voxel).astype(int) + len(region) // 2
        assert region[tuple(cells.T[::-1])].mean() > 0.9
    assert abs(screw.axis @ AXIS) > np.cos(np.radians(3))
    assert np.linalg.norm(np.cross(screw.point - PIVOT, AXIS)) < 0.02
    assert spread_deg(numbers) == pytest.approx(25 * STATE.std(), rel=0.08)
    assert (turns_of(numbers) - 25 * STATE).std() < 4  # the position alone is 4.7° off


def test_a_rotor_goes_full_circle():
    axis, position = np.array([1.0, 0, 0]), (STATE / 2 + np.random.default_rng(2).normal(0, 0.04, N)) % 1
    numbers = fit(inputs([CORE, turned(HEAD, 180 * STATE[:, None], axis)], Latent("p", CLOSED, position)))
    (joint,), errors = (
        numbers.fit.skeleton.joints,
        np.exp(1j * np.radians(turns_of(numbers, axis) - 180 * STATE)),
    )
    assert joint.closed and abs(numbers.screws[0].axis @ axis) > np.cos(np.radians(5))
    assert np.median(np.abs(np.angle(errors / errors.mean(), deg=True))) < 5


@pytest.mark.parametrize("masks", [{}, {"a": mask_of(HEAD)}])
def test_two_states_that_differ_by_a_slide_give_its_length(masks):
    slide = np.sign(STATE)[:, None, None] * np.array([0, 0.03, 0])
    numbers = fit(inputs([CORE, HEAD + slide], Latent("state", STATES, 1 + (STATE > 0)), masks=masks))
    (screw,) = numbers.screws
    assert spread_deg(numbers) < 1.5
    assert numbers.voxel * numbers.fit.spreads[0] == pytest.approx(0.03, rel=0.08)
    assert abs(screw.shift) * numbers.fit.spreads[0] == pytest.approx(0.03, rel=0.08)


def test_a_lump_that_leaves_is_no_body():
    away = 9 * (STATE > 0.3)[:, None, None]
    numbers = fit(inputs([CORE, HEAD + away], Latent("state", STATES, 1 + (STATE > 0.3))))
    assert len(numbers.fit.shapes.regions) == 1 and "Compositional" in numbers.warnings(True)[0]


def test_a_still_molecule_is_one_body_and_a_part_that_is_given_stays_still():
    assert len(fit(inputs([CORE, HEAD])).fit.shapes.regions) == 1
    numbers = fit(inputs([CORE, HEAD], masks={"a": mask_of(HEAD)}))
    assert not numbers.screws and "given as still" in numbers.warnings(True)[0]


def test_a_bend_is_warned_of():
    rod = ball(90, 0, 0.17, 3) * [2, 1, 1]
    numbers = fit(inputs([turned(rod, 90 * STATE[:, None] * rod[:, 0], np.array([0, 0, 1.0]), 0)]))
    assert "may bend" in numbers.warnings(True)[0]


def test_copies_under_a_symmetry_are_one_body_and_each_has_its_own_turn():
    core, head, pivot = ball(30, 0, 0.16, 1), ball(16, [0.26, 0, 0], 0.11, 2), np.array([0.14, 0, 0])
    states = STATE, np.roll(STATE, 1)
    heads = [turned(head, 25 * state[:, None], AXIS, pivot) @ turn for state, turn in zip(states, C2)]
    numbers = fit(inputs([core, core @ C2[1], *heads], group=C2))
    assert [len(copies) for copies in numbers.fit.skeleton.copies] == [1, 2]
    assert spread_deg(numbers) == pytest.approx(25 * STATE.std(), rel=0.08)
    for name, state in zip(("turn_2_deg", "turn_2_copy_2_deg"), states):
        assert (turns_of(numbers, name=name) - 25 * state).std() < 6.5  # of 14.4°, from a small head


@pytest.mark.parametrize(
    ("masks", "cause"),
    [
        ({"a": mask_of(HEAD), "b": mask_of(HEAD)}, "a and b hold the same part"),
        ({"a": np.ones((SIZE,) * 3, np.float32)}, "a holds the whole molecule"),
        ({"a": mask_of(np.full((1, 3), 0.4))}, "a holds none of the molecule"),
    ],
)
def test_masks_that_are_no_parts_are_refused(masks, cause):
    with pytest.raises(InputError, match=cause):
        fit(inputs([CORE, HEAD], masks=masks))


def test_the_borders_gradient_is_that_of_their_misfit():
    window, posed, halves, group, latents, _ = hinge()
    sample = BodySample.read(window, posed, np.arange(N), halves, group)
    voxels = Voxels(window.lattice, sample.mean * window.support)
    segmenter, head = Segmenter(voxels, _all_series(sample, latents), group), voxels.points[:, 0] > 3
    misfit = BorderMisfit(
        segmenter, segmenter.given(np.array([~head, head], float)), sample.mean[voxels.inside]
    )
    region, step = 0.5 * head[None], 0.1 * voxels.smooth(head)[None]
    slope = (misfit(region + step)[0] - misfit(region - step)[0]) / 2
    assert (misfit(region)[1] * step).sum() == pytest.approx(slope, rel=0.15)
