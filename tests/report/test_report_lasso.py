"""The lasso, drawn with the mouse, against the particles that truly lie inside it."""

import numpy as np
from browser import ReportPage, chromium, page, start_chromium  # noqa: F401
from matplotlib.path import Path
from selenium.webdriver import ActionChains
from synthetic_report import make_report, wide_columns

from aspire_ginv.report.page import write_report

# ruff: noqa: F811 (pytest passes the imported fixtures by name)

CHEVRON = [(-0.5, -1.1), (0.6, -1.0), (0.9, 0.5), (0.0, -0.8), (-0.8, 0.3)]
CORNER = [(0.7, 0.6), (1.1, 0.6), (1.1, 1.1), (0.7, 1.1)]


def inside(polygon, points, among=True):
    return np.flatnonzero(Path(polygon).contains_points(points) & among)


def distance_to_outline(polygon, points):
    edges = np.roll(polygon, -1, axis=0) - polygon
    offsets = points[:, None] - polygon
    along = np.clip((offsets * edges).sum(-1) / (edges**2).sum(-1), 0, 1)
    return np.linalg.norm(offsets - along[..., None] * edges, axis=-1).min(axis=1)


def show(page, report, folder):
    write_report(folder / "report.html", report)
    assert (folder / "report.html").stat().st_size < 25_000_000
    page.open(folder / "report.html")


def test_lasso_replaces_adds_and_keeps_other_groups(page, tmp_path):
    groups = np.where(np.arange(900) % 3, "a", "b")
    report = make_report(900, groups=groups, pictures=False)
    report.coordinates[::7] = np.nan
    points = report.coordinates[:, :2]
    show(page, report, tmp_path)
    assert not page.element("download").is_enabled() and not page.element("command").is_displayed()

    page.drag(CORNER)
    name = page.download().stem
    assert page.text("command") == f"aspire-ginv select . --indices {name}.txt -o {name}.star"
    expected = inside(page.drag(CHEVRON), points, groups == "a")
    np.testing.assert_array_equal(page.selected(), expected)
    expected = np.union1d(expected, inside(page.drag(CORNER, shift=True), points, groups == "a"))
    np.testing.assert_array_equal(page.selected(), expected)
    ActionChains(page.driver, duration=0).double_click(page.element("scatter")).perform()
    page.settle()
    x, y = points[expected[0]]
    page.drag([(x - 0.1, y - 0.02), (x, y + 0.03), (x + 0.1, y - 0.02)])  # a slip, over one particle
    assert len(page.drawn("selectedpoints")) == len(expected) and name not in page.text("command")

    page.choose("group", "b (300)")
    page.choose("y", "phi_3")
    more = inside(page.drag(CHEVRON), report.coordinates[:, [0, 2]], groups == "b")
    np.testing.assert_array_equal(page.selected(), np.union1d(expected, more))
    assert f"{len(more)} in this group, {len(expected)} in others" in page.text("selection-count")
    page.click("clear")
    assert page.text("selection-count") == "Nothing selected."
    page.click("undo")
    np.testing.assert_array_equal(page.selected(), np.union1d(expected, more))


def test_100_000_particles_with_40_columns(page, tmp_path):
    report = make_report(100_000)
    report.columns = wide_columns(100_000)
    points = report.coordinates[:, :2]
    show(page, report, tmp_path)
    assert page.options("colour")[9:] == list(report.columns)
    assert "Showing a sample, 5,000 of 100,000 particles, because this browser has no WebGL" in page.text(
        "notes"
    )
    expected = inside(page.drag(CHEVRON), points)
    np.testing.assert_array_equal(page.selected(), expected)

    page.click("zoom")
    low, high = np.sort(page.drag([(0.4, -0.6), (0.6, -0.3)]), axis=0)
    in_view = ((points > low) & (points < high)).all(axis=1)
    np.testing.assert_array_equal(page.drawn("x"), points[in_view, 0])
    page.choose("colour", "number_30")
    assert "rounded" in page.text("legend")
    np.testing.assert_allclose(page.drawn("marker.color"), report.columns["number_30"][in_view], atol=0.005)


def test_a_million_particles_are_all_selected_or_the_lasso_is_off(page, tmp_path):
    groups = np.where(np.arange(1_000_000) % 4, "a", "b")
    report = make_report(1_000_000, groups=groups)
    report.coordinates[::1001] = np.nan
    report.coordinates[groups == "b"] *= 0.9
    report.columns = {name: np.tile(values, 20) for name, values in wide_columns(50_000).items()}
    points = report.coordinates[:, :2]
    show(page, report, tmp_path)
    assert "Showing a sample" in page.text("notes")
    assert "grey dots lie outside the sample" in page.text("notes")

    polygon = page.drag(CHEVRON)
    selected, expected = page.selected(), inside(polygon, points, groups == "a")
    assert len(expected) > 100_000
    half_step = np.linalg.norm(np.nanmax(points, axis=0) - np.nanmin(points, axis=0)) / 65534 / 2
    assert (distance_to_outline(polygon, points[np.setxor1d(selected, expected)]) <= half_step).all()

    page.choose("y", "phi_8")
    assert not page.element("lasso").is_enabled()
    assert "The lasso is off here" in page.text("selection-note")
    assert "lasso selects every particle" not in page.text("notes")


def test_webgl_draws_more_and_its_loss_is_survived(tmp_path):
    report = make_report(6000, pictures=False)
    with start_chromium(webgl=True) as driver:
        page = ReportPage(driver, tmp_path / "downloads")
        show(page, report, tmp_path)
        assert len(page.drawn("x")) == 6000
        expected = inside(page.drag(CHEVRON[:3]), report.coordinates[:, :2])
        np.testing.assert_array_equal(page.selected(), expected)
        page.run(
            """document.querySelector("#scatter .gl-canvas-context").getContext("webgl")
            .getExtension("WEBGL_lose_context").loseContext()"""
        )
        page.wait(lambda: page.run("return document.querySelectorAll('#scatter .point').length") == 5000)
        assert page.errors() == []
