"""`aspire-ginv motion`: the fit, and all that is made from it.

Each later step has a folder of its own inside the result, which is whole or absent, so a repeat skips it.
The result stays locked until the last step is done.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from contextlib import suppress
from pathlib import Path

from ..errors import InputError, TooFewParticles
from ..heterogeneity.result import MotionResult
from ..images.frame import choose_frame
from ..io.outputs.folder import OutputFolder
from ..maps.halves import require_room
from ..report.comparison import about_moves
from ..report.page import room_for_data, write_page
from ..report.sharp import PAPER_NAMES, SharpResults, add_sharp
from ..report.wording import about_sharp_results, gather_alike
from ..settings import Settings
from .analysis import reading_once
from .fitting import Page, about_fit, claim_fit, finding_facts, fit_into, report_page
from .opening import Input, RunOptions
from .run_record import REPORT_NAME, about_leftovers, file_digest
from .steps import STEPS, Step

_PAPER, _PAPER_WORDS = "paper", "the figures for a paper"


def motion_to_folder(data: Input, settings: Settings, output: Path, options: RunOptions) -> Iterator[str]:
    """Yields lines for the user, as they become known."""
    inputs = [path for step in STEPS for path in step.inputs(options)]
    names = [*(step.name for step in STEPS), _PAPER]
    given, claim = claim_fit(data, settings, output, options, names, inputs)
    _check_memory(data, options)
    digests = [file_digest(path) for path in inputs]
    with claim as folder, reading_once(given):
        result, page = fit_into(folder, given, data, options)
        yield from about_fit(result, page is not None)
        steps = [step for step in STEPS if step.applies(result, options)]
        report = _Report(folder, result, page)
        identity = ascii((result.run["fingerprint"], options.size_px, digests))
        with OutputFolder(
            output / _PAPER, names=PAPER_NAMES, inputs=[], fingerprint=identity, overwrite=options.overwrite
        ) as paper:
            # A repeat only mends what is missing, and leaves a finished page as it is.
            if page is None and not (paper.finished and result.run.get("pending") == []):
                report.page = report_page(result)
            made = yield from _make_steps(steps, report, options)
            if report.page is not None:
                for name, content in report.write([]).items():
                    (paper.staging / name).write_bytes(content)
                paper.publish()
        made.append(_PAPER)
        leftovers = about_leftovers(folder, made, names)

    yield from (f"Warning: {text}" for text in [*gather_alike(report.sharp.warnings), *leftovers])
    facts = finding_facts(result) | report.sharp.facts()
    yield from about_sharp_results(facts)
    yield from about_moves(facts)
    yield f"{output} now has {', '.join(f'{name}/' for name in made)}. Open {output / REPORT_NAME}"


def _check_memory(data: Input, options: RunOptions) -> None:
    assert data.particles is not None
    frame = choose_frame(data.particles, options.size_px or int(data.particles.box_px.max()))
    require_room(frame.size_px, "A map", options.size_flag, max(step.bytes_per_voxel for step in STEPS))


class _Report:
    """The page with all that has been made so far. Without a `page`, the one in the folder is finished."""

    def __init__(self, folder: OutputFolder, result: MotionResult, page: Page | None) -> None:
        self.folder, self.result, self.page, self.sharp = folder, result, page, SharpResults()

    def write(self, pending: list[Step]) -> dict[str, bytes]:
        """Returns the files for a paper, once no step is `pending`."""
        assert self.page is not None
        names = [step.name for step in pending] + [_PAPER] * bool(pending)
        self.sharp.pending = [step.words for step in pending] + [_PAPER_WORDS] * bool(pending)
        files = add_sharp(self.page, self.sharp, room_for_data())
        write_page(self.folder.staging / REPORT_NAME, self.page)
        self.folder.amend(
            pending=names, steps=list(dict.fromkeys([*self.folder.record.get("steps", ()), *names]))
        )
        return files


def _make_steps(steps: list[Step], report: _Report, options: RunOptions) -> Generator[str, None, list[str]]:
    """Returns the names of those that were made."""
    made, result, sharp = [], report.result, report.sharp
    for number, step in enumerate(steps):
        if report.page is not None:
            yield f"Making {step.words}. The report can be read meanwhile."
            report.write(steps[number:])
        try:
            step.make(result, result.folder / step.name, options, sharp)
            made.append(step.name)
        except TooFewParticles as error:
            sharp.warnings.append(f"There is no {step.name}/. {error.reason}")
        except (InputError, MemoryError, OSError) as error:
            if report.page is not None:
                sharp.warnings.append(
                    f"The command stopped at {step.words}: {str(error) or 'out of memory.'}"
                )
                with suppress(InputError, OSError):
                    report.write(steps[number:])
            raise
    return made
