"""Write the report as one HTML file that needs no network."""

from __future__ import annotations

import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from .content import Report
from .packing import as_json
from .payload import build_payload

SIZE_LIMIT = 24_500_000  # bytes; mail systems stop at 25 MB

_FOLDER = Path(__file__).parent / "browser"
_SCRIPTS = (
    "dom.js",
    "gestures.js",
    "commands.js",
    "data.js",
    "colour.js",
    "selection.js",
    "scatter.js",
    "particle.js",
    "panels.js",
    "classes.js",
    "finding.js",
    "camera.js",
    "viewer.js",
    "landscape.js",
    "conditions.js",
    "subunits.js",
    "bending.js",
    "model.js",
    "choice.js",
    "checks.js",
    "motion.js",
    "main.js",
)
_DATA_TAG, _END_TAG = b'<script id="data" type="application/json">', b"</script>"


def write_report(path: str | os.PathLike[str], report: Report) -> None:
    """Write the page, with its data, its pictures and plotly.js inside it."""
    write_page(path, build_payload(report, room_for_data()))


def write_page(path: str | os.PathLike[str], payload: dict[str, Any]) -> None:
    head, tail = _round_the_data()
    with open(path, "wb") as file:
        file.writelines([head, as_json(payload).encode("ascii"), tail])


def room_for_data() -> int:
    """In bytes."""
    return SIZE_LIMIT - sum(map(len, _round_the_data()))


def _round_the_data() -> tuple[bytes, bytes]:
    """The page before its data, and after."""
    style = (_FOLDER / "page.css").read_bytes()
    scripts = b"\n".join((_FOLDER / name).read_bytes() for name in _SCRIPTS)
    head, tail = (
        (_FOLDER / "page.html").read_bytes().replace(b"/* style */", style).split(b"<!-- scripts -->")
    )
    library = b"\n<script>" + _plotly_bundle().read_bytes() + _END_TAG
    return head + _DATA_TAG, _END_TAG + library + b'\n<script>"use strict";\n' + scripts + _END_TAG + tail


def _plotly_bundle() -> Path:
    """Found without importing plotly, which is slow."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The report needs plotly. Install it with: pip install plotly")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"
