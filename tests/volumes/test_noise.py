import numpy as np
import pytest

from aspire_ginv.images.frame import choose_frame
from aspire_ginv.images.masking import Background
from aspire_ginv.io.inputs.stack import ArrayStack
from aspire_ginv.volumes.noise import Noise
from aspire_ginv.volumes.sections import Sections
from aspire_ginv.volumes.window import Window


@pytest.fixture
def window():
    return Window.whole(choose_frame(ArrayStack(np.ones((4, 32, 32), "f4")), None), Background(16))


def coloured_noise(lattice, n=1500):
    values = np.random.default_rng(0).normal(size=(n, lattice.count, 2)) @ [1, 1j] * (1 + 8 / lattice.rings)
    return Sections(values.astype("c8"), np.ones(values.shape, "f4"), np.zeros((n, 3, 3), "f4"))


def test_ice_is_turned_down_in_its_own_bands_and_images(window):
    lattice, sections = window.lattice, coloured_noise(window.lattice)
    low = lattice.rings <= 3
    sections.values[-300:, low] *= 10
    before = sections.values.copy()
    noise = Noise.fit(window, sections, None)
    surplus = noise.whiten(lattice, sections, None)

    for rows in (slice(-300), slice(-300, None)):
        powers = np.mean(np.abs(sections.values[rows]) ** 2, axis=0)
        assert lattice.ring_means(powers) == pytest.approx(2, 0.1)
    np.testing.assert_allclose(sections.values, before * sections.transfer, rtol=1e-4)
    say = sections.transfer / noise.whitening
    assert say[:-300].mean() > 0.995 and say[-300:, ~low].mean() > 0.995
    assert say[-300:, low].mean() == pytest.approx(0.1, 0.1)
    lost = (np.abs(before * noise.whitening) ** 2 - np.abs(sections.values) ** 2).sum(axis=1)
    np.testing.assert_allclose(surplus, lost, rtol=1e-3, atol=1e-2)


def test_blank_images_stay_blank(window):
    sections = coloured_noise(window.lattice)
    sections.values[:500] = 0
    surplus = Noise.fit(window, sections, None).whiten(window.lattice, sections, None)
    assert not sections.values[:500].any() and not surplus[:500].any() and np.isfinite(sections.values).all()
