import mrcfile
import numpy as np
import pytest

from aspire_ginv import InputError, InvariantEmbedding
from aspire_ginv.io.inputs.focus import read_focus
from aspire_ginv.io.inputs.stack import ArrayStack

STACK = ArrayStack(np.zeros((1, 32, 32)), pixel_angstrom=3.0)
WHOLE = np.zeros((32, 32, 32), "f4")
WHOLE[18:22, 6:12, 12:20] = np.random.default_rng(0).uniform(0.5, 1, (4, 6, 8))
PART, CORNER = WHOLE[18:22, 6:12, 12:20], np.array([12, 6, 18])  # as x, y, z
RECENTRED, MOVE = np.roll(WHOLE, (-4, 7, 0), (0, 1, 2)), np.array([0, -7, 4])


def placed(folder, values, origin=(0, 0, 0), nstart=(0, 0, 0), voxel=3.0, axes=(1, 2, 3)):
    with mrcfile.new(folder / "mask.mrc", np.ascontiguousarray(values, "f4")) as file:
        file.voxel_size, file.nstart = voxel, tuple(map(int, nstart))
        file.header.origin = tuple(origin)
        file.header.mapc, file.header.mapr, file.header.maps = axes
    return read_focus(folder / "mask.mrc", STACK)


@pytest.mark.parametrize("zero", [0, 16], ids=["0 at the corner", "0 at the centre"])
@pytest.mark.parametrize("by", ["origin", "nstart"])
@pytest.mark.parametrize(("values", "start"), [(WHOLE, np.zeros(3)), (PART, CORNER), (RECENTRED, MOVE)])
def test_a_mask_lies_where_its_header_puts_it(tmp_path, values, start, by, zero):
    header = {by: (start - zero) * (3 if by == "origin" else 1)}
    np.testing.assert_allclose(placed(tmp_path, values, **header), WHOLE, atol=1e-5)


def test_an_origin_comes_before_nstart(tmp_path):
    np.testing.assert_allclose(placed(tmp_path, PART, 3 * CORNER, (1, 2, 3)), WHOLE, atol=1e-5)


def test_nstart_follows_the_files_axes(tmp_path):
    found = placed(tmp_path, PART.transpose(), nstart=CORNER[::-1], axes=(3, 2, 1))
    np.testing.assert_allclose(found, WHOLE, atol=1e-5)


def test_a_cropped_mask_may_have_voxels_of_its_own(tmp_path):
    found = placed(tmp_path, np.ones((5, 5, 5)), origin=(60, 30, 45), voxel=1.5)
    assert found.shape == (64, 64, 64) and found[30:35, 20:25, 40:45].sum() == found.sum() == 125


def test_a_whole_mask_of_a_recalibrated_pixel_stays_put(tmp_path):
    np.testing.assert_array_equal(placed(tmp_path, WHOLE, [-15.5 * 3.1] * 3, voxel=3.1), WHOLE)


def test_a_part_without_a_place_is_refused(tmp_path):
    with pytest.raises(InputError, match="no origin"):
        placed(tmp_path, PART)


@pytest.mark.parametrize("origin", [(3, 3, 3), (500, 0, 0)], ids=["in a corner", "beyond the box"])
def test_a_mask_that_misses_the_molecule_is_refused(tmp_path, origin):
    placed(tmp_path, np.ones((3, 3, 3)), origin)
    images = ArrayStack(np.random.default_rng(0).normal(size=(200, 32, 32)), pixel_angstrom=3.0)
    with pytest.raises(InputError, match="mask.mrc misses the molecule"):
        InvariantEmbedding(motion=True, mask=tmp_path / "mask.mrc").fit(images)
