"""Matplotlib figures without pyplot, and without files or warnings about the home folder."""

from __future__ import annotations

import logging
import os
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, TYPE_CHECKING, Any

from PIL import Image

from ..runtime.cache import cache_folder

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMN_INCH = 3.5  # 89 mm
_import_lock = threading.Lock()

_STYLE: Any = {
    "font.size": 9,
    "text.parse_math": False,  # a "$" in a column's name is a dollar
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a94a1",
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # a fixed place spares a pass of measuring
    "xtick.color": "#5c6878",
    "ytick.color": "#5c6878",
}


@contextmanager
def png_figure(path: str | os.PathLike[str], size_inch: tuple[float, float], dpi: int) -> Iterator[Figure]:
    """An empty figure, saved to `path` at the end of the block."""
    import_matplotlib()
    from matplotlib import rc_context
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=size_inch, dpi=dpi)
        canvas = FigureCanvasAgg(figure)
        yield figure
        canvas.draw()
    picture = Image.frombuffer("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba()))
    picture.convert("RGB").save(path, "PNG", compress_level=3)


@contextmanager
def svg_axes(file: IO[bytes], count: int) -> Iterator[list[Axes]]:
    """Empty panels in a row, each a journal's column wide."""
    with svg_figure(file) as figure:
        figure.set_size_inches(_COLUMN_INCH * count, 0.75 * _COLUMN_INCH)
        figure.set_layout_engine("constrained")
        yield [figure.add_subplot(1, count, number + 1) for number in range(count)]


@contextmanager
def svg_figure(file: IO[bytes]) -> Iterator[Figure]:
    """An empty figure, saved after the block with text as text."""
    import_matplotlib()
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    # A fixed salt and no date make the same figure the same file.
    with (
        rc_context(_STYLE | {"font.size": 8, "svg.fonttype": "none", "svg.hashsalt": "aspire-ginv"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield (figure := Figure())
        figure.savefig(file, format="svg", dpi=300, metadata={"Date": None, "Creator": "aspire-ginv"})


def import_matplotlib() -> None:
    """Import Matplotlib with its font list in our cache, or in a folder that is removed at once.

    A program that has imported it already, or has set MPLCONFIGDIR, keeps what it chose.
    """
    with _import_lock, ExitStack() as undo:
        if "matplotlib" not in sys.modules and not os.environ.get("MPLCONFIGDIR"):
            cache = cache_folder()
            folder = cache / "matplotlib" if cache else undo.enter_context(tempfile.TemporaryDirectory())
            os.environ["MPLCONFIGDIR"] = str(folder)
            undo.callback(os.environ.pop, "MPLCONFIGDIR")
        logger = logging.getLogger("matplotlib")
        undo.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.ERROR)  # "building the font cache"
        import matplotlib.backends.backend_agg
        import matplotlib.figure  # noqa: F401
