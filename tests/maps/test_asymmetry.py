"""Symmetry is applied only to particles that have it."""

import numpy as np
import pytest
from blobs import blob_centres, blob_images, posed_images, random_poses

from aspire_ginv.io.inputs.symmetry import point_group
from aspire_ginv.maps.asymmetry import keeps_symmetry
from aspire_ginv.volumes.reconstruction import Backprojector
from aspire_ginv.volumes.window import Window

ROWS, GROUP = np.arange(600), point_group("C3").astype("f4")


@pytest.mark.parametrize("partner", [False, True])
def test_a_partner_on_one_subunit_breaks_it_and_noise_that_was_lined_up_does_not(partner):
    poses, centres = random_poses(600), (blob_centres(3) @ GROUP).reshape(-1, 3)
    images = blob_images(np.vstack([centres, [0.2, 0.1, 0]]) if partner else centres, poses, 20, 0, 0.05)
    images += np.random.default_rng(0).normal(0, images.std(), images.shape).astype("f4")
    reader, posed = posed_images(images, poses)
    window = Window.tight(reader.frame, reader.background, 8)
    sections, lattice = posed.read(window, ROWS), window.lattice
    for _ in range(4):  # each takes the equivalent pose that best fits the map of all, as in an embedding
        grid = lattice.transform(
            (Backprojector(lattice).backproject(sections).solve() * window.support)[..., None]
        )
        views = np.array([lattice.project(grid, poses @ turn) for turn in GROUP])
        posed.poses = poses @ GROUP[(np.abs(views - sections.values) ** 2).sum(axis=-1).argmin(axis=0)]
        sections = sections.posed(posed.poses)
    assert keeps_symmetry(window, posed, ROWS, ROWS % 2, GROUP) != partner
