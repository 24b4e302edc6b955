"""The frames of a 3D movie."""

import tracemalloc

import numpy as np
import pytest
from blobs import blob_centres, blob_images, blob_map, likeness, posed_images, random_poses
from scipy.ndimage import gaussian_filter

from aspire_ginv.images.frame import Frame
from aspire_ginv.images.masking import Background
from aspire_ginv.maps.frames import equal_steps, filter_changes, frame_maps, mean_map
from aspire_ginv.volumes.window import Window

SIZE, C1 = 21, np.eye(3, dtype="f4")[None]
WINDOW = Window.whole(Frame(SIZE, 1, 1), Background(8))


def centres(state):
    return np.vstack([blob_centres(6), [0.2 * np.cos(state), 0.2 * np.sin(state), 0]])


def plain_changes(halves, counts):
    """All frames at once, in double precision, under an even coverage."""
    shares, support, axes = counts / counts.sum(), WINDOW.support, (1, 2, 3)
    changes, noise = ((halves[:, 0] + sign * halves[:, 1]) / 2 * support for sign in (1, -1))
    changes = np.fft.rfftn(changes - np.tensordot(shares, changes, 1), axes=axes)
    noise = np.fft.rfftn(noise * np.sqrt(1 - shares)[:, None, None, None], axes=axes)
    gains = np.zeros(changes.shape[1:])
    for shell in range(SIZE // 2 + 1):
        inside = WINDOW.lattice.shells == shell
        gains[inside] = max(0, 1 - (abs(noise[:, inside]) ** 2).sum() / (abs(changes[:, inside]) ** 2).sum())
    changes, noise = (np.fft.irfftn(part * gains, (SIZE,) * 3, axes) for part in (changes, noise))
    nearby = gaussian_filter((changes**2).sum(axis=0), SIZE / 14, mode="constant", truncate=8)
    return changes * np.clip(1 - (noise**2).sum() / (support**2).sum() / nearby, 0.1, 1)


def test_the_filters_are_wieners_by_frequency_and_then_by_place():
    counts, rng = np.array([500, 100, 200]), np.random.default_rng(0)
    truth = np.array([blob_map(centres(state), SIZE, 0.05) for state in (0, 1, 2)])
    noise = rng.normal(size=(3, 2, *truth.shape[1:])) * 2 / np.sqrt(counts).reshape(3, 1, 1, 1, 1)
    halves, seen = (truth[:, None] + noise).astype("f4"), np.ones(WINDOW.lattice.shells.shape, "f4")
    found = np.array(list(filter_changes(WINDOW, halves, counts, seen, {})))
    np.testing.assert_allclose(found, plain_changes(halves, counts), atol=1e-4)
    change = truth - np.average(truth, axis=0, weights=counts)
    assert likeness(found, change) > 0.9 > 0.5 > likeness(halves.mean(axis=1) - truth.mean(axis=0), change)


def test_the_frames_of_a_movie_and_of_the_report_are_the_molecule_in_each_state():
    poses, frames = random_poses(600), np.split(np.arange(600), [300, 400])
    images = np.concatenate(
        [blob_images(centres(k), poses[rows], SIZE, 0, 0.05) for k, rows in enumerate(frames)]
    )
    images += np.random.default_rng(0).normal(0, 0.5 * images.std(), images.shape).astype("f4")
    reader, posed = posed_images(images, poses)
    mean = mean_map(reader, posed, np.arange(600), C1)
    maps = frame_maps(reader, posed, mean, frames, C1, {})
    maps, window = np.array(list(maps)), Window.whole(reader.frame, reader.background)
    small = np.array(list(frame_maps(window, posed.read(window, np.arange(600)), mean, frames, C1, {})))
    truth = np.array([blob_map(centres(k), SIZE, 0.05) for k in range(3)])
    assert min(map(likeness, maps, truth)) > 0.98 and likeness(maps - mean, small - mean) > 0.99
    assert likeness(np.diff(maps, axis=0), np.diff(truth, axis=0)) > 0.95


def test_memory_does_not_grow_with_the_frames():
    class LastOnly:
        def __setitem__(self, frame, volume):
            self.volume = volume

        def __getitem__(self, frame):
            return self.volume

    reader, posed = posed_images(blob_images(blob_centres(), random_poses(8), 24), random_poses(8))

    def peak_bytes(count):
        tracemalloc.start()
        maps = frame_maps(reader, posed, np.zeros((24,) * 3, "f4"), [np.arange(8)] * count, C1, LastOnly())
        assert sum(1 for _ in maps) == count
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak_bytes(2)  # which compiles
    assert peak_bytes(15) - peak_bytes(3) < 2 * 4 * 24**3


@pytest.mark.parametrize("closed", [False, True])
def test_steps_are_equal_and_hold_every_particle(closed):
    positions = np.random.default_rng(0).beta(2, 3, 3000)
    positions[0] = 1 if closed else 50
    steps = equal_steps(positions, 6, closed)
    np.testing.assert_array_equal(np.unique(np.concatenate(steps)), np.arange(3000))
    gaps = np.diff([positions[rows].max() for rows in steps[1:4]])
    assert gaps == pytest.approx(1 / 6 if closed else 0.135, abs=0.006) and min(map(len, steps)) >= 166
    assert (positions[steps[-1]].min() < 0.1) == closed
