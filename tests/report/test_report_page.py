"""What the page shows, read in a real browser."""

import numpy as np
import pytest
from browser import chromium, page  # noqa: F401
from synthetic_report import make_report

from aspire_ginv.report.content import ClassAverages, MaskPicture, Thumbnails
from aspire_ginv.report.page import write_report

# ruff: noqa: F811 (pytest passes the imported fixtures by name)

MARKUP = [
    "</script><script>window.ran = 1</script>",
    "<img src=x onerror='window.ran = 1'>",
    '<a href="#top">a</a><b>b</b><br>&amp;',
    "$x^2$ %{x} <!-- scripts --> \\ é 日本",
]


@pytest.fixture
def show(page, tmp_path):
    def show(report):
        write_report(tmp_path / "report.html", report)
        page.open(tmp_path / "report.html")

    return show


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def test_any_axes_and_any_colour(page, show):
    report = make_report(300)
    report.columns["class"] = np.arange(300) % 3 * 5
    report.columns["gaps"] = np.where(np.arange(300) < 100, np.nan, report.columns["angle"])
    show(report)
    assert page.text("summary") == "300 particles · 8 coordinates"
    assert page.text("notes") == ""
    assert not page.element("warnings").is_displayed()
    assert not page.element("group").is_displayed()
    assert page.text("settings") == "kernel\tmin\nneighbors\t30\nplain\tno\nseconds.search\t1.25"

    page.choose("x", "phi_8")
    page.choose("y", "phi_3")
    np.testing.assert_array_equal(page.drawn("x"), report.coordinates[:, 7])
    np.testing.assert_array_equal(page.drawn("y"), report.coordinates[:, 2])
    numbers = {
        "outlier_score": report.outlier_score,
        "phi_2": report.coordinates[:, 1],
        "angle": report.columns["angle"],
        "gaps": report.columns["angle"][100:],
    }
    for name, values in numbers.items():
        page.choose("colour", name)
        np.testing.assert_array_equal(page.drawn("marker.color"), np.float32(values))
    assert "no value" in page.text("legend")

    page.choose("colour", "class")
    assert page.text("legend").splitlines() == ["Colour: class", "0", "5", "10"]
    page.choose("colour", "half")
    swatches = page.run("return [...document.querySelectorAll('#legend i')].map(i => i.style.background)")
    fills = page.run("return [...document.querySelectorAll('#scatter .point')].map(p => p.style.fill)")
    assert page.text("legend").splitlines()[1:] == ["closed", "open"]
    assert fills == [swatches[half == "open"] for half in report.columns["half"].tolist()]


def test_pointing_shows_own_pictures_or_says_whose_they_are(page, show):
    report = make_report(300)
    all_pictures = report.thumbnails
    kept = report.thumbnails = Thumbnails(*(part[:200] for part in vars(all_pictures).values()))
    own, other = kept.indices[150], all_pictures.indices[250]
    report.coordinates[[own, other], :2] = [(0, 0.8), (0.15, 0.8)]
    report.columns["name"] = np.array([f"{i + 1}@stack.mrcs" for i in range(300)])
    report.columns["uid"] = np.arange(300, dtype=np.uint64) + np.uint64(2**63)
    report.columns["pixel"] = np.full(300, 1.06)
    show(report)
    assert "sample of 200 particles has pictures" in page.text("notes")

    for index, note in [(own, "own pictures"), (other, f"no pictures. Shown is particle {own},")]:
        page.point_at(report.coordinates[index, :2])
        assert page.text("particle-name") == f"Particle {index}"
        assert note in page.text("picture-note")
        values = dict(line.split("\t") for line in page.text("particle-values").splitlines())
        assert values["name"] == f"{index + 1}@stack.mrcs"
        assert values["uid"] == str(2**63 + int(index))
        assert values["pixel"] == "1.06"
        page.wait(lambda: page.pixels("#image").any() and page.pixels("#average").any())
        assert correlation(page.pixels("#image"), kept.images[150]) > 0.9
        assert correlation(page.pixels("#average"), kept.averages[150]) > 0.9


def test_each_group_has_its_own_points_spectrum_and_strips(page, show):
    groups = np.random.default_rng(0).permutation(np.repeat(["10", "2", "3"], [200, 97, 3]))
    report = make_report(300, groups=groups)
    report.coordinates[groups == "3"] = np.nan
    del report.spectra["3"]
    report.strips = [strip for strip in report.strips if strip.group == "2"]
    show(report)
    assert page.options("group") == ["2 (97)", "3 (3, not embedded)", "10 (200)"]
    np.testing.assert_array_equal(page.drawn("x"), report.coordinates[groups == "10", 0])
    assert "cannot be compared" in page.text("notes")
    assert "no averages for this group" in page.text("strips")

    page.choose("group", "2 (97)")
    np.testing.assert_array_equal(page.drawn("x"), report.coordinates[groups == "2", 0])
    spectrum = page.run("return document.getElementById('spectrum').data[0].y")
    np.testing.assert_allclose(spectrum, report.spectra["2"])
    assert page.run("return document.querySelectorAll('.strip canvas').length") == 24
    frame = ".strip figure:nth-of-type(6) canvas"
    page.wait(lambda: page.pixels(frame).any())
    assert correlation(page.pixels(frame), report.strips[0].frames[5]) > 0.98

    page.choose("group", "3 (3, not embedded)")
    page.point_at((0, 0))
    assert len(page.drawn("x")) == 0
    assert "not embedded" in page.text("notes")


def test_markup_stays_text(page, show):
    labels = np.array(MARKUP * 10)
    report = make_report(40, groups=labels)
    report.title = MARKUP[0]
    report.warnings = MARKUP
    report.settings = {text: text for text in MARKUP}
    report.columns = {text: np.repeat(MARKUP, 10) for text in MARKUP}
    show(report)
    assert page.text("title") == MARKUP[0]
    assert page.text("warning-list").splitlines() == MARKUP
    assert page.text("settings").splitlines() == [f"{text}\t{text}" for text in MARKUP]
    assert sorted(page.options("group")) == sorted(f"{text} (10)" for text in MARKUP)

    page.choose("group", f"{MARKUP[1]} (10)")
    page.choose("colour", MARKUP[2])
    page.point_at(report.coordinates[1, :2])
    assert sorted(page.text("legend").splitlines()) == sorted([f"Colour: {MARKUP[2]}", *MARKUP])
    assert f"{MARKUP[2]}\t{MARKUP[0]}" in page.text("particle-values")
    assert page.run("return [window.ran, document.querySelectorAll('body a, body img').length]") == [None, 0]


def test_point_sets_with_one_coordinate_and_no_columns(page, show):
    report = make_report(5, dims=1, pictures=False)
    report.columns = {}
    show(report)
    np.testing.assert_array_equal(page.drawn("y"), np.float32(report.outlier_score))
    page.point_at((report.coordinates[3, 0], report.outlier_score[3]))
    assert page.text("particle-name") == "Particle 3"
    assert not page.element("pictures").is_displayed()
    assert not any(page.element(name).is_displayed() for name in ("along", "verdict", "motion", "poses"))
    assert page.run("return performance.getEntriesByType('resource').length") == 0


def test_a_click_selects_a_class_and_the_mask_lies_on_the_mean_image(page, show):
    report = make_report(300, groups=np.arange(300) % 2)
    numbers, images = np.repeat([1, 0, 2], [100, 150, 50]), report.thumbnails.averages[:3]
    report.classes, report.mask = ClassAverages(numbers, images), MaskPicture(images[0], 24, "120 Å")
    show(report)
    assert page.text("class-tiles").split() == ["150", "100", "50"]
    tiles = page.run("return [...document.querySelectorAll('#class-tiles button')]")
    page.wait(
        lambda: correlation(page.pixels("#class-tiles :nth-child(2) canvas") + np.eye(48), images[1]) > 0.95
    )
    for number, chosen in (2, [2]), (1, [1, 2]), (2, [1]):
        tiles[number].click()
        np.testing.assert_array_equal(page.selected(), np.flatnonzero(np.isin(numbers, chosen)))
    assert [tile.get_attribute("aria-pressed") for tile in tiles] == ["false", "true", "false"]
    np.testing.assert_array_equal(page.drawn("selectedpoints"), range(50))
    page.click("clear")
    assert page.text("selection-count") == "Nothing selected."

    ring, picture = page.element("mask-ring").rect, page.element("mean-image").rect
    assert ring["width"] == pytest.approx(picture["width"] / 2, abs=1) == ring["height"]
    assert ring["y"] - picture["y"] == pytest.approx(picture["height"] * 12.5 / 48, abs=1)
    assert "120 Å across" in page.text("mask-note")
