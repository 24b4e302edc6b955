"""Where a map's file puts the molecule, and the script that opens it in ChimeraX."""

import re
import shlex

import mrcfile
import numpy as np
import pytest
from blobs import blob_images, posed_images, random_poses

from aspire_ginv import InputError
from aspire_ginv.io.outputs.maps import check_chimerax_name, chimerax_script, write_map
from aspire_ginv.maps.halves import reconstruct_map


@pytest.mark.parametrize(("box", "size"), [(32, 32), (32, 21), (33, 20), (33, 21)])
def test_a_map_of_any_size_lies_on_one_of_the_inputs_own_box(tmp_path, box, size):
    centre, poses = np.array([[0.1, -0.05, 0.02]]), random_poses(200)
    reader, posed = posed_images(blob_images(centre, poses, box, 0, 0.06), poses, size=size)
    frame = reader.frame
    write_map(tmp_path / "a.mrc", reconstruct_map(reader, posed, np.arange(200)), frame.pixel, frame.origin)
    with mrcfile.open(tmp_path / "a.mrc") as file:
        voxels = np.average(np.indices(file.data.shape).reshape(3, -1), 1, file.data.ravel() ** 4)[::-1]
        place_angstrom = np.array(file.header.origin.tolist()) + voxels * file.voxel_size.x
    np.testing.assert_allclose(place_angstrom, 2 * (box // 2 + centre[0] * box), atol=0.1)


def test_the_script_touches_only_a_model_of_its_own():
    names = ["my frames_001.mrc", 'a "b"_002.mrc']
    scripts = [chimerax_script(names, level, "Two maps.") for level in (0.5, 0.7)]
    (model,), (other,) = (set(re.findall("#[0-9]+", script)) for script in scripts)
    assert model != other and int(model[1:]) > 1000
    lines = {words[0]: words[1:] for words in map(shlex.split, scripts[0].splitlines()) if words[0] != "#"}
    assert lines["open"] == [*names, "vseries", "true", "id", model]
    assert all(model in words for verb, words in lines.items() if verb != "lighting")


@pytest.mark.parametrize("name", ["$HOME.mrc", "a$1.mrc", "a;b.mrc", "a*.mrc", "a\nb.mrc", "'a\".mrc"])
def test_a_name_that_chimerax_would_expand_is_refused(name):
    with pytest.raises(InputError, match="plainer name"):
        check_chimerax_name(name)
