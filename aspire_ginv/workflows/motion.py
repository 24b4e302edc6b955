"""`aspire-ginv motion`: the fit, and all that is made from it.

Each later step has a folder of its own inside the result, which is whole or absent, so a repeat skips it.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from ..heterogeneity.result import MotionResult
from ..io.outputs.folder import RECORD_NAME, RUN_NAME, OutputFolder
from ..report.comparison import about_moves
from ..report.contents.sharp import add_bodies, add_state_maps
from ..report.page import room_for_data, write_page
from ..report.sharp import PAPER_NAMES, SharpResults, add_sharp
from ..report.wording import about_sharp_results, gather_alike
from ..settings import Settings
from .bodies import bodies_to_folder
from .fitting import Page, about_fit, finding_facts, fit_to_folder, report_page
from .map_movie import write_map_movie
from .maps import maps_to_folder
from .opening import Input, RunOptions
from .run_record import REPORT_NAME

_STEPS = {
    "maps": "the sharp maps",
    "bodies": "the rigid bodies",
    "movie": "the movie",
    "paper": "the figures for a paper",
}


def motion_to_folder(data: Input, settings: Settings, output: Path, options: RunOptions) -> Iterator[str]:
    """Yields lines for the user, as they become known."""
    result, page = fit_to_folder(data, settings, output, options)
    yield from about_fit(result, page is not None)

    moves = result.record["positions"] > 0
    several = result.record["states"] > 1
    fingerprint = result.run["fingerprint"]
    steps = ["maps", *["bodies"] * moves, *["movie"] * (moves or several), "paper"]
    with _claim(output / "paper", PAPER_NAMES, f"{fingerprint} {options.size_px}", options) as paper:
        # A repeat only mends what is missing, and leaves a finished page as it is.
        if page is None and not (paper.finished and result.run.get("pending") == []):
            page = report_page(result)
        sharp = SharpResults()

        yield from _announce(result, page, sharp, steps)
        add_state_maps(sharp, output / "maps", maps_to_folder(result, output / "maps", options))

        if moves:
            yield from _announce(result, page, sharp, steps[1:])
            made = bodies_to_folder(result, output / "bodies", options)
            add_bodies(
                sharp, output / "bodies", made, result.window.frame.size_px * result.window.frame.pixel
            )

        if moves or several:
            with _claim(output / "movie", ["frames.gif", "frames.cxc"], fingerprint, options) as movie:
                if not movie.finished:
                    write_map_movie(result, movie.staging / "frames.mrc")
                    movie.publish()

        if page is not None:
            for name, content in _write_report(result, page, sharp, []).items():
                (paper.staging / name).write_bytes(content)
            paper.publish()

    yield from (f"Warning: {text}" for text in gather_alike(sharp.warnings))
    for name in _STEPS:
        if name not in steps and (output / name / RECORD_NAME).exists():
            yield f"Warning: {output / name} is from another run, and is no part of this result."
    facts = finding_facts(result) | sharp.facts()
    yield from about_sharp_results(facts)
    yield from about_moves(facts)
    yield f"{output} now has {', '.join(f'{name}/' for name in steps)}. Open {output / REPORT_NAME}"


def _claim(folder: Path, names: list[str], fingerprint: str, options: RunOptions) -> OutputFolder:
    return OutputFolder(folder, names=names, inputs=[], fingerprint=fingerprint, overwrite=options.overwrite)


def _announce(
    result: MotionResult, page: Page | None, sharp: SharpResults, pending: list[str]
) -> Iterator[str]:
    if page is not None:
        yield f"Making {_STEPS[pending[0]]}. The report can be read meanwhile."
        _write_report(result, page, sharp, pending)


def _write_report(
    result: MotionResult, page: Page, sharp: SharpResults, pending: list[str]
) -> dict[str, bytes]:
    """With what has been made so far. Returns the files for a paper, once no step is `pending`."""
    sharp.pending = [_STEPS[name] for name in pending]
    files = add_sharp(page, sharp, room_for_data())
    with _claim(result.folder, [RUN_NAME, REPORT_NAME], result.run["fingerprint"], RunOptions()) as folder:
        write_page(folder.staging / REPORT_NAME, page)
        folder.amend(pending=pending)
    return files
