"""How the page's bytes are spent when not everything fits."""

import subprocess
import sys

import numpy as np
import pytest
from synthetic_report import make_report, wide_columns

from aspire_ginv.report.columns import pack_columns
from aspire_ginv.report.content import ClassAverages
from aspire_ginv.report.packing import as_json
from aspire_ginv.report.payload import build_payload
from aspire_ginv.report.pixels import grey_levels
from aspire_ginv.report.sample import choose_rows, pack_everyone
from aspire_ginv.report.sprites import pack_pictures


@pytest.mark.parametrize("budget, all_fit", [(400_000, False), (600_000, False), (800_000, True)])
def test_the_budget_holds_and_every_column_is_kept_or_named(budget, all_fit):
    report = make_report(5000, pictures=False)
    report.columns = wide_columns(5000)
    payload = build_payload(report, budget)
    assert len(as_json(payload)) <= budget
    assert sorted([column["name"] for column in payload["columns"]] + payload["leftOut"]) == sorted(
        report.columns
    )
    assert (payload["leftOut"] == []) == all_fit


def test_states_are_categories_however_many_and_with_junk_among_them():
    many, few = np.r_[np.nan, 1:33].astype(np.float32), np.r_[np.nan, np.arange(32) % 2]
    state, subunit, other = pack_columns({"state": many, "subunit_1": few, "other": many}, 10**6)[0]
    assert (state["missing"], subunit["missing"]) == (32, 2) and "labels" not in other


@pytest.mark.parametrize("budget, selectable", [(3_000_000, False), (4_000_000, True)])
def test_classes_are_of_every_particle_or_cannot_be_selected(budget, selectable):
    report = make_report(500_000, dims=2, pictures=False)
    report.classes = ClassAverages(np.arange(500_000) % 4, np.ones((4, 8, 8)))
    payload = build_payload(report, budget)
    assert len(as_json(payload)) <= budget
    assert payload["classes"]["sizes"] == [125_000] * 4
    assert (payload["classes"]["codes"] is not None) == selectable


def test_the_largest_column_goes_first():
    rng = np.random.default_rng(0)
    columns = {"text": np.array([rng.bytes(30).hex() for _ in range(1000)]), "number": rng.random(1000)}
    kept, left_out = pack_columns(columns, 10_000)
    assert [column["name"] for column in kept] == ["number"]
    assert left_out == ["text"]


def test_pictures_lose_quality_to_fit():
    report = make_report(50)
    budget = int(0.8 * len(as_json(pack_pictures(report, 10**9))))
    assert len(as_json(pack_pictures(report, budget))) <= budget


def test_the_sample_keeps_pictures_extremes_and_small_groups():
    axes = np.random.default_rng(0).standard_normal((300_000, 3))
    axes[5000:100_000] = np.nan
    groups = (np.arange(300_000) < 20).astype(int)
    pictured = np.arange(1000, 2000)
    rows = choose_rows(axes, groups, pictured)
    assert len(rows) < 100_000
    assert np.isfinite(axes[rows]).all()
    assert np.isin([*pictured, *range(20), *np.nanargmin(axes, 0), *np.nanargmax(axes, 0)], rows).all()


def test_a_lasso_needs_room_for_two_axes():
    axes, groups = np.random.default_rng(0).random((30_000, 4)), np.zeros(30_000, int)
    assert pack_everyone(axes, groups, 150_000) is None
    assert len(pack_everyone(axes, groups, 250_000)["axes"]) == 3


def test_blank_and_broken_images_are_drawn():
    images = np.array([[[3, 3]], [[np.nan, 1]], [[-2e-8, 2e-8]]], dtype=np.float32)
    assert grey_levels(images).tolist() == [[[0, 0]], [[0, 255]], [[0, 255]]]


def test_writing_imports_no_slow_library(tmp_path):
    script = """if True:
        import sys, numpy as np
        from aspire_ginv.report.content import Report
        from aspire_ginv.report.page import write_report
        write_report(sys.argv[1], Report("title", np.eye(3), np.ones(3)))
        print(*{"plotly", "pandas", "matplotlib", "scipy"} & set(sys.modules))"""
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "report.html"], text=True)
    assert output.split() == []
