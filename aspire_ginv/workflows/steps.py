"""The steps of `aspire-ginv motion` after the fit. Each writes the subfolder of its name."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ..heterogeneity.result import MotionResult
from ..io.outputs.folder import OutputFolder
from ..io.outputs.models import MODEL_FOLDER
from ..report.contents.flex import add_flex
from ..report.contents.sharp import add_bodies, add_state_maps
from ..report.sharp import SharpResults
from .bodies import HELD_BYTES, bodies_to_folder
from .flex import FLEX_BYTES, flex_to_folder
from .map_movie import write_map_movie
from .maps import maps_to_folder
from .model_folder import model_to_folder
from .opening import RunOptions


class Step(NamedTuple):
    """Attributes:
    words: follow "Making".
    make: writes its folder through an `OutputFolder`, unless that is finished, and adds what the folder
        holds to the report's `SharpResults`. It raises `TooFewParticles` to be left out with a warning.
    applies: whether the result has anything for it.
    inputs: the user's files that it reads, which no step may replace.
    bytes_per_voxel: what it holds beside one reconstruction of the sharp maps' size.
    """

    name: str
    words: str
    make: Callable[[MotionResult, Path, RunOptions, SharpResults], None]
    applies: Callable[[MotionResult, RunOptions], bool] = lambda result, options: True
    inputs: Callable[[RunOptions], list[Path]] = lambda options: []
    bytes_per_voxel: float = 0


def _has_motion(result: MotionResult, options: RunOptions) -> bool:
    return bool(result.record["positions"])


def _has_frames(result: MotionResult, options: RunOptions) -> bool:
    return _has_motion(result, options) or result.record["states"] > 1


def _has_model(result: MotionResult, options: RunOptions) -> bool:
    return bool(result.record.get("model"))


def _maps(result: MotionResult, folder: Path, options: RunOptions, sharp: SharpResults) -> None:
    add_state_maps(sharp, folder, maps_to_folder(result, folder, options))


def _bodies(result: MotionResult, folder: Path, options: RunOptions, sharp: SharpResults) -> None:
    frame = result.window.frame
    add_bodies(sharp, folder, bodies_to_folder(result, folder, options), frame.size_px * frame.pixel)


def _flex(result: MotionResult, folder: Path, options: RunOptions, sharp: SharpResults) -> None:
    flex_to_folder(result, folder, options)
    add_flex(sharp, folder, folder.with_name("bodies"))


def _movie(result: MotionResult, folder: Path, options: RunOptions, sharp: SharpResults) -> None:
    names, fingerprint = ["frames.gif", "frames.cxc"], result.run["fingerprint"]
    with OutputFolder(
        folder, names=names, inputs=[], fingerprint=fingerprint, overwrite=options.overwrite
    ) as out:
        if not out.finished:
            write_map_movie(result, out.staging / "frames.mrc")
            out.publish()


STEPS = (
    Step("maps", "the sharp maps", _maps),
    Step("bodies", "the rigid bodies", _bodies, _has_motion, bytes_per_voxel=HELD_BYTES),
    Step("movie", "the movie", _movie, _has_frames),
    Step("flex", "the straightened map", _flex, _has_motion, bytes_per_voxel=FLEX_BYTES),
    Step(MODEL_FOLDER, "the findings by residue", model_to_folder, _has_model),
)
