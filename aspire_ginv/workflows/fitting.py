"""`aspire-ginv embed --motion`: the analysis in 3D, from an input file to a folder with its fit."""

from __future__ import annotations

import shlex
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..heterogeneity.analysis import Analysis
from ..heterogeneity.result import MotionResult
from ..heterogeneity.states.wording import UNTRUSTED, about_refused_count, about_search, finding
from ..heterogeneity.thresholds import recorded_thresholds
from ..io.inputs.poses import euler_degrees
from ..io.outputs.folder import OutputFolder
from ..io.outputs.maps import MOTION_NAMES, StoredPoses
from ..io.outputs.models import DOCKED_NAME, write_mmcif
from ..io.outputs.relinking import relink_result
from ..io.outputs.results import Result, plain_json
from ..labels import usual_rows
from ..maps.frames import mean_map
from ..poses.consensus import MotionInput
from ..poses.odd_phase_sign import SIGN_Z
from ..report.comparison import sampling_facts
from ..report.contents.motion import motion_report
from ..report.docking import about_docking, about_hand
from ..report.page import room_for_data, write_page
from ..report.payload import build_payload
from ..report.populations import table_rows
from ..report.subunits import about_subunits, subunit_facts
from ..report.warnings.confounds import follows, recorded_quantities
from ..report.warnings.motion import diagnose_motion
from ..report.warnings.views import follows_view
from ..report.wording import about_sampling
from ..runtime.checkpoints import Checkpoints
from ..runtime.progress import stage
from ..runtime.threads import serial_blas
from ..runtime.workers import cluster
from ..settings import Settings
from ..volumes.posed import Posed
from .analysis import analyse, check_motion, neighbours_in_state, reading_once
from .opening import Input, RunOptions
from .run_record import REPORT_NAME, about_leftovers, claim_result, run_record, stage_files

_MEAN_PARTICLES = 50_000  # beyond which a map of this small box gains little
_FOLLOWED_PARTICLES = 20_000  # which give a correlation to 0.01

Page = dict[str, Any]  # a report's data, as `build_payload` gives it


def fit_to_folder(data: Input, settings: Settings, output: Path, options: RunOptions) -> Iterator[str]:
    """Yields lines for the user."""
    given, claim = claim_fit(data, settings, output, options)
    with claim as folder:
        result, page = fit_into(folder, given, data, options)
    yield from (f"Warning: {message}" for message in about_leftovers(folder))
    yield from about_fit(result, page is not None, with_advice=True)


def claim_fit(
    data: Input,
    settings: Settings,
    output: Path,
    options: RunOptions,
    steps: Iterable[str] = (),
    inputs: Iterable[Path] = (),
) -> tuple[MotionInput, OutputFolder]:
    """The checked input, and the folder, yet to be entered. The last two are for `claim_result`."""
    given = check_motion(data.items, settings, str(data.path), data.labels)
    names = [*MOTION_NAMES, *[DOCKED_NAME] * (settings.model is not None)]
    return given, claim_result(data, settings, output, options.overwrite, names, steps, inputs)


def fit_into(
    folder: OutputFolder, given: MotionInput, data: Input, options: RunOptions
) -> tuple[MotionResult, Page | None]:
    """The result, and its report's data. That is None if the folder held this very result already."""
    assert data.particles is not None
    if folder.finished:
        relink_result(folder, data.particles)
        return MotionResult(folder.path, data.particles.datadir), None
    checkpoints = Checkpoints(folder.checkpoints)
    with reading_once(given):
        with cluster(options.scheduler):
            analysis = analyse(given, checkpoints)
        result = _as_result(analysis, data, folder.path, options, checkpoints.within("result"))
        page = report_page(result, checkpoints.within("result"))
    result.write_fit(folder.staging, analysis.crossfit)
    if (docked := analysis.consensus.docked) is not None:
        places = [docked.model.positions + result.centre]
        write_mmcif(folder.staging / DOCKED_NAME, docked.model, places, "Docked in mean.mrc, and not refined")
    write_page(folder.staging / REPORT_NAME, page)
    posed = analysis.aligned_poses()
    found = analysis.consensus.search and (euler_degrees(posed.poses), posed.origins_px(given.frame))
    stage_files(folder, data, result.result, found)
    folder.publish()
    result.run |= {name: folder.record[name] for name in ("fingerprint", "files")}
    return result, page


def report_page(result: MotionResult, checkpoints: Checkpoints = Checkpoints()) -> Page:  # noqa: B008  (frozen)
    with stage("report"):
        return build_payload(motion_report(result, checkpoints), room_for_data())


def about_fit(result: MotionResult, fresh: bool, with_advice: bool = False) -> Iterator[str]:
    """Lines for the user. A result that is not `fresh` was there already."""
    if not fresh:
        yield f"{result.folder} holds this result already."
        return
    yield from (f"Warning: {message}" for message in result.run["warnings"])
    if search := about_search(result.record, result.unit):
        yield f"Found the poses. {search} {about_hand(result.record.get('model'))}"
    if model := result.record.get("model"):
        yield about_docking(model)
    if (z := result.record["odd_sign_z"]) >= SIGN_Z and result.particles.odd_phase_sign == 1:
        yield f"The particles confirm the usual sign of cryoSPARC's beam tilt, by {z:.0f} standard errors."
    yield result.record["finding"]
    if not result.record["ctf_failed"]:
        yield from about_sampling(finding_facts(result))
    if with_advice and result.record["components"]:
        yield f"For a 3D movie: aspire-ginv movie {shlex.quote(str(result.folder))} -o frames.mrc"
    yield f"Embedded {result.n:,} rows. Open {result.folder / REPORT_NAME}"


def finding_facts(result: MotionResult) -> dict[str, Any]:
    """What the terminal's sentences need of the report's facts."""
    population = result.fit.population
    facts = {"unit": result.unit, "states": table_rows(population.states), "closed": population.closed}
    subunits = {"subunits": subunit_facts(result.fit.subunits)}
    return facts | subunits | sampling_facts(result.record, population.comparison)


def _as_result(
    analysis: Analysis, data: Input, output: Path, options: RunOptions, checkpoints: Checkpoints
) -> MotionResult:
    """What the folder will hold, still in memory."""
    consensus, placed, settings = analysis.consensus, analysis.placed, analysis.consensus.input.settings
    posed, fit, (n, dims) = analysis.aligned_poses(), analysis.fit, placed.coordinates.shape
    usual = usual_rows(np.flatnonzero(np.isfinite(analysis.findings["state"])), analysis.outlier_score)
    used: dict[str, Any] = {
        "kernel": "integral",
        "plain": False,
        "seed": settings.seed,
        "group": "so3",
        "dims": dims,
    }
    used |= {"states": settings.states, "motion": True} | consensus.settings_used()
    search = {"neighbors": settings.neighbours_for(n), "epsilon": None, "search": "exact", "recall": 1.0}
    graph = {"eigenvalues": fit.graph.eigenvalues, "converged": True, "part_sizes": [n], "set_aside": 0}
    run = run_record(data, used, search | graph, options.scheduler) | {"groups": None}
    run["warnings"] = diagnose_motion(analysis, posed.stack)
    run["motion"] = _motion_record(analysis, posed, usual[:: -(-len(usual) // _FOLLOWED_PARTICLES)])

    columns = placed.coordinates, analysis.outlier_score, None, neighbours_in_state(analysis)
    result = MotionResult(output, result=Result(*columns, plain_json(run), analysis.findings))
    assert data.particles is not None
    result.fit, result.particles, result.owners = fit, data.particles, consensus.owners
    contrasts, rows = placed.statistics[:, 0], usual[:: -(-len(usual) // _MEAN_PARTICLES)]
    result.poses = StoredPoses(posed.poses, posed.shifts_px, analysis.keeps_symmetry(), contrasts)
    with stage("maps"), serial_blas():
        reconstruct = partial(mean_map, *result.at_size(used["size"]), rows, fit.group, consensus.blocks)
        result.mean = checkpoints.remember_array("mean", reconstruct)
    return result


def _finding_in_words(analysis: Analysis) -> str:
    fit, given, broken = analysis.fit, analysis.consensus.input, analysis.breaks_symmetry
    asked, states = given.settings.states, table_rows(fit.population.states)
    if fit.subunits is None:
        lines = [finding(fit.population, fit.model.components, None if broken else asked, broken)]
    else:
        lines = about_subunits({"subunits": subunit_facts(fit.subunits), "states": states})
    if broken and asked and asked != len(states):
        lines.append(about_refused_count(asked, given.symmetry))
    return " ".join(lines)


def _motion_record(analysis: Analysis, posed: Posed, rows: np.ndarray) -> dict[str, Any]:
    """run.json's "motion". What the coordinates follow is measured in these rows."""
    consensus, model, population = analysis.consensus, analysis.fit.model, analysis.fit.population
    coordinates = analysis.placed.coordinates[rows]
    junk = (np.isnan(analysis.findings["state"]) & consensus.used).mean()
    subunits, text = analysis.fit.subunits, _finding_in_words(analysis)
    text += f" {junk:.0%} of the particles look like junk, and have no state." if junk >= 0.01 else ""
    quantities = {k: own for k, own in recorded_quantities(posed.stack, rows).items() if k == "defocus"}
    pixel, given = consensus.window.frame.pixel, consensus.input.conditions
    sound = analysis.sampling.take(np.isfinite(analysis.findings["state"]))
    record = {
        "components": model.components,
        "signal_to_noise": model.strengths[model.strengths > 0],
        "states": len(population.states["state"]),
        "positions": len(population.closed),
        "closed": population.closed,
        "particles": len(np.unique(consensus.owners)) if len(consensus.group) > 1 else len(consensus.owners),
        "breaks_symmetry": analysis.breaks_symmetry,
        "subunits": subunits
        and {
            "count": subunits.arrangement.count,
            "states": subunits.space.k,
            "resolution": subunits.model.window.resolution,
        },
        "finding": UNTRUSTED if consensus.ctf_failed else text,
        "micrographs": sound.cluster_counts(),
        "conditions": {"names": given.names, "source": given.source} if given.source else None,
        "ctf_failed": consensus.ctf_failed,
        "failed_ctf_fits": [fit._asdict() for fit in consensus.failed_fits],
        "left_out": len(consensus.left_out),
        "odd_sign_z": round(consensus.odd_sign_z, 1),
        "site": (local := analysis.fit.local) and {"resolution": local.reboxer.window.resolution},
        "model": consensus.docked and consensus.docked.record(),
        "thresholds": recorded_thresholds(),
        "resolution": consensus.window.resolution,
        "follows": {"view": follows_view(coordinates, posed.poses[rows, 2], consensus.group)}
        | follows(
            coordinates,
            quantities | {"contrast": analysis.placed.statistics[rows, 0]},
            analysis.sampling.conditions[rows],
        ),
    }
    if (agreed := consensus.search) is not None:
        found = {"resolution": agreed.resolution_px * pixel, "at_limit": agreed.at_limit}
        record["poses"] = found | {"agreeing": agreed.share, "starts": agreed.starts}
    return record
