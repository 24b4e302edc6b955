"""What identifies a run, and what run.json says of any."""

from __future__ import annotations

import hashlib
import platform
from collections.abc import Container, Iterable
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..io.inputs.text import open_binary
from ..io.outputs.folder import OutputFolder
from ..io.outputs.record import RECORD_NAME
from ..io.outputs.results import FORMAT_VERSION, Result, result_names, write_result
from ..report.scatter import write_scatter
from ..runtime.progress import stage, stage_seconds
from ..runtime.threads import thread_count
from ..settings import Settings
from .opening import Input

PICTURE_NAMES = REPORT_NAME, SCATTER_NAME = "report.html", "embedding.png"
_PACKAGES = ("aspire", "numpy", "scipy", "numba")


def claim_result(
    data: Input,
    settings: Settings,
    output: Path,
    overwrite: bool,
    names: Iterable[str] = (),
    steps: Iterable[str] = (),
    inputs: Iterable[Path] = (),
) -> OutputFolder:
    """`names` are any files beyond those of every result, and `inputs` those that only its `steps` read.

    A run is known by its files' content and not by their place, so a project may move.
    """
    particles = data.particles
    content = (
        particles.fingerprint() if particles else hashlib.sha256(np.asarray(data.items).tobytes()).hexdigest()
    )
    mask, model = (path and file_digest(path) for path in (settings.mask, settings.model))
    placeless = replace(settings, mask=mask, model=model)
    identity = (__version__, content, len(data.items), data.path.name, placeless, data.by)
    return OutputFolder(
        output,
        names=[*result_names(particles), *PICTURE_NAMES, *names],
        inputs=[
            *(particles.files if particles else [data.path]),
            *filter(None, (settings.mask, settings.model)),
            *inputs,
        ],
        fingerprint=hashlib.sha256(ascii(identity).encode()).hexdigest(),
        overwrite=overwrite,
        steps=steps,
    )


def file_digest(path: Path) -> str:
    with open_binary(path) as file:
        return hashlib.sha256(file.read()).hexdigest()


def about_leftovers(folder: OutputFolder, made: Container[str] = (), steps: Iterable[str] = ()) -> list[str]:
    """Warnings of what lies beside a result that is in place, and could pass for a part of it.

    `made` are those of the possible `steps` that belong to it.
    """
    names = [*folder.outdated, *(name for name in steps if (folder.path / name / RECORD_NAME).exists())]
    warnings = [
        f"{folder.path / name} is from another run, and is no part of this result."
        for name in dict.fromkeys(names)
        if name not in made
    ]
    if folder.set_aside is not None:
        warnings.append(f"The files that the new result would have replaced are now in {folder.set_aside}.")
    return warnings


def run_record(
    data: Input, used: dict[str, Any], graph: dict[str, Any], scheduler: str | None
) -> dict[str, Any]:
    """`used` are the settings with the automatic ones filled in, and `graph` describes the largest group."""
    used = used | {name: graph[name] for name in ("neighbors", "epsilon", "search")}
    return {
        "format_version": FORMAT_VERSION if used.get("motion") else 1,
        "versions": {"aspire-ginv": __version__, "python": platform.python_version()}
        | {name: version(name) for name in _PACKAGES},
        "input": {"name": str(data.path), "path": str(data.path.resolve()), "rows": len(data.items)},
        "settings": used | {"by": data.by, "threads": thread_count(), "scheduler": scheduler},
        **{name: graph[name] for name in ("eigenvalues", "recall", "converged", "part_sizes", "set_aside")},
    }


def stage_files(folder: OutputFolder, data: Input, result: Result, poses: Any = None) -> None:
    """Write the files that every result has. `poses` are those that were found, for `write_result`."""
    with stage("report"):
        write_scatter(
            folder.staging / SCATTER_NAME,
            result.coordinates,
            result.outlier_score,
            "outlier score",
            data.labels,
        )
    result.run["seconds"] = {name: round(value, 3) for name, value in stage_seconds().items()}
    write_result(folder.staging, result, data.particles, folder.path, poses)
