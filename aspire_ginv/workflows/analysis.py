"""The analysis in 3D, from a stack to its fit, in memory. The estimator and the commands both start here."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..embedding.graph.given import diffusion_neighbours
from ..errors import InputError
from ..heterogeneity.analysis import (
    SAMPLE_BYTES,
    Analysis,
    fit_population,
    learn_model,
    place_particles,
    sampling_of,
)
from ..heterogeneity.by_site import box_for_focus, learn_site
from ..heterogeneity.by_subunit import learn_subunits, with_subunits
from ..heterogeneity.fit import MotionFit
from ..heterogeneity.localized.learning import LocalModel
from ..heterogeneity.modes.model import MotionModel
from ..heterogeneity.states.crossfit import CrossFit
from ..heterogeneity.subunits.model import SubunitModel
from ..heterogeneity.warm_up import compiling_the_modes
from ..images.rings import choose_ring_sample
from ..images.small_copies import keeping_small_copies
from ..io.inputs.expansion import expanded_symmetry
from ..io.inputs.file_stack import FileStack
from ..io.inputs.poses import recorded_poses
from ..io.inputs.stack import Stack
from ..labels import first_rows
from ..poses.consensus import Consensus, MotionInput, find_consensus
from ..runtime.checkpoints import Checkpoints
from ..runtime.memory import require_memory
from ..runtime.progress import stage
from ..runtime.threads import serial_blas
from ..settings import Settings
from ..volumes.posed import Posed

_BASE_BYTES = 5e8  # the interpreter, its libraries and the compiled code
_VOXEL_BYTES = 500  # two halves' sums on a grid of eight times the voxels, and the work of solving them
_ROW_BYTES, _EDGE_BYTES = (
    400,
    50,
)  # a row's pose and findings; a neighbour's numbers, and their copies in the search


def check_motion(
    items: Stack | np.ndarray, settings: Settings, name: str, labels: np.ndarray | None = None
) -> MotionInput:
    """Refuses what cannot work, before any long work."""
    if labels is not None:
        raise InputError(
            "--motion puts all particles on one scale, so --by contradicts it. Leave --by out, or select "
            "one group and embed that."
        )
    if not isinstance(items, Stack):
        raise InputError(f"--motion is for particle images, and {name} holds none. Leave it out.")
    given, n = MotionInput.checked(items, settings), len(items)
    each = _ROW_BYTES + _EDGE_BYTES * settings.neighbours_for(n) + 50 * given.dimensions
    require_memory(
        _BASE_BYTES + min(SAMPLE_BYTES, 2e4 * n) + n * each + _VOXEL_BYTES * given.frame.size_px**3,
        f"--motion on the {n:,} rows of {name}",
        "Give a smaller --size, or embed a subset.",
    )
    return given


def analyse(given: MotionInput, checkpoints: Checkpoints) -> Analysis:
    """The poses, the modes, the population, and each particle's place in it."""
    with serial_blas(), compiling_the_modes():
        consensus, subunits = _expanded(given, checkpoints.within("expanded")) or _as_given(
            given, checkpoints
        )
        model, crossfit, local = _modes(consensus, subunits is not None, checkpoints)
        sampling = sampling_of(consensus)
        fit = replace(fit_population(consensus, sampling, model, crossfit), local=local)
        analysis = place_particles(consensus, sampling, fit, crossfit, checkpoints)
        return (
            analysis
            if subunits is None
            else with_subunits(analysis, subunits, checkpoints.within("subunits"))
        )


def _modes(
    consensus: Consensus, states_known: bool, checkpoints: Checkpoints
) -> tuple[MotionModel, CrossFit, LocalModel | None]:
    own = checkpoints.within("modes")
    if (box := box_for_focus(consensus)) is not None:
        kind: Any = tuple[MotionModel, CrossFit, LocalModel | None]
        return checkpoints.remember_record("site", kind, partial(learn_site, consensus, box, own))
    learn = partial(learn_model, consensus, own, states_known)
    return *checkpoints.remember_record("modes", tuple[MotionModel, CrossFit], learn), None


def _as_given(given: MotionInput, checkpoints: Checkpoints) -> tuple[Consensus, SubunitModel | None]:
    consensus = find_consensus(given, checkpoints)
    return consensus, learn_subunits(consensus, checkpoints)


def _expanded(given: MotionInput, checkpoints: Checkpoints) -> tuple[Consensus, SubunitModel] | None:
    """If a symmetry-expanded table came with no symmetry, and under its own its subunits have states."""
    poses = given.given_poses
    if given.symmetry == "C1" and poses is not None and (symmetry := expanded_symmetry(given.stack, poses)):
        with suppress(InputError):  # the particles may lack it
            consensus, subunits = _as_given(replace(given, symmetry=symmetry), checkpoints)
            return None if subunits is None else (consensus, subunits)
    return None


def neighbours_in_state(analysis: Analysis) -> dict[str, np.ndarray]:
    """The arrays of neighbors.npz. Such neighbours differ in view, so nothing lays one on another."""
    coordinates = analysis.placed.coordinates
    k = analysis.consensus.input.settings.neighbours_for(len(coordinates))
    with stage("search"):
        indices, squares = diffusion_neighbours(coordinates, analysis.fit.graph.eigenvalues, k)
    table = {"indices": indices, "distances": np.sqrt(squares).astype(np.float32)}
    table |= {"angles": np.zeros(indices.shape, np.float32), "mirrored": np.zeros(indices.shape, bool)}
    return table | {"shifts": np.zeros((*indices.shape, 2), np.float32)}


def place_others(fit: MotionFit | None, items: Stack | np.ndarray) -> np.ndarray:
    """`(n, M)` coordinates of more particles. There is no `fit` if it lies in a frame of its own."""
    if fit is None or not isinstance(items, Stack) or (poses := recorded_poses(items)) is None:
        raise InputError(
            "New particles can be placed only if they and the fitted ones came with poses, from one "
            "refinement. Fit them all together instead."
        )
    with serial_blas():
        posed = Posed(items, poses, np.zeros((len(items), 2), np.float32))
        return fit.for_other(items).place(posed, Checkpoints()).coordinates


def reading_once(given: MotionInput) -> AbstractContextManager[None]:
    """Keeps every image at `--size`, and at a finer pixel those whose Thon rings are checked."""
    if not isinstance(stack := given.stack, FileStack):
        return nullcontext()
    return keeping_small_copies(
        stack, given.frame, choose_ring_sample(stack, first_rows(stack.image_ids())[0])
    )
