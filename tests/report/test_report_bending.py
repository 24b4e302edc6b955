"""What the report says and shows of displacement fields."""

import numpy as np
import pytest
from browser import ReportPage, start_chromium
from pages import read_payload
from synthetic_report import make_motion, make_report, make_sharp

from aspire_ginv.io.outputs.flex_files import Fields
from aspire_ginv.report.bending import Bending, about_bending
from aspire_ginv.report.page import room_for_data, write_page, write_report
from aspire_ginv.report.quality import MapQuality
from aspire_ginv.report.sharp import add_sharp

FACTS = {"rms_angstrom": [4.0, 3.0], "halves_differ_angstrom": 0.4, "fitted_to_angstrom": 9.0, "fsc": None}


@pytest.mark.parametrize(
    "fsc, start",
    [
        (None, "As a smooth bend, in two fields, the molecule moves by 5.0 Å"),
        ([0.9, 0.7], "A bend describes the molecule better"),
        ([0.7, 0.9], "Rigid bodies describe the molecule better"),
        ([0.903, 0.9], "Rigid bodies describe the molecule as well"),
    ],
)
def test_the_finding_names_the_better_model(fsc, start):
    lines = about_bending({"unit": "Å", "flex": FACTS | {"fsc": fsc}})
    assert lines[0].startswith(start) and "collective motion only" in lines[-1]


@pytest.mark.slow
def test_the_surface_moves_by_the_chosen_field_and_is_coloured_in_angstroms(tmp_path):
    report, sharp, path = make_report(400, dims=2, pictures=False), make_sharp(), tmp_path / "report.html"
    report.motion, grid, first = make_motion(400), np.zeros((2, 48, 48, 48, 3), "f4"), sharp.qualities[0]
    grid[0, ..., 2], grid[1, ..., 1] = 3, 0.1 * (np.arange(48) - 24) * 2.5  # along z; and along y, by x / 10
    sharp.bending = Bending(FACTS, Fields(grid, 120.0), sharp.combined)
    sharp.qualities.append(MapQuality("straightened", 10.0, 0.143, first.frequencies, first.fsc))
    write_report(path, report)
    add_sharp(payload := read_payload(path), sharp, room_for_data())
    write_page(path, payload)
    with start_chromium(webgl=True) as driver:
        page = ReportPage(driver, tmp_path / "downloads")
        page.open(path, still=True)

        def drawn(sds):
            page.run(
                "byId('field').value = 1; byId('bend-by').value = arguments[0]; byId('bend-by').oninput()",
                sds,
            )
            page.settle()
            return np.array(
                page.run("const t = viewer.data[0]; return [t.x, t.y, t.z, t.intensity].map((v) => [...v])")
            )

        page.choose("paint", "How far it moves")
        straight, bent = drawn(0), drawn(2)
        np.testing.assert_allclose((bent - straight).T, np.outer(straight[0], [0, 0.2, 0, 0]), atol=0.1)
        np.testing.assert_allclose(bent[3], np.hypot(3, 0.1 * straight[0]), atol=0.1)
        assert page.text("shown").startswith("A model of field 2") and page.errors() == []
