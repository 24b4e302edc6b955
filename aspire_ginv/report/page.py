"""Write the report as one HTML file that needs no network."""

from __future__ import annotations

import os
from importlib.util import find_spec
from pathlib import Path

from .content import Report
from .packing import as_json
from .payload import build_payload

SIZE_LIMIT = 24_500_000  # bytes; mail systems stop at 25 MB

_FOLDER = Path(__file__).parent / "browser"
_SCRIPTS = (
    "dom.js",
    "data.js",
    "colour.js",
    "selection.js",
    "scatter.js",
    "particle.js",
    "panels.js",
    "classes.js",
    "motion.js",
    "main.js",
)


def write_report(path: str | os.PathLike[str], report: Report) -> None:
    """Write the page, with its data, its pictures and plotly.js inside it."""
    library = _plotly_bundle().read_bytes()
    style = (_FOLDER / "page.css").read_bytes()
    scripts = b"\n".join((_FOLDER / name).read_bytes() for name in _SCRIPTS)
    template = (_FOLDER / "page.html").read_bytes().replace(b"/* style */", style)
    head, tail = template.split(b"<!-- scripts -->")
    budget = SIZE_LIMIT - len(template) - len(library) - len(scripts)
    data = as_json(build_payload(report, budget)).encode("ascii")
    with open(path, "wb") as file:
        file.writelines([head, b'<script id="data" type="application/json">', data, b"</script>\n"])
        file.writelines([b"<script>", library, b"</script>\n"])
        file.writelines([b'<script>"use strict";\n', scripts, b"</script>", tail])


def _plotly_bundle() -> Path:
    """Found without importing plotly, which is slow."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The report needs plotly. Install it with: pip install plotly")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"
