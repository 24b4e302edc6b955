"""`aspire-ginv-relion`, the program that RELION's External job calls."""

from __future__ import annotations

import io
import os
import re
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stderr, suppress
from pathlib import Path
from typing import IO

from ..errors import InputError, exit_status

_USAGE = """\
Usage: aspire-ginv-relion --o JOB_FOLDER --in_parts FILE [--j THREADS] [--LABEL VALUE]...

  Embed particles as a RELION External job. Give this program as the job's executable.

  The label `command` with the value `motion` runs `aspire-ginv motion`, with its options as labels:
  states, motions, sharp maps, rigid bodies, a straightened map and a movie.

  Otherwise each label of the Params tab is an option of `aspire-ginv embed`, such as `by` with the
  value `class`. A switch, such as `overwrite`, takes Yes or No. With the label `where` and a condition
  in quotes, such as "outlier_score < 3", the job's output is that subset. With the switch `motion`, the
  switch `maps` adds a sharp map of each state or of that subset, and `maps_size` limits their box.\
"""
_NODES_NAME = "RELION_OUTPUT_NODES.star"
_ENDINGS = ("SUCCESS", "FAILURE", "ABORTED")
_INTERRUPTED = 128 + signal.SIGINT  # a shell's status after Ctrl-C
_ON, _OFF = ("", "yes", "true"), ("no", "false")
_FOR_MAPS_TOO = {"threads", "scheduler", "datadir", "overwrite"}
# A node's type in RELION 3.1, and its label in later versions.
_MAP_NODES = {
    ".mrc": "11 DensityMap.mrc.relion.postprocess",
    "_half1.mrc": "10 DensityMap.mrc.relion.halfmap",
    "_half1_class001_unfil.mrc": "10 DensityMap.mrc.relion.halfmap",  # the name that 3.1 offers
    "_mask.mrc": "7 Mask3D.mrc.relion",
}


def main(argv: list[str] | None = None) -> int:
    """Run the job, and leave the file that tells RELION how it ended. Returns the exit status."""
    argv = sys.argv[1:] if argv is None else argv
    if "--help" in argv or "-h" in argv:
        print(_USAGE)
        return 0
    options = _pairs(argv)
    if not options.get("o"):
        print(f"{_USAGE}\n\nError: --o is missing.", file=sys.stderr)
        return 2
    job = Path(options.pop("o"))
    # RELION does not redirect a command that holds a >. Outside quotes, the shell has taken the > by now.
    logged = ">" in "".join(argv) or "pipeline_control" in options or os.path.exists(job / "run.err")
    with _errors_copied_to(job / "run.err") if logged else nullcontext():
        return _run_job(job, options)


def _run_job(job: Path, options: dict[str, str]) -> int:
    control = Path(options.pop("pipeline_control", "") or job)
    abort = control / "RELION_JOB_ABORT_NOW"
    status = 1
    try:
        for ending in _ENDINGS:
            (control / f"RELION_JOB_EXIT_{ending}").unlink(missing_ok=True)
        with _interrupted_by(abort):
            status = _work(job, options)
    except KeyboardInterrupt:
        status = _INTERRUPTED
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        status = exit_status(error)
    finally:
        ending = "SUCCESS" if status == 0 else "ABORTED" if os.path.exists(abort) else "FAILURE"
        try:
            control.mkdir(parents=True, exist_ok=True)
            (control / f"RELION_JOB_EXIT_{ending}").touch()
            abort.unlink(missing_ok=True)
        except OSError as error:
            print(f"Error: RELION cannot be told that the job has ended: {error}", file=sys.stderr)
            status = status or 1
    return status


def _pairs(argv: list[str]) -> dict[str, str]:
    """Each label's value. RELION passes a value through the shell unquoted, so it may be several words."""
    words: dict[str, list[str]] = {}
    label = ""
    for word in argv:
        if word.startswith("--"):
            label, _, value = word.lstrip("-").partition("=")
            words[label] = [value] if value else []
        else:
            words.setdefault(label, []).append(word)
    return {label: " ".join(value) for label, value in words.items()}


def _work(job: Path, options: dict[str, str]) -> int:
    from ..io.inputs.relion.star import Block, quote, write_star
    from ..io.outputs.atomic import atomic_file
    from ..io.outputs.map_table import DETAILS_NAME, read_map_table
    from ..io.outputs.where import check_syntax
    from ..workflows.select import write_subset
    from .main import run

    particles, where = options.pop("in_parts", ""), options.pop("where", None)
    if not particles:
        raise InputError("--in_parts is missing. Fill in the job's Input particles.")
    command = _command(options)
    maps_flags = _maps_flags(options, where)
    if mask := options.pop("in_mask", ""):
        options["mask"] = mask
    for label in options:
        if not label or label.startswith("in_"):
            raise InputError(
                f"{options[label]} is not used: the job takes particles, and with motion a mask. Leave it "
                "out."
            )
    if where is not None:
        try:
            check_syntax(where)
        except InputError as error:
            raise InputError(f"{error} In RELION, put the whole condition in quotes.") from None
    if threads := options.pop("j", ""):
        options.setdefault("threads", threads)
    if status := run([command, particles, "-o", str(job), *_as_flags(options)]):
        return status

    node = job / "particles.star"
    if where is not None:
        node = job / "subset.star"
        chosen, n = write_subset(job, node, where=where, overwrite=True)
        print(f"Wrote {chosen:,} of {n:,} rows to {node}", file=sys.stderr)
    nodes = [f"{quote(str(node))} 3 {_node_label()}"]
    if maps_flags is not None:
        shared = {label: options[label] for label in options.keys() & _FOR_MAPS_TOO}
        if status := run(["maps", str(job), "-o", str(job / "maps"), *maps_flags, *_as_flags(shared)]):
            return status
    folders = (
        [job / "maps", job / "flex"] if command == "motion" else [job / "maps"] * (maps_flags is not None)
    )
    for folder in (folder for folder in folders if (folder / DETAILS_NAME).exists()):
        # The poses of a straightened map do not make it again without the bends, so they are not offered.
        kinds = {".star": f"3 {_node_label()}", **_MAP_NODES} if folder.name == "maps" else _MAP_NODES
        for row in read_map_table(folder).maps:
            nodes += [f"{quote(str(folder / row.name) + end)} {kind}" for end, kind in kinds.items()]
    # RELION 3.1 reads the type's number and later versions its label; each passes over the other.
    labels = ["rlnPipeLineNodeName", "rlnPipeLineNodeType", "rlnPipeLineNodeTypeLabel"]
    with atomic_file(job / _NODES_NAME, overwrite=True) as draft:
        write_star(draft, [Block("output_nodes", labels, nodes)])
    return 0


def _command(options: dict[str, str]) -> str:
    """Take the label that names it from `options`."""
    command = options.pop("command", "embed")
    if command not in ("embed", "motion"):
        raise InputError(f"command is {command!r:.80}. Give motion or embed.")
    if command == "motion" and options.keys() & {"maps", "maps_size"}:
        raise InputError(
            "The command motion makes the maps itself. Leave maps out, and give their box as map_size."
        )
    return command


def _as_flags(options: dict[str, str]) -> list[str]:
    flags = []
    for label, value in options.items():
        if value.lower() not in _OFF:
            flags += [f"--{label.replace('_', '-')}", *([] if value.lower() in _ON else [value])]
    return flags


def _maps_flags(options: dict[str, str], where: str | None) -> list[str] | None:
    """Take the labels of the maps from `options`, and check them before the long work. None for no maps."""
    size = options.pop("maps_size", None)
    switch = options.pop("maps", "no" if size is None else "yes")
    if switch.lower() in _OFF:
        return None
    if switch.lower() not in _ON:
        raise InputError(f"maps is {switch!r:.80}. Give Yes or No.")
    if options.get("motion", "no").lower() in _OFF:
        raise InputError("maps needs the label motion too, with the value Yes.")
    if size is not None and not (re.fullmatch("[0-9]{1,9}", size) and int(size) >= 16):
        raise InputError(f"maps_size is {size!r:.80}. Give a box of 16 voxels or more.")
    return [*([] if size is None else ["--size", size]), *([] if where is None else [f"--where={where}"])]


def _node_label() -> str:
    """RELION 4 and 5 name a table of particles differently. The project's pipeline shows which runs."""
    with suppress(OSError):
        pipeline = Path("default_pipeline.star").read_text(errors="replace")
        if "rlnPipeLineNodeTypeLabel" in pipeline and not re.search(
            r"# version [5-9]|ParticleGroupMetadata", pipeline
        ):
            return "ParticlesData.star.relion"
    return "ParticleGroupMetadata.star.relion"


@contextmanager
def _interrupted_by(abort: Path) -> Iterator[None]:
    """Act as if Ctrl-C were pressed once the file appears by which RELION asks a job to stop."""
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            if os.path.exists(abort):
                os.kill(os.getpid(), signal.SIGINT)
                return

    # RELION starts jobs in the background, where the shell has switched this signal off.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        signal.signal(signal.SIGINT, before)


class _Both(io.TextIOBase):
    def __init__(self, *streams: IO[str]) -> None:
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            with suppress(OSError):  # RELION's terminal may have closed since it started the job
                stream.write(text)
                stream.flush()
        return len(text)


@contextmanager
def _errors_copied_to(log: Path) -> Iterator[None]:
    """Add all that goes to standard error to `log`, unless a queue's script sends it there already."""
    with ExitStack() as stack:
        file = None
        with suppress(OSError):
            log.parent.mkdir(parents=True, exist_ok=True)
            if not _is_stderr(log):
                file = stack.enter_context(open(log, "a", encoding="utf-8", errors="backslashreplace"))
                stack.enter_context(redirect_stderr(_Both(sys.stderr, file)))  # type: ignore[type-var]
        try:
            yield
        except Exception:
            if file is not None:
                traceback.print_exc(file=file)
            raise


def _is_stderr(path: Path) -> bool:
    try:
        return os.path.samestat(os.stat(path), os.fstat(sys.stderr.fileno()))
    except (OSError, ValueError):
        return False
