"""Headless Chromium for the report. Import `chromium` and `page` into a test module to use them."""

import os
import shutil
import time
from contextlib import contextmanager

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import WebDriverWait

FLAGS = [
    "--headless",
    "--window-size=1100,850",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-dev-shm-usage",
    "--disable-extensions",
    "--disable-gpu-compositing",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]
WITH_WEBGL = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
WITHOUT_WEBGL = ["--disable-gpu", "--disable-3d-apis"]


@contextmanager
def start_chromium(webgl):
    binary = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    driver_path = shutil.which("chromedriver")
    if not (binary and driver_path):
        pytest.skip(
            "Chromium or its driver is not on PATH (Debian: apt-get install chromium chromium-driver)"
        )
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in FLAGS + (WITH_WEBGL if webgl else WITHOUT_WEBGL):
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium will not start as root otherwise
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    # With both paths given, Selenium downloads nothing.
    with webdriver.Chrome(options, webdriver.ChromeService(driver_path)) as driver:
        driver.set_page_load_timeout(60)
        yield driver


@pytest.fixture(scope="module")
def chromium():
    """A browser without WebGL, as on a cluster's remote desktop."""
    with start_chromium(webgl=False) as driver:
        yield driver


@pytest.fixture
def page(chromium, tmp_path):
    """A `ReportPage`. An error in the console, which includes any request, fails the test."""
    page = ReportPage(chromium, tmp_path / "downloads")
    yield page
    assert page.errors() == []


class ReportPage:
    """A report as its reader uses it. Places are in the plot's coordinates."""

    def __init__(self, driver, downloads):
        self.driver = driver
        self.downloads = downloads
        downloads.mkdir()
        driver.execute_cdp_cmd(
            "Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(downloads)}
        )

    def open(self, path, still=False):
        """With `still`, as a reader who has asked for no animation."""
        wish = {"name": "prefers-reduced-motion", "value": "reduce" if still else "no-preference"}
        self.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": [wish]})
        self.driver.get(path.resolve().as_uri())
        self.wait(lambda: self.run("return document.body.dataset.state") != "loading")
        assert self.run("return document.body.dataset.state") == "ready", self.errors()

    def run(self, script, *arguments):
        return self.driver.execute_script(script, *arguments)

    def wait(self, condition):
        return WebDriverWait(self.driver, 30, poll_frequency=0.05).until(lambda _: condition())

    def settle(self):
        self.driver.execute_async_script("requestAnimationFrame(() => setTimeout(arguments[0], 20))")
        self.wait(lambda: self.run("return document.getElementById('motion').ariaBusy") != "true")

    def errors(self):
        return [entry["message"] for entry in self.driver.get_log("browser")]

    def element(self, name):
        return self.driver.find_element(By.ID, name)

    def text(self, name):
        return self.run("return document.getElementById(arguments[0]).innerText", name)

    def click(self, name):
        self.element(name).click()
        self.settle()

    def options(self, name):
        return self.run("return [...document.getElementById(arguments[0]).options].map(o => o.text)", name)

    def choose(self, name, text):
        self.driver.find_elements(By.CSS_SELECTOR, f"#{name} option")[self.options(name).index(text)].click()
        self.settle()

    def drawn(self, attribute):
        """(k,) values such as "x" or "marker.color" of the coloured points."""
        return np.array(
            self.run(f"return Array.from(document.getElementById('scatter').data.at(-1).{attribute})")
        )

    def pixels(self, canvas_selector):
        """(h, w) red levels of a canvas."""
        script = """const c = document.querySelector(arguments[0]);
            const { data } = c.getContext("2d").getImageData(0, 0, c.width, c.height);
            return [c.height, Array.from(data.filter((_, i) => i % 4 === 0))]"""
        height, red = self.run(script, canvas_selector)
        return np.reshape(red, (height, -1))

    def point_at(self, place):
        actions = ActionChains(self.driver, duration=0)
        actions.w3c_actions.pointer_action.move_to_location(*self._snap([place])[0][0])
        actions.perform()
        self.settle()

    def click_at(self, place, plot):
        actions = ActionChains(self.driver, duration=0)
        actions.w3c_actions.pointer_action.move_to_location(*self._snap([place], plot)[0][0]).click()
        actions.perform()
        self.settle()

    def drag(self, corners, shift=False, plot="scatter"):
        """Drag through (k, 2) corners, and return them as the mouse met them, on whole pixels."""
        pixels, snapped = self._snap(corners, plot)
        if shift:
            ActionChains(self.driver).key_down(Keys.SHIFT).perform()
        actions = ActionChains(self.driver, duration=0)
        mouse = actions.w3c_actions.pointer_action
        mouse.move_to_location(*pixels[0]).pointer_down()
        for pixel in pixels[1:]:
            mouse.move_to_location(*pixel)
        mouse.pause(0.15).pointer_up()
        actions.perform()
        if shift:
            ActionChains(self.driver).key_up(Keys.SHIFT).perform()
        self.settle()
        return snapped

    def download(self):
        """The path of the selection's file."""
        path = self.downloads / self.text("command").split()[4]
        path.unlink(missing_ok=True)
        self.click("download")
        self.wait(lambda: path.exists() and path.stat().st_size)
        return path

    def selected(self):
        """(k,) indices in the downloaded file."""
        return np.loadtxt(self.download(), dtype=int, ndmin=1)

    @contextmanager
    def on_a_phone(self, width=390, height=760):
        """For pages that are opened inside the block."""
        command, screen = self.driver.execute_cdp_cmd, {"width": width, "height": height}
        command("Emulation.setDeviceMetricsOverride", screen | {"deviceScaleFactor": 1, "mobile": True})
        command("Emulation.setTouchEmulationEnabled", {"enabled": True, "maxTouchPoints": 2})
        try:
            yield
        finally:
            command("Emulation.setTouchEmulationEnabled", {"enabled": False})
            command("Emulation.clearDeviceMetricsOverride", {})

    def box(self, name):
        return self.run("return document.getElementById(arguments[0]).getBoundingClientRect().toJSON()", name)

    def centre(self, name):
        """(2,) pixels on the screen, after scrolling the element to its lower edge."""
        self.run("document.getElementById(arguments[0]).scrollIntoView({block: 'end'})", name)
        box = self.box(name)
        return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])

    def touch(self, *fingers):
        """Each finger goes through its (k, 2) pixels, and rests before it lifts, so that nothing coasts."""
        for number, places in enumerate(np.stack(fingers, axis=1).astype(float).tolist()):
            points = [{"x": x, "y": y, "id": finger} for finger, (x, y) in enumerate(places)]
            event = {"type": "touchMove" if number else "touchStart", "touchPoints": points}
            self.driver.execute_cdp_cmd("Input.dispatchTouchEvent", event)
        time.sleep(0.15 * bool(number))
        self.driver.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        self.settle()

    def pinch(self, name, growth):
        centre, reach = self.centre(name), np.linspace((30, 0), (30 * growth, 0), 4)
        self.touch(centre - reach, centre + reach)

    def pixels_at(self, places, plot):
        """(k, 2) on the screen."""
        return np.array(self._snap(places, plot)[0])

    def _snap(self, places, plot="scatter"):
        box, (left, right), (bottom, top) = self.run(
            """const plot = document.getElementById(arguments[0]);
            plot.scrollIntoView({block: "nearest"});
            const box = plot.querySelector(".nsewdrag").getBoundingClientRect().toJSON();
            return [box, plot.layout.xaxis.range, plot.layout.yaxis.range]""",
            plot,
        )
        corner, origin = np.array([box["left"], box["top"]]), np.array([left, top])
        scale = np.array([box["width"] / (right - left), box["height"] / (bottom - top)])
        pixels = np.rint(corner + (np.asarray(places) - origin) * scale)
        return pixels.astype(int).tolist(), origin + (pixels - corner) / scale
