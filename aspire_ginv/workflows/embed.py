"""From an input file to a finished output folder."""

from __future__ import annotations

import hashlib
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import __version__
from ..embedding.pipeline import Embedding
from ..heterogeneity.motion_job import job_for
from ..heterogeneity.motion_space import MotionSpace
from ..io.outputs.folder import OutputFolder
from ..io.outputs.maps import MOTION_NAMES
from ..io.outputs.population import POPULATION_NAMES
from ..io.outputs.results import Result, result_names, write_result
from ..report.contents.embedding import report_content
from ..report.contents.motion import add_motion
from ..report.contents.motion_result import MotionResult
from ..report.page import write_report
from ..report.scatter import write_scatter
from ..report.warnings.gathering import diagnose
from ..runtime.checkpoints import Checkpoints
from ..runtime.progress import stage
from ..runtime.threads import thread_count
from ..runtime.workers import cluster
from ..settings import Settings
from .opening import Input
from .reading_once import reading_once

PICTURE_NAMES = ["report.html", "embedding.png"]
_PACKAGES = ("aspire", "numpy", "scipy", "numba")


class Outcome(NamedTuple):
    warnings: list[str]
    components: int | None  # modes of motion
    pose_search: str | None  # how far found poses can be trusted
    finding: str | None  # the states and positions, in a sentence or two


def embed_to_folder(
    data: Input,
    settings: Settings,
    output: Path,
    scheduler: str | None,
    overwrite: bool,
    seconds: dict[str, float],
) -> Outcome | None:
    """None if `output` holds this very result already."""
    job, particles = job_for(data.items, settings, str(data.path), data.labels), data.particles
    masks = [] if settings.mask is None else [settings.mask]
    with OutputFolder(
        output,
        names=[
            *result_names(particles),
            *PICTURE_NAMES,
            *((*MOTION_NAMES, *POPULATION_NAMES) if settings.motion else ()),
        ],
        inputs=[*(particles.files if particles else [data.path]), *masks],
        fingerprint=_fingerprint(data, settings),
        overwrite=overwrite,
    ) as folder:
        if folder.finished:
            return None
        with reading_once(data.items, settings):
            with cluster(scheduler):
                embedding = job.run(Checkpoints(folder.checkpoints))
            outcome = stage_result(folder, data, settings, embedding, scheduler, seconds)
        folder.publish()
    return outcome


def _fingerprint(data: Input, settings: Settings) -> str:
    particles = data.particles
    content = (
        particles.fingerprint() if particles else hashlib.sha256(np.asarray(data.items).tobytes()).hexdigest()
    )
    mask = settings.mask and hashlib.sha256(settings.mask.read_bytes()).hexdigest()
    identity = (__version__, content, len(data.items), str(data.path.resolve()), settings, data.by, mask)
    return hashlib.sha256(ascii(identity).encode()).hexdigest()


def stage_result(
    folder: OutputFolder,
    data: Input,
    settings: Settings,
    embedding: Embedding,
    scheduler: str | None,
    seconds: dict[str, float],
) -> Outcome:
    """Write every file of a result into the folder's staging area."""
    particles, neighbours = data.particles, embedding.neighbour_table()
    warnings = diagnose(embedding, data.items, settings.symmetry)
    space, checkpoints = embedding.space, Checkpoints(folder.checkpoints).within("result")
    motion = MotionResult(embedding, space, checkpoints) if isinstance(space, MotionSpace) else None
    graphs = {part.label: _describe_graph(part.placement) for part in embedding.parts if part.placement}
    used = _settings_used(settings, embedding) | {
        name: _largest(graphs)[name] for name in ("neighbors", "epsilon", "search")
    }
    used |= {"by": data.by, "threads": thread_count(), "scheduler": scheduler}
    with stage("report"):
        content = report_content(
            str(data.path), embedding, particles, data.labels, neighbours, used, warnings
        )
        if motion and particles:
            add_motion(content, motion, particles, checkpoints)
        write_report(folder.staging / PICTURE_NAMES[0], content)
        scores = embedding.outlier_score
        write_scatter(
            folder.staging / PICTURE_NAMES[1], embedding.coordinates, scores, "outlier score", data.labels
        )
    run = _run_record(data, used, graphs, warnings, seconds)
    if motion:
        motion.write(folder.staging)
        run["motion"] = motion.record()
    result = Result(
        embedding.coordinates,
        embedding.outlier_score,
        data.labels,
        neighbours,
        run,
        motion.space.findings if motion else {},
    )
    write_result(folder.staging, result, particles, folder.path, motion.found_poses() if motion else None)
    if motion is None:
        return Outcome(warnings, None, None, None)
    return Outcome(warnings, run["motion"]["components"], motion.about_search(), run["motion"]["finding"])


def _run_record(
    data: Input, used: dict[str, Any], graphs: dict[str, Any], warnings: list[str], seconds: dict[str, float]
) -> dict[str, Any]:
    largest = _largest(graphs)
    return {
        "versions": {"aspire-ginv": __version__, "python": platform.python_version()}
        | {name: version(name) for name in _PACKAGES},
        "input": {"path": str(data.path.resolve()), "rows": len(data.items)},
        "settings": used,
        **{name: largest[name] for name in ("eigenvalues", "recall", "converged", "part_sizes", "set_aside")},
        "groups": None if data.labels is None else graphs,
        "warnings": warnings,
        "seconds": {name: round(value, 3) for name, value in seconds.items()},
    }


def _largest(graphs: dict[str, Any]) -> dict[str, Any]:
    return max(graphs.values(), key=lambda graph: graph["rows"])


def _settings_used(settings: Settings, embedding: Embedding) -> dict[str, Any]:
    """Every setting by its flag's name, with the automatic ones filled in."""
    space = embedding.space
    used = {name: value for name, value in vars(settings).items() if name in ("kernel", "plain", "seed")}
    used |= {"group": space.group, "dims": embedding.coordinates.shape[1]}
    used |= {"states": settings.states} if settings.motion else {}
    return used | space.settings_used()


def _describe_graph(placement: Any) -> dict[str, Any]:
    rows, k = placement.search.neighbours.indices.shape
    return {
        "rows": rows,
        "neighbors": k,
        "epsilon": placement.epsilon,
        "search": placement.search.method,
        "recall": placement.search.recall,
        "eigenvalues": placement.spectrum.eigenvalues,
        "converged": placement.spectrum.converged,
        "part_sizes": placement.part_sizes,
        "set_aside": placement.set_aside,
    }
