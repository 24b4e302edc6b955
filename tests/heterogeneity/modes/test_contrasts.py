"""The maps by which conditions differ."""

import numpy as np
from blobs import blob_centres, blob_images, blob_map, likeness, random_poses

from aspire_ginv.heterogeneity.modes.contrasts import condition_contrasts
from aspire_ginv.heterogeneity.modes.seeking import first_sample
from aspire_ginv.images.frame import choose_frame
from aspire_ginv.images.masking import Background
from aspire_ginv.io.inputs.stack import ArrayStack
from aspire_ginv.volumes.window import Window


def test_the_strongest_contrast_is_the_part_that_one_condition_has():
    n, size, rng = 900, 24, np.random.default_rng(0)
    poses, part, rows = random_poses(n), np.array([[0.2, 0.15, -0.1]]), np.arange(n)
    images = blob_images(blob_centres(), poses, size)
    images += blob_images(part, poses, size) * (rows % 3 == 1)[:, None, None]
    stack = ArrayStack((images + rng.normal(0, 2 * images.std(), images.shape)).astype("f4"))
    window = Window.tight(choose_frame(stack, size), Background(0.42 * size, 0), 9)
    sample, mean, _ = first_sample(window, window.extract(stack, poses), rows, rows, False, rng)
    arguments = sample, rows, mean, sample.normal_spectrum(rows), window.support
    assert condition_contrasts(*arguments).shape[-1] == 0
    sample.conditions = rows % 3
    found = condition_contrasts(*arguments)
    assert (
        found.shape[-1] == 2 and abs(likeness(found[..., 0], window.from_frame(blob_map(part, size)))) > 0.9
    )
