"""Re-boxed sections say of a small map what the whole images do."""

import numpy as np

from aspire_ginv.heterogeneity.forward import MODES, Columns, infer, residuals
from aspire_ginv.heterogeneity.localized.reboxing import Reboxer
from aspire_ginv.heterogeneity.subunits.columns import contrasts_of, usual_prior
from aspire_ginv.images.frame import Frame
from aspire_ginv.images.masking import Background
from aspire_ginv.volumes.noise import Noise
from aspire_ginv.volumes.rotations import random_rotations
from aspire_ginv.volumes.sections import Sections
from aspire_ginv.volumes.window import Window


def blobs(lattice, places):
    axes = np.exp(-0.5 * ((lattice.axis - np.array(places)[:, :, None]) / 1.3) ** 2)
    return np.einsum("ax,ay,az->zyx", *axes.swapaxes(0, 1)).astype(np.float32)


def test_the_small_box_keeps_a_modes_sufficient_statistics():
    rng, n, window = np.random.default_rng(0), 60, Window.tight(Frame(64, 2, 2), Background(26, 0), 22)
    whole, centre = window.lattice, np.array([8, -5, 3])
    mean, mode = (
        blobs(whole, rng.uniform(-11, 11, (40, 3))),
        blobs(whole, centre + rng.uniform(-2, 2, (3, 3))),
    )
    poses, grid = random_rotations(rng, n).astype(np.float32), whole.transform(mean[..., None])
    # Its signal is delocalised by up to 14 voxels, far beyond the small box.
    transfer = np.abs(np.sin(0.2 + rng.uniform(0.02, 0.045, (n, 1)) * (whole.points**2).sum(axis=0)))
    changes = rng.normal(size=(n, 1)) * whole.project(whole.transform(mode[..., None]), poses)
    values = transfer * (whole.project(grid, poses) + changes) + 20 * rng.normal(size=(*changes.shape, 2)) @ [
        1,
        1j,
    ]
    sections = Sections(values.astype(np.complex64), transfer.astype(np.float32), poses)
    reboxer = Reboxer(window, 1, Noise.fit(window, sections, grid), mean, centre, 20)
    small = reboxer.reboxed(sections)

    still, slices = Columns(whole, mean, mode[..., None][..., :0]).slices(sections)
    left = residuals(sections, slices, infer(still, usual_prior(n)).means)
    seen = sections.transfer * contrasts_of(still) * whole.project(whole.transform(mode[..., None]), poses)
    grams, overlaps = (np.abs(seen) ** 2).sum(axis=1), (left * seen.conj()).real.sum(axis=1)

    own = reboxer.box.cut_from(reboxer.box.surrounding, mode[..., None])
    found = Columns(reboxer.lattice, reboxer.local_mean, own).sufficient_statistics(small)
    # T² is smoothed, which is rough only where a band has been down-weighted, as for ice.
    assert np.quantile(np.abs(found.grams[:, -1, -1] / grams - 1), 0.95) < 0.15
    less_mean = found.overlaps[:, -1] - found.grams[:, -1, MODES.start - 1]
    assert np.std(less_mean - overlaps) < 0.15 * np.std(overlaps)
