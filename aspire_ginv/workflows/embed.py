"""`aspire-ginv embed`: the paper's embedding, from an input file to a finished folder."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..embedding.pipeline import Embedding, Job
from ..io.outputs.folder import OutputFolder
from ..io.outputs.relinking import relink_result
from ..io.outputs.results import Result
from ..report.contents.embedding import report_content
from ..report.page import write_report
from ..report.warnings.gathering import diagnose
from ..runtime.checkpoints import Checkpoints
from ..runtime.progress import stage
from ..runtime.workers import cluster
from ..settings import Settings
from .opening import Input, RunOptions
from .run_record import REPORT_NAME, about_leftovers, claim_result, run_record, stage_files


def embed_to_folder(data: Input, settings: Settings, output: Path, options: RunOptions) -> Iterator[str]:
    """Yields lines for the user."""
    job = Job(data.items, settings, str(data.path), data.labels)
    with claim_result(data, settings, output, options.overwrite) as folder:
        if folder.finished:
            if data.particles is not None:
                relink_result(folder, data.particles)
            yield f"{output} holds this result already."
            return
        with cluster(options.scheduler):
            embedding = job.run(Checkpoints(folder.checkpoints))
        warnings = stage_embedding(folder, data, settings, embedding, options.scheduler)
        folder.publish()
    yield from (f"Warning: {message}" for message in [*warnings, *about_leftovers(folder)])
    yield f"Embedded {len(data.items):,} rows. Open {output / REPORT_NAME}"


def stage_embedding(
    folder: OutputFolder, data: Input, settings: Settings, embedding: Embedding, scheduler: str | None = None
) -> list[str]:
    """Write every file of a result into the folder's staging area. Returns the warnings."""
    neighbours, space = embedding.neighbour_table(), embedding.space
    warnings = diagnose(embedding, data.items, settings.symmetry)
    graphs = {part.label: _describe_graph(part.placement) for part in embedding.parts if part.placement}
    used = {"kernel": settings.kernel, "plain": settings.plain, "seed": settings.seed, "group": space.group}
    used |= {"dims": embedding.coordinates.shape[1]} | space.settings_used()
    run = run_record(data, used, max(graphs.values(), key=lambda graph: graph["rows"]), scheduler)
    run |= {"groups": None if data.labels is None else graphs, "warnings": warnings}
    with stage("report"):
        content = report_content(
            str(data.path), embedding, data.particles, data.labels, neighbours, run["settings"], warnings
        )
        write_report(folder.staging / REPORT_NAME, content)
    stage_files(
        folder, data, Result(embedding.coordinates, embedding.outlier_score, data.labels, neighbours, run)
    )
    return warnings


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
