"""What is settled before any mode is sought: the mask, the symmetry, and each particle's pose."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..embedding.space import Space
from ..errors import InputError
from ..images.copies import first_rows
from ..images.ctf_check import check_ctf
from ..images.frame import choose_frame
from ..images.lengths import given_diameter_px, shift_reach_px
from ..images.masking import Background
from ..images.rings import sample_rings
from ..images.sample import GLANCE, read_sample
from ..io.inputs.focus import focus_name, read_focus
from ..io.inputs.poses import recorded_poses
from ..io.inputs.refinements import marked_sets
from ..io.inputs.stack import Stack
from ..io.inputs.symmetry import point_group, recorded_group
from ..io.inputs.twins import particle_owners
from ..runtime.checkpoints import Checkpoints
from ..runtime.progress import stage
from ..settings import Settings
from ..volumes.posed import Posed
from ..volumes.sections import Window
from .ab_initio import AbInitio, Agreed
from .checking import Checked, PoseCheck

FEWEST_PARTICLES = 200  # fewer sections leave holes in a map of the fewest cycles
_SMALLEST_BOX_PX = 16  # a molecule that fills half of it spans four cycles, the least that shows parts
_CYCLES_PER_PX = 0.25  # across the particle, for each pixel of --size: Nyquist, if it fills half its box
_FEWEST_CYCLES = 16  # so that a small --size keeps all the detail that its images hold


class PosedSpace(Space):
    """Attributes:
    owners: `(n,)` from 0. Rows that show one particle share a number, and so a fold and a half.
    ctf_failed: the images contradict their CTF within the window, so modes would show that and no motion.
    """

    window: Window
    posed: Posed
    owners: np.ndarray
    ctf_failed: bool
    search: Agreed | None = None  # where the poses were found
    checked = Checked()  # what was changed, where they were given

    def __init__(self, stack: Stack, settings: Settings, dimensions: int) -> None:
        if (count := len(np.unique(stack.image_ids()))) < FEWEST_PARTICLES:
            raise InputError(
                f"Too few particles for --motion: {stack.name} holds {count:,}, and {FEWEST_PARTICLES} is "
                "the least. Real data need thousands. Give more, or leave --motion out."
            )
        self.settings, self.dimensions, self.frame = settings, dimensions, choose_frame(stack, settings.size)
        if self.frame.size_px < _SMALLEST_BOX_PX:
            raise InputError(
                f"--motion needs a box of {_SMALLEST_BOX_PX} px or more, and {stack.name} would be "
                f"{self.frame.size_px} px across. Check --size and the pixel sizes."
            )
        self.symmetry = stack.symmetry_given(settings.symmetry) or "C1"
        self.group, self.point_group = "so3", point_group(self.symmetry).astype(np.float32)
        self.focus = None if settings.mask is None else read_focus(settings.mask, stack)
        self._given = None if settings.find_poses else recorded_poses(stack)
        self._stack, self._diameter_px = stack, given_diameter_px(stack, settings, self.frame)
        if settings.max_shift and self._given is not None:
            raise InputError(
                f"--max-shift is for finding poses, and {stack.name} has them. Leave it out, or add "
                "--find-poses."
            )
        self._reach_px = shift_reach_px(stack, settings, self.frame)
        self.item_bytes = 400

    @property
    def keeps_given_poses(self) -> bool:
        """Whether the fit lies in the frame of the input's poses, as more particles of its kind would."""
        return self._given is not None and not self.checked.classes and self.checked.centre_px is None

    def prepare(self, checkpoints: Checkpoints) -> None:
        background = Background(*checkpoints.remember_array("background", self._find_background).tolist())
        cycles = max(_FEWEST_CYCLES, int(_CYCLES_PER_PX * self.frame.size_px))
        self.window = Window.tight(self.frame, background, cycles)
        self.owners = checkpoints.remember_array("owners", lambda: particle_owners(self._stack))
        self.ctf_failed = bool(checkpoints.remember_array("ctf-fails", self._ctf_fails))
        self.posed = self._pose(checkpoints)

    def settings_used(self) -> dict[str, Any]:
        axes = self.checked.axes
        mask, diameter_px = self.settings.mask, 2 * self.window.background.radius_px
        return {
            "kernel": "integral",
            "motion": True,
            "size": self.frame.size_px,
            "diameter": None if self._stack.pixel_angstrom is None else diameter_px * self.frame.pixel,
            "diameter_px": diameter_px * self.frame.zoom,
            "tilt_share": self.window.background.tilt_share,
            "symmetry": self.symmetry,
            "symmetry_axes": None if axes is None else axes.tolist(),
            "mask": None if mask is None else str(mask),
            "find_poses": self._given is None,
        }

    def _find_background(self) -> Background:
        """The mask and background of the 2D embedding, widened to take in all of a focus."""
        frame, radius_px = self.frame, self._diameter_px and self._diameter_px / 2
        background = read_sample(self._stack, self._sample(GLANCE), frame, radius_px, tips=True)[2]
        radius_px = background.radius_px
        if self.focus is not None:
            reach_px = self._focus_reach_px(self.focus, min(radius_px, frame.size_px / 2))
            radius_px = max(radius_px, reach_px) if self.settings.diameter is None else radius_px
        return background._replace(radius_px=float(min(radius_px, frame.size_px / 2)))

    def _focus_reach_px(self, focus: np.ndarray, radius_px: float) -> float:
        """How far it reaches from the centre. One that lies wholly beyond the particle is refused."""
        places = np.argwhere(focus > max(0.5 * focus.max(), 0.05)) - len(focus) // 2
        distances_px = np.linalg.norm(places, axis=1) * self.frame.size_px / len(focus)
        if not (distances_px < radius_px).any():
            raise InputError(
                f"{focus_name(self.settings.mask)} misses the molecule: none of it lies within the "
                f"particles of {self._stack.name}, which span {2 * radius_px / self.frame.size_px:.0%} of "
                "their box. Open it beside their map and check its origin, or give a larger --diameter."
            )
        return float(distances_px.max())

    def _ctf_fails(self) -> bool:
        stack, window = self._stack, self.window
        if stack.ctf is None:
            return False
        fit = check_ctf(stack, sample_rings(stack, first_rows(stack.image_ids())[0]))
        return bool(fit and fit.fails_within(window.field_px * self.frame.pixel / window.lattice.radius))

    def _pose(self, checkpoints: Checkpoints) -> Posed:
        stack, frame = self._stack, self.frame
        if self._given is not None:
            return self._check(Posed(stack, self._given, np.zeros((len(stack), 2), np.float32)), checkpoints)
        search = AbInitio(
            stack, frame, self.window.background, self.point_group, self._reach_px, self.settings.seed
        )
        posed, self.search = search.run(self.owners, checkpoints)
        return posed

    def _check(self, posed: Posed, checkpoints: Checkpoints) -> Posed:
        check = PoseCheck(self.window, self.owners, marked_sets(self._stack), self.settings.seed)
        with stage("checks of the poses"):
            posed, self.checked = check.run(posed, self.symmetry, self.point_group, checkpoints)
        self.point_group = recorded_group(self.settings_used()).astype(np.float32)
        if self.focus is not None and self.checked.centre_px is not None:  # it was drawn on the map as it lay
            from scipy.ndimage import shift

            voxels = self.checked.centre_px[::-1] * len(self.focus) / self.frame.size_px
            self.focus = shift(self.focus, -voxels, order=1)
        return posed

    def _sample(self, count: int) -> np.ndarray:
        n = len(self._stack)
        return np.sort(np.random.default_rng(self.settings.seed).permutation(n)[:count])
