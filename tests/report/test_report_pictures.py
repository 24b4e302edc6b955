"""The PNG figures and the GIF."""

import io
import os
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image, ImageSequence
from synthetic_report import hinges

from aspire_ginv.report.pictures import write_comparison, write_gif
from aspire_ginv.report.scatter import write_scatter

LOW, HIGH = (68, 1, 84), (253, 231, 37)  # the ends of the colour map
NOT_MATHEMATICS = r"$\nonsense{$ 日本"


def places(path, colour, width_share=0.82):
    """(k, 2) pixels of a colour, as x and y upwards, to the left of the colour bar."""
    pixels = np.asarray(Image.open(path), dtype=int)[::-1]
    match = np.abs(pixels - colour).max(axis=-1) < 12
    return np.argwhere(match[:, : int(width_share * match.shape[1])].T)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dims", [1, 3])
def test_scatter_puts_each_colour_in_its_place(tmp_path, dims):
    colour = np.repeat([0.0, 1.0], 50)
    coordinates = colour[:, None] + np.random.default_rng(0).normal(0, 0.05, (100, dims))
    coordinates[::9] = colour[::10] = np.nan
    write_scatter(tmp_path / "a.png", coordinates, colour, NOT_MATHEMATICS)
    assert (places(tmp_path / "a.png", LOW).max(axis=0) <= places(tmp_path / "a.png", HIGH).min(axis=0)).all()


def test_scatter_of_a_million_shows_the_largest_groups(tmp_path):
    groups = np.repeat([f"{NOT_MATHEMATICS} {i}" for i in range(10)], [1000] + [111_000] * 9)
    coordinates = np.random.default_rng(0).random((1_000_000, 2))
    write_scatter(tmp_path / "a.png", coordinates, np.repeat([1.0, 0.0], [1000, 999_000]), "colour", groups)
    assert len(places(tmp_path / "a.png", LOW)) > 10_000
    assert len(places(tmp_path / "a.png", HIGH)) == 0


@pytest.mark.filterwarnings("error")
def test_scatter_of_nothing_is_empty_axes(tmp_path):
    write_scatter(
        tmp_path / "a.png", np.full((4, 2), np.nan), np.full(4, np.nan), "colour", np.array([*"aabb"])
    )
    assert len(places(tmp_path / "a.png", LOW)) == 0


def test_comparison_has_a_panel_for_each_kernel(tmp_path):
    panels = dict.fromkeys(["a", "b", "c", NOT_MATHEMATICS], np.eye(2))
    write_comparison(tmp_path / "a.png", panels, np.array([0.0, 1.0]), "torsion", hinges(np.arange(6)))
    across = np.unique(places(tmp_path / "a.png", HIGH, 0.92)[:, 0])
    assert np.count_nonzero(np.diff(across) > 1) + 1 == 4


def test_gif_goes_back_and_forth_on_one_grey_scale():
    file = io.BytesIO()
    write_gif(file, hinges(np.zeros(4)) * np.arange(1, 5)[:, None, None])
    gif = Image.open(file)
    assert (gif.size, gif.info["loop"]) == ((256, 256), 0)
    peaks = [np.max(frame.convert("L")) for frame in ImageSequence.Iterator(gif)]
    np.testing.assert_allclose(peaks, np.array([1, 2, 3, 4, 3, 2]) * 255 / 4, atol=1)


@pytest.mark.parametrize("writable", [True, False])
def test_matplotlib_is_silent_and_writes_only_in_the_cache(tmp_path, writable):
    (tmp_path / "file").touch()  # not even root can make a folder inside a file
    home = tmp_path / ("home" if writable else "file/home")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "MPL"))}
    environment |= {"HOME": str(home), "TMPDIR": str(tmp_path), "ASPIRE_GINV_CACHE": str(home / "cache")}
    script = """if True:
        import numpy as np
        from aspire_ginv.report.pictures import write_comparison
        write_comparison("a.png", {"a": np.eye(3)}, np.arange(3), "colour", np.ones((1, 4, 4)))"""
    done = subprocess.run([sys.executable, "-c", script], env=environment, cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    left = {path.name for path in tmp_path.rglob("*") if home / "cache" not in path.parents}
    assert left == {"a.png", "file"} | ({"home", "cache"} if writable else set())
