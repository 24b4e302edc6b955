"""The steps of `aspire-ginv motion` that follow the embedding.

Each has a folder of its own inside the result, which is whole or absent, so a repeat skips it.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.outputs.folder import RECORD_NAME, RUN_NAME, OutputFolder
from ..io.outputs.results import damaged, read_run
from ..report.contents.sharp import add_bodies, add_state_maps
from ..report.page import read_payload, room_for_data, write_page
from ..report.sharp import PAPER_NAMES, SharpResults, add_sharp
from ..report.wording import about_sharp_results, gather_alike
from .bodies import bodies_to_folder
from .maps import maps_to_folder
from .movie import write_movie

_REPORT = "report.html"
_STEPS = {
    "maps": "the sharp maps",
    "bodies": "the rigid bodies",
    "movie": "the movie",
    "paper": "the figures for a paper",
}


class Completion:
    """Adds maps, bodies, a movie and figures to the result of `embed --motion` in `folder`."""

    def __init__(
        self,
        folder: Path,
        size_px: int | None = None,
        datadir: Path | None = None,
        scheduler: str | None = None,
        overwrite: bool = False,
    ) -> None:
        self._folder, self._overwrite = folder, overwrite
        self._options: dict[str, Any] = {
            "size_px": size_px,
            "datadir": datadir,
            "scheduler": scheduler,
            "overwrite": overwrite,
        }
        self._datadir, self._size_px = datadir, size_px
        run = read_run(folder)
        self._fingerprint, found = run["fingerprint"], run["motion"]
        applies = {"bodies": found["positions"] > 0, "movie": found["positions"] > 0 or found["states"] > 1}
        self._steps = [name for name in _STEPS if applies.get(name, True)]
        try:
            self._page = read_payload(folder / _REPORT)
        except ValueError as error:
            raise damaged(folder / _REPORT, error) from None

    def run(self) -> Iterator[str]:
        """Yields lines for the user, as they become known."""
        folder, sharp = self._folder, SharpResults()
        with self._claim("paper", PAPER_NAMES, f"{self._fingerprint} {self._size_px}") as paper:
            # A repeat only mends what is missing, and leaves a finished page as it is.
            growing = not (paper.finished and self._page["motion"].get("figures") is not None)
            for done, step in enumerate(self._steps[:-1]):
                if growing and step != "movie":  # which is too quick to be worth a page
                    sharp.pending = [_STEPS[name] for name in self._steps[done:]]
                    yield f"Making {_STEPS[step]}. The report can be read meanwhile."
                    self._amend_report(sharp)
                with _naming_our_flag():
                    self._make(step, sharp)
            if growing:
                sharp.pending = []
                for name, content in self._amend_report(sharp).items():
                    (paper.staging / name).write_bytes(content)
                paper.publish()
        yield from (f"Warning: {text}" for text in gather_alike(sharp.warnings))
        for name in _STEPS:
            if name not in self._steps and (folder / name / RECORD_NAME).exists():
                yield f"Warning: {folder / name} is from another run, and is no part of this result."
        yield from about_sharp_results(self._page["motion"]["facts"])
        yield f"{folder} now has {', '.join(f'{name}/' for name in self._steps)}. Open {folder / _REPORT}"

    def _make(self, step: str, sharp: SharpResults) -> None:
        output = self._folder / step
        if step == "maps":
            add_state_maps(sharp, output, maps_to_folder(self._folder, output, **self._options))
        elif step == "bodies":
            made = bodies_to_folder(self._folder, output, **self._options)
            add_bodies(sharp, output, made, self._page["motion"]["box"])
        else:
            with self._claim(step, ["frames.gif", "frames.cxc"], self._fingerprint) as movie:
                if not movie.finished:
                    stem = movie.staging / "frames.mrc"
                    write_movie(self._folder, stem, None, None, None, None, self._datadir, False)
                    movie.publish()

    def _claim(self, step: str, names: list[str], fingerprint: str) -> OutputFolder:
        return OutputFolder(
            self._folder / step, names=names, inputs=[], fingerprint=fingerprint, overwrite=self._overwrite
        )

    def _amend_report(self, sharp: SharpResults) -> dict[str, bytes]:
        """Returns the files for a paper."""
        files = add_sharp(self._page, sharp, room_for_data())
        with OutputFolder(
            self._folder, names=[RUN_NAME, _REPORT], inputs=[], fingerprint=self._fingerprint, overwrite=False
        ) as result:
            write_page(result.staging / _REPORT, self._page)
            result.amend()
        return files


@contextmanager
def _naming_our_flag() -> Iterator[None]:
    """The `--size` of `maps` and `bodies` is `--map-size` here, where `--size` is the embedding's."""
    try:
        yield
    except InputError as error:
        error.args = (str(error).replace("Give --size", "Give --map-size"),)
        raise
