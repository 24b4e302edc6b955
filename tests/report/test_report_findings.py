"""The states, the landscape and the 3D view, used in a real browser."""

import io
import shlex

import numpy as np
import pytest
from browser import ReportPage, chromium, page, start_chromium  # noqa: F401
from pages import read_payload
from PIL import Image
from selenium.webdriver import ActionChains, Keys
from synthetic_report import make_motion, make_report, make_sharp

from aspire_ginv.io.outputs.where import evaluate_where
from aspire_ginv.report.motion import PoseSearchView
from aspire_ginv.report.page import room_for_data, write_page, write_report
from aspire_ginv.report.render import contour_level, flat_views, render_maps
from aspire_ginv.report.sharp import add_sharp

# ruff: noqa: F811 (pytest passes the imported fixtures by name)

N = 400


def show(page, folder, motion, sharp=None, still=True):
    report, path = make_report(N, dims=2, pictures=False), folder / "report.html"
    report.motion, report.warnings = motion, ["phi_2 sits on a few particles."]
    write_report(path, report)
    if sharp:
        payload = read_payload(path)
        add_sharp(payload, sharp, room_for_data())
        write_page(path, payload)
    page.open(path, still)


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def pick_state(page, number):
    page.run("return document.querySelectorAll('button.state')")[number - 1].click()
    page.settle()


def exported(page, findings):
    """The rows that the page's commands take, which must be as many as it says."""
    select, maps = (shlex.split(page.text(name)) for name in ("select-command", "maps-command"))
    assert select[:4] == ["aspire-ginv", "select", ".", "--where"]
    rows = evaluate_where(select[4], findings.__getitem__, N)
    assert page.element("maps-command").is_displayed() == (rows.sum() >= 100)
    assert rows.sum() < 100 or maps[1:5] == ["maps", *select[2:5]]
    assert page.text("choice-count").startswith(f"{rows.sum()} particles") and rows.any()
    return rows


def highlighted(page):
    return page.run(
        "return [...document.querySelectorAll('.state[aria-pressed=true] > b')].map((b) => b.innerText)"
    )


def vertices(page, trace=0):
    """(v, 3) in Å."""
    script = "const t = viewer.data[arguments[0]]; return [t.x, t.y, t.z].map((v) => Array.from(v))"
    return np.array(page.run(script, trace)).T


def eye(page):
    return page.run("return viewer._fullLayout.scene._scene.getCamera().eye")


def picture(page):
    return np.array(Image.open(io.BytesIO(page.element("viewer").screenshot_as_png)).convert("RGB"), int)


def test_the_map_turns_moves_and_shows_states_and_bodies(tmp_path):
    with start_chromium(webgl=True) as driver:
        page = ReportPage(driver, tmp_path / "downloads")
        show(page, tmp_path, make_motion(N), make_sharp())
        # The balls' middle is half a voxel short of the box's centre, and a voxel is 5 Å.
        for place, y in (-1.1, -27.5), (0.9, 22.5):
            page.click_at((place, 3), "landscape")
            points = vertices(page)
            moving = points[points[:, 0] > 0]
            np.testing.assert_allclose((moving.min(0) + moving.max(0)) / 2, (22.5, y, -2.5), atol=1)
        assert page.text("shown") == "The map at position 1.00 along the motion"
        bodies = page.run(
            "const t = viewer.data[0]; return Array.from(t.i, (v, f) => [t.x[v], t.intensity[f]])"
        )
        assert {(x > 0, body) for x, body in bodies} == {(False, 1), (True, 2)}
        axis = vertices(page, 1)
        assert (axis[:, :2] == (-25, 0)).all() and axis[0, 2] < -30 and axis[1, 2] > 30

        before, start = picture(page), eye(page)
        mouse = ActionChains(driver, duration=0).click_and_hold(page.element("viewer"))
        mouse.move_by_offset(40, 0).move_by_offset(80, 10).pause(0.1).release().perform()
        page.wait(lambda: eye(page) != start)
        assert (np.abs(picture(page) - before).max(axis=-1) > 40).mean() > 0.01
        turned = eye(page)
        page.element("contour").send_keys(Keys.END)
        page.settle()
        assert np.ptp(vertices(page)[:, 2]) < np.ptp(points[:, 2]) - 1
        assert eye(page) == pytest.approx(turned)
        page.click("nearer")
        page.wait(lambda: eye(page)["y"] == pytest.approx(0.8 * turned["y"], abs=1e-4))
        page.run("for (let i = 0; i < 99; i++) viewer.dispatchEvent(new WheelEvent('wheel', {deltaY: 1e4}))")
        page.wait(lambda: np.linalg.norm([*eye(page).values()]) == pytest.approx(3, abs=1e-3))
        page.element("viewer").send_keys(Keys.HOME, Keys.LEFT, Keys.UP)
        cosine = np.cos(np.radians(15)) ** 2
        page.wait(
            lambda: sum(start[k] * x for k, x in eye(page).items()) == pytest.approx(1.21 * cosine, 1e-3)
        )
        page.click("reset-map")
        page.wait(lambda: eye(page) == pytest.approx(start, abs=1e-4))
        with page.on_a_phone():
            page.pinch("viewer", 1.5)
            page.wait(lambda: eye(page) == pytest.approx({k: x / 1.5 for k, x in start.items()}, abs=1e-3))

        assert (np.diff(picture(page)[..., ::2]) < -50).sum() > 300  # orange has more red than blue
        page.choose("paint", "Plain")
        assert (np.diff(picture(page)[..., ::2]) < -5).sum() == 0

        pick_state(page, 2)
        assert page.text("shown") == "The map of state 2, at 13.0 Å" and vertices(page)[:, 2].max() > 35
        page.choose("paint", "Local resolution")
        lengths = np.array(page.run("return Array.from(viewer.data[0].intensity)"))
        assert np.corrcoef(lengths, vertices(page)[:, 0])[0, 1] > 0.99 and 8 < lengths.min() < 12
        page.choose("versus", "State 1")
        red, green, blue = np.moveaxis(picture(page), -1, 0)
        assert (red > green + 50).sum() > 300 and (blue > red + 50).sum() == 0
        page.run(
            "viewer.querySelector('canvas').getContext('webgl').getExtension('WEBGL_lose_context').loseContext()"
        )
        page.wait(page.element("stills").is_displayed)
        assert page.run("return performance.getEntriesByType('resource').length") == 0
        assert page.errors() == []


def test_without_webgl_a_motion_plays_and_a_selection_is_exported(page, tmp_path):
    motion = make_motion(N)
    maps, state, position = motion.movies[0].maps, motion.findings["state"], motion.findings["position_1"]
    show(page, tmp_path, motion, still=False)
    assert page.text("verdict-title") == "Two states and one continuous motion"
    assert "state 2 holds 30% (28–32%)" in page.text("verdict-text")
    assert "no WebGL" in page.text("viewer-note") and not page.element("contour").is_displayed()
    assert page.text("follows") == "\tthe states\tposition 1\nthe view\t0.90\t0.02\ndefocus\tno value\t0.10"
    assert page.text("warning-list").startswith("The states follow the view (correlation 0.90)")
    page.wait(lambda: "position 0.20" not in page.text("shown"))
    page.element("along-1").send_keys(Keys.HOME, Keys.END)
    page.settle()
    assert page.text("play") == "Play" and "position 1.00" in page.text("shown")
    surface = render_maps(maps, 128, level=contour_level(motion.mean))[5, ..., 0]
    assert correlation(page.pixels("#stills canvas"), surface) > 0.99
    page.choose("inside", "Projections")
    page.wait(lambda: correlation(page.pixels("#maps .inside"), flat_views(maps, 96, True)[5]) > 0.99)

    band, line = page.run("return landscape.data.map((trace) => trace.y)")
    share = 100 * motion.landscape["share"]
    np.testing.assert_allclose(line, share, rtol=1e-5)
    np.testing.assert_allclose(band[:-1], [*0.8 * share, *1.25 * share[::-1]], rtol=1e-5)
    page.drag([(-0.5, 3), (0.5, 3), (1, 3)], plot="landscape")
    stretch = (position >= -0.5) & (position < 1)
    np.testing.assert_array_equal(exported(page, motion.findings), stretch & (state > 0))
    pick_state(page, 2)
    np.testing.assert_array_equal(exported(page, motion.findings), stretch & (state == 2))
    assert page.text("select-command").endswith(" -o state_2_position_1_from_-0.5_to_1.star")
    assert highlighted(page) == ["State 2"]
    page.drag([(1, 3), (1.06, 3), (1.12, 3)], plot="landscape")  # a slip, which moves the map alone
    assert highlighted(page) == [] and "position 1.00" in page.text("shown")
    np.testing.assert_array_equal(exported(page, motion.findings), stretch & (state == 2))
    page.click("play")
    page.run("return document.querySelector('#select-command + button')").click()
    for title in ("0.20", "−0.60"):
        page.wait(lambda title=title: title in page.text("shown"))
    assert page.run("return String(getSelection())") == page.text("select-command")
    assert "Copied" in page.text("choice-commands")
    page.click("choice-clear")
    assert not page.element("select-command").is_displayed()
    pick_state(page, 1)
    np.testing.assert_array_equal(exported(page, motion.findings), state == 1)
    page.choose("height", "Free energy")
    energy = np.array(page.run("return landscape.data[1].y"), float)
    np.testing.assert_allclose(energy, motion.landscape["free_energy_kt"], atol=1e-4)


def test_on_a_phone_the_map_stays_in_sight_and_a_swipe_scrolls(page, tmp_path):
    motion = make_motion(N, np.full(32, 1 / 32))
    motion.findings["position_1"] = np.nan_to_num(motion.findings["state"]) / 8 - 2
    with page.on_a_phone():
        show(page, tmp_path, motion, make_sharp())
        assert page.run("return document.documentElement.scrollWidth") == 390
        bodies = np.array(Image.open(io.BytesIO(page.element("body-stills").screenshot_as_png)), int)
        warmth = (bodies[..., 0] - bodies[..., 2])[:, : bodies.shape[1] // 3]  # seen from +z
        assert np.nonzero(warmth < -30)[1].mean() < warmth.shape[1] / 2 < np.nonzero(warmth > 80)[1].mean()
        assert page.box("landscape")["top"] - page.box("states")["top"] < 760  # one screen
        labels = page.run(
            "return [...landscape.querySelectorAll('.annotation-text')].map((t) => t.getBoundingClientRect())"
        )
        edges = np.ravel(sorted((label["left"], label["right"]) for label in labels))
        assert len(labels) >= 6 and (np.diff(edges) > 0).all()

        for plot, count in (
            ("spectrum", "shown"),
            ("landscape", "choice-count"),
            ("scatter", "selection-count"),
        ):
            centre, said, top = page.centre(plot), page.text(count), page.run("return scrollY")
            page.touch(np.linspace(centre, centre + (20, -90), 5))
            assert page.run("return scrollY") > top + 50 and page.text(count) == said

        page.centre("landscape")
        page.touch(page.pixels_at([(0.2, 3), (-0.6, 3), (-1.5, 3), (-2, 3)], "landscape"))
        assert "position −1.00" in page.text("shown") and not page.element("choice-clear").is_enabled()
        assert 0 <= page.box("stills")["top"] < page.box("stills")["bottom"] < page.box("landscape")["top"]
        page.touch([page.centre("drag-to-select")])
        page.touch(page.pixels_at([(-1, 3), (0, 3), (0.5, 3), (1, 3)], "landscape"))
        assert 150 < exported(page, motion.findings).sum() < 250

        page.centre("scatter")
        x, y = page.drawn("x")[7], page.drawn("y")[7]
        page.touch(page.pixels_at([(x, y)], "scatter"))
        page.wait(lambda: page.text("particle-name") == "Particle 7")
        assert page.box("particle-name")["bottom"] < 760
        width = "const [low, high] = scatter.layout.xaxis.range; return high - low"
        before = page.run(width)
        page.pinch("scatter", 2)
        page.wait(lambda: page.run(width) == pytest.approx(before / 2, rel=0.02))
        page.touch([page.centre("lasso")])
        page.touch(page.centre("scatter") + [(-70, -120), (70, -120), (70, 120), (-70, 120), (-70, 110)])
        assert "particles selected" in page.text("selection-count")


def test_two_motions_are_a_surface_and_a_stretch_may_wrap(page, tmp_path):
    motion, sharp = make_motion(N, [1], [False, True]), make_sharp(1)
    sharp.warnings, motion.follows = ["<img src=x>"], {}
    show(page, tmp_path, motion, sharp)
    assert page.text("verdict-title") == "Two independent motions"
    page.click("cautions-title")
    assert page.text("caution-list") == "<img src=x>" and not page.element("warnings").is_displayed()
    assert page.text("coordinate-warnings") == "phi_2 sits on a few particles."
    drawn = page.run("return landscape.data[0].z")
    np.testing.assert_allclose(drawn, 100 * motion.landscape["share"].reshape(25, 20).T, rtol=1e-5)
    page.drag([(-1, 0.2), (0, 0.4), (1.5, 0.6)], plot="landscape")
    state, first, second = motion.findings.values()
    inside = (state > 0) & (first >= -1) & (first < 1.5)
    np.testing.assert_array_equal(exported(page, motion.findings), inside & (second >= 0.2) & (second < 0.6))
    page.element("from-2").send_keys(Keys.CONTROL, "a", Keys.NULL, "0.9", Keys.TAB)
    page.settle()
    np.testing.assert_array_equal(
        exported(page, motion.findings), inside & ((second >= 0.9) | (second < 0.6))
    )

    page.run("document.getElementById('show-sharp').click()")
    page.wait(lambda: page.text("shown") == "The map of all particles, at 12.0 Å")
    page.run("return document.querySelector('#figures a')").click()
    saved = page.downloads / "landscape.svg"
    page.wait(lambda: saved.exists() and saved.read_text().endswith("</svg>\n"))
    assert ">Position along motion 2</text>" in saved.read_text()


def test_a_still_molecule_plays_nothing_and_found_poses_have_no_hand(page, tmp_path):
    motion, pictures = make_motion(N, [1], []), make_report(3).thumbnails
    directions = np.tile([0.1, 0.43, 0.9], (300, 1))
    motion.search = PoseSearchView("They agree to 20 Å.", directions, pictures.images, pictures.averages)
    show(page, tmp_path, motion)
    assert page.text("verdict-title") == "Nothing moves above the noise"
    assert page.text("maps").startswith("The map of all particles") and "varies" not in page.text("maps")
    assert not any(page.element(name).is_displayed() for name in ("play", "states", "landscape", "choice"))
    assert "They agree to 20 Å." in page.text("poses") and "hand is not determined" in page.text("poses")
    coverage = np.array(page.run("return document.getElementById('coverage').data[0].z"))
    assert coverage[5, 8] == coverage.sum() == 300  # the top sixth of z, and rot from 60° to 90°
    last = "#pairs figure:last-child canvas:last-child"
    page.wait(lambda: page.pixels(last).any())
    assert correlation(page.pixels(last), pictures.averages[2]) > 0.95
