"""The consensus, which is settled before any mode is sought: the mask, the symmetry, and each pose."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..atoms.placing import DOCKED_PARTICLES
from ..errors import InputError
from ..images.ctf_check import check_ctf
from ..images.frame import Frame, choose_frame
from ..images.lengths import given_diameter_px, shift_reach_px
from ..images.masking import Background
from ..images.rings import sample_rings
from ..images.sample import GLANCE, read_sample
from ..io.inputs.conditions import Conditions, read_conditions
from ..io.inputs.focus import focus_name, read_focus
from ..io.inputs.poses import recorded_poses
from ..io.inputs.refinements import marked_sets
from ..io.inputs.stack import Stack
from ..io.inputs.symmetry import point_group, recorded_group
from ..io.inputs.twins import noise_blocks, particle_owners
from ..labels import first_rows
from ..runtime.checkpoints import Checkpoints
from ..runtime.progress import stage
from ..settings import Settings
from ..volumes.calibration import Calibration
from ..volumes.posed import Posed
from ..volumes.window import Window
from .ab_initio import AbInitio, Agreed
from .calibrating import calibrate_conditions
from .checking import Checked, PoseCheck
from .docked import Docked, GivenModel, dock_in_consensus
from .near_symmetry import NearSymmetry
from .optics_checks import FailedFit, failed_ctf_fits, settle_odd_sign

FEWEST_PARTICLES = 200  # fewer sections leave holes in a map of the fewest cycles
_SMALLEST_BOX_PX = 16  # a molecule that fills half of it spans four cycles, the least that shows parts
_CYCLES_PER_PX = 0.25  # across the particle, for each pixel of --size: Nyquist, if it fills half its box
_FEWEST_CYCLES = 16  # so that a small --size keeps all the detail that its images hold


@dataclass
class MotionInput:
    """A stack and its settings, which have been checked against each other before any long work."""

    stack: Stack
    settings: Settings
    frame: Frame
    symmetry: str
    focus: np.ndarray | None  # a cubic mask over the box
    given_poses: np.ndarray | None  # (n, 3, 3)
    diameter_px: float | None
    reach_px: float  # of the search for shifts
    conditions: Conditions
    model: GivenModel | None = None

    @classmethod
    def checked(cls, stack: Stack, settings: Settings) -> MotionInput:
        if (count := len(np.unique(stack.image_ids()))) < FEWEST_PARTICLES:
            raise InputError(
                f"Too few particles for --motion: {stack.name} holds {count:,}, and {FEWEST_PARTICLES} is "
                "the least. Real data need thousands. Give more, or leave --motion out."
            )
        if (frame := choose_frame(stack, settings.size)).size_px < _SMALLEST_BOX_PX:
            raise InputError(
                f"--motion needs a box of {_SMALLEST_BOX_PX} px or more, and {stack.name} would be "
                f"{frame.size_px} px across. Check --size and the pixel sizes."
            )
        symmetry = stack.symmetry_given(settings.symmetry) or "C1"
        focus = None if settings.mask is None else read_focus(settings.mask, stack)
        poses = None if settings.find_poses else recorded_poses(stack)
        if settings.max_shift and poses is not None:
            raise InputError(
                f"--max-shift is for finding poses, and {stack.name} has them. Leave it out, or add "
                "--find-poses."
            )
        lengths_px = given_diameter_px(stack, settings, frame), shift_reach_px(stack, settings, frame)
        conditions = read_conditions(stack, settings.conditions)
        model = None if settings.model is None else GivenModel.checked(settings, stack, symmetry)
        return cls(stack, settings, frame, symmetry, focus, poses, *lengths_px, conditions, model)

    @property
    def dimensions(self) -> int:
        return self.settings.components_for(len(self.stack), self.stack.name)

    def sample(self, count: int, used: np.ndarray | None = None) -> np.ndarray:
        """Up to this many rows at random, in rising order, from those that are `(n,)` `used`."""
        rows = np.random.default_rng(self.settings.seed).permutation(len(self.stack))
        return np.sort((rows if used is None else rows[used[rows]])[:count])


@dataclass
class Consensus:
    """Attributes:
    group: `(g, 3, 3)` the point group about the axes that the particles have, with the identity first.
    focus: the input's mask, moved with the particles, or one made from the model.
    owners: `(n,)` from 0. Rows that show one particle share a number.
    ctf_failed: the images contradict their CTF within the window, so modes would show that and no motion.
    search: how far the starts agreed, if the poses were found ab initio.
    checked: what was changed, if they were given.
    failed_fits: the micrographs whose particles contradict their defocus.
    left_out: the rows of those, unless too few others would be left.
    odd_sign_z: standard errors by which the particles favour the sign taken for cryoSPARC's beam tilt.
    noticed: the symmetry of found poses, if none was given. The input then has it for its own.
    """

    input: MotionInput
    window: Window
    posed: Posed
    group: np.ndarray
    focus: np.ndarray | None
    owners: np.ndarray
    ctf_failed: bool
    search: Agreed | None
    checked: Checked
    failed_fits: list[FailedFit] = field(default_factory=list)
    left_out: np.ndarray = field(default_factory=partial(np.zeros, 0, int))
    odd_sign_z: float = 0.0
    docked: Docked | None = None
    noticed: NearSymmetry | None = None

    @cached_property
    def blocks(self) -> np.ndarray:
        """`(n,)` from 0. Rows that share noise share a number, and so a fold and a half."""
        return noise_blocks(self.posed.stack, self.owners)

    @property
    def used(self) -> np.ndarray:
        """`(n,)` true where a row is not left out."""
        return ~np.isin(np.arange(len(self.owners)), self.left_out)

    @property
    def keeps_given_poses(self) -> bool:
        """Whether the fit lies in the frame of the input's poses, as more particles of its kind would."""
        return self.search is None and not self.checked.classes and self.checked.centre_px is None

    def near_symmetry(self) -> NearSymmetry | None:
        """That of the particles' map, with no symmetry imposed."""
        check = PoseCheck(self.window, self.owners, marked_sets(self.posed.stack), self.input.settings.seed)
        return check.near_symmetry(self.posed)

    def settings_used(self) -> dict[str, Any]:
        """By the names of run.json's settings."""
        (frame, background), mask = (self.window.frame, self.window.background), self.input.settings.mask
        diameter_px, axes = 2 * background.radius_px, self.checked.axes
        return {
            "size": frame.size_px,
            "diameter": None if self.posed.stack.pixel_angstrom is None else diameter_px * frame.pixel,
            "diameter_px": diameter_px * frame.zoom,
            "tilt_share": background.tilt_share,
            "symmetry": self.input.symmetry,
            "symmetry_axes": None if axes is None else axes.tolist(),
            "mask": None if mask is None else str(mask),
            "model": self.input.model and self.input.model.name,
            "focus": self.input.settings.focus,
            "find_poses": self.search is not None,
            "conditions": self.input.settings.conditions,
        }


def find_consensus(given: MotionInput, checkpoints: Checkpoints) -> Consensus:
    """With any atomic model in its map."""
    found = _calibrated_poses(given, checkpoints)
    if given.model is None:
        return found
    sample, centre_px = (given.sample(DOCKED_PARTICLES, found.used), found.blocks), found.checked.centre_px
    arguments = found.window, found.posed, sample, found.group, found.search is not None, centre_px
    with stage("docking"):
        docked, posed = dock_in_consensus(given.model, *arguments, checkpoints)
    focus = docked.focus(found.window)
    return replace(found, posed=posed, docked=docked, focus=found.focus if focus is None else focus)


def _calibrated_poses(given: MotionInput, checkpoints: Checkpoints) -> Consensus:
    """The poses, the checks of the optics against them, and what sets any conditions' images apart."""
    found, conditions = _check_optics(_find_poses(given, checkpoints), checkpoints), given.conditions.codes
    if not conditions.any():
        return found
    arguments = found.window, found.posed, conditions, found.blocks, found.group, given.settings.seed
    with stage("conditions"):
        calibration = checkpoints.remember_record(
            "calibration", Calibration, partial(calibrate_conditions, *arguments, found.used)
        )
    return replace(found, posed=replace(found.posed, conditions=conditions, calibration=calibration))


def _check_optics(found: Consensus, checkpoints: Checkpoints) -> Consensus:
    if found.ctf_failed:
        return found
    posed, window, group, seed = found.posed, found.window, found.group, found.input.settings.seed
    with stage("checks of the optics"):
        if found.search is None:  # found origins were fitted under one sign, and would favour it
            found = replace(
                found, odd_sign_z=settle_odd_sign(posed, window, group, found.blocks, seed, checkpoints)
            )
        fits, wrong = failed_ctf_fits(posed, window, group, seed, checkpoints)
    if fits and len(np.unique(found.owners[~wrong])) < FEWEST_PARTICLES:
        return replace(found, failed_fits=fits, ctf_failed=True)
    return replace(found, failed_fits=fits, left_out=np.flatnonzero(wrong))


def _find_poses(given: MotionInput, checkpoints: Checkpoints) -> Consensus:
    """The mask, and then the given poses after their checks, or else poses from an ab initio map."""
    stack, frame, seed, focus = given.stack, given.frame, given.settings.seed, given.focus
    background = Background(*checkpoints.remember_array("background", lambda: _background(given)).tolist())
    window = Window.tight(frame, background, max(_FEWEST_CYCLES, int(_CYCLES_PER_PX * frame.size_px)))
    owners = checkpoints.remember_array("owners", lambda: particle_owners(stack))
    ctf_failed = bool(checkpoints.remember_array("ctf-fails", lambda: ctf_fails(stack, window.resolution)))
    group = point_group(given.symmetry).astype(np.float32)
    if given.given_poses is None:
        posed, search = AbInitio(stack, frame, background, group, given.reach_px, seed).run(
            owners, checkpoints
        )
        found = Consensus(given, window, posed, group, focus, owners, ctf_failed, search, Checked())
        return found if len(group) > 1 or given.settings.symmetry else _with_near_symmetry(found, checkpoints)

    posed = Posed(stack, given.given_poses, np.zeros((len(stack), 2), np.float32))
    with stage("checks of the poses"):
        posed, checked = PoseCheck(window, owners, marked_sets(stack), seed).run(
            posed, given.symmetry, group, checkpoints
        )
    group = recorded_group({"symmetry": given.symmetry, "symmetry_axes": checked.axes}).astype(np.float32)
    if focus is not None and checked.centre_px is not None:  # it was drawn on the map as it lay
        from scipy.ndimage import shift

        focus = shift(focus, -checked.centre_px[::-1] * len(focus) / frame.size_px, order=1)
    return Consensus(given, window, posed, group, focus, owners, ctf_failed, None, checked)


def _with_near_symmetry(found: Consensus, checkpoints: Checkpoints) -> Consensus:
    """As if it had been given, if the search could not tell its mates apart."""
    with stage("checks of the poses"):
        near = checkpoints.remember_record("near-symmetry", NearSymmetry | None, found.near_symmetry)  # type: ignore[arg-type]
    if near is None or not near.confused:
        return found
    poses, shifts_px = near.place.on_poses(found.posed.poses)
    return replace(
        found,
        input=replace(found.input, symmetry=near.name),
        posed=replace(found.posed, poses=poses, shifts_px=found.posed.shifts_px + shifts_px),
        group=point_group(near.name).astype(np.float32),
        noticed=near,
    )


def ctf_fails(stack: Stack, resolution_angstrom: float) -> bool:
    fit = stack.ctf and check_ctf(stack, sample_rings(stack, first_rows(stack.image_ids())[0]))
    return bool(fit and fit.fails_within(resolution_angstrom))


def _background(given: MotionInput) -> Background:
    """The mask and background of the 2D embedding, widened to take in all of a focus."""
    half_px, radius_px = given.frame.size_px / 2, given.diameter_px and given.diameter_px / 2
    background = read_sample(given.stack, given.sample(GLANCE), given.frame, radius_px, tips=True)[2]
    radius_px = min(background.radius_px, half_px)
    if (focus := given.focus) is not None:
        places = np.argwhere(focus > max(0.5 * focus.max(), 0.05)) - len(focus) // 2
        distances_px = np.linalg.norm(places, axis=1) * given.frame.size_px / len(focus)
        if not (distances_px < radius_px).any():
            raise InputError(
                f"{focus_name(given.settings.mask)} misses the molecule: none of it lies within the "
                f"particles of {given.stack.name}, which span {radius_px / half_px:.0%} of "
                "their box. Open it beside their map and check its origin, or give a larger --diameter."
            )
        if given.settings.diameter is None:
            radius_px = np.clip(distances_px.max(), radius_px, half_px)
    return background._replace(radius_px=float(radius_px))
