"""Check the poses that came with the particles: their symmetry's axes, and that all share one frame."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..io.inputs.subtraction import is_subtracted
from ..runtime.checkpoints import Checkpoints
from ..runtime.records import Arrays
from ..volumes.noise import Noise
from ..volumes.posed import Posed
from ..volumes.sections import Sections
from ..volumes.window import Window
from .axes import find_axes
from .joining import FEWEST_MEMBERS, align_classes, find_frames
from .matching import ShiftSearch
from .near_symmetry import NearSymmetry, find_near_symmetry
from .overlay import STAY, HalfMaps, Move
from .sampling import PoseSampling

_CYCLES = 12  # across the particle: enough to place a map within a degree, and to tell subunits apart
_SAMPLE = 2000  # particles, whose map has little noise at that resolution
_CLASS_SAMPLE = 500  # at least, of each class
_REACH = 0.15  # of the particle's width, by which an unmarked class may lie off


class MovedClass(NamedTuple):
    name: str  # such as "class 2", and empty if no column marks it
    particles: int
    move: Move  # with its shift in the frame's pixels


class Checked(NamedTuple):
    """What was changed. Lengths are in the frame's pixels."""

    axes: np.ndarray | None = None  # (3, 3) Q, where the group is Q R Qᵀ and not the named one's R
    centre_px: np.ndarray | None = None  # (3,) of the symmetry, which was moved to that of the box
    classes: tuple[MovedClass, ...] = ()


class PoseCheck:
    """Only one row of each of the `(n,)` owners is sampled, so that no particle is in both half maps.

    `marks` are the names of the sets that may have been refined apart, and `(n,)` each row's.
    """

    def __init__(
        self, window: Window, owners: np.ndarray, marks: tuple[list[str], np.ndarray], seed: int
    ) -> None:
        self._marks = marks
        self._window, self._seed = Window.tight(window.frame, window.background, _CYCLES), seed
        shuffled = np.random.default_rng(seed).permutation(len(owners))
        self._rows = shuffled[np.sort(np.unique(owners[shuffled], return_index=True)[1])]
        self._last: tuple[Posed, Sections, Noise] | None = None

    def run(
        self, posed: Posed, symmetry: str, group: np.ndarray, checkpoints: Checkpoints
    ) -> tuple[Posed, Checked]:
        """Raises `InputError` if the particles lack the `(g, 3, 3)` group, which is named `symmetry`."""
        checked = Checked()
        if len(group) > 1:
            axes = checkpoints.remember("axes", lambda: self.axes(posed, symmetry, group))
            if not np.array_equal(axes["turn"], STAY.turn):
                checked = checked._replace(axes=axes["turn"])
                group = (axes["turn"] @ group @ axes["turn"].T).astype(np.float32)
            if axes["centre_px"].any():
                checked = checked._replace(centre_px=axes["centre_px"])
                posed = _moved(posed, np.zeros(len(posed.poses), int), [Move(STAY.turn, axes["centre_px"])])
        searches = [("marked", self._marked), ("unmarked", self._unmarked)]
        # All that a subtraction kept may move against the rest, which would pass for another frame.
        for name, find in searches[: 1 if is_subtracted(posed.stack) else 2]:
            found = checkpoints.remember(f"{name}-frames", lambda: find(posed, group))  # noqa: B023
            if found:
                moves = [Move(*each) for each in zip(found["turns"], found["shifts_px"])]
                posed, counts = _moved(posed, found["classes"], moves), np.bincount(found["classes"])
                classes = map(MovedClass, found["names"].tolist(), counts.tolist(), moves)
                checked = checked._replace(
                    classes=checked.classes + tuple(c for c in classes if _moves(c.move))
                )
        return posed, checked

    def axes(self, posed: Posed, symmetry: str, group: np.ndarray) -> Arrays:
        window = self._window
        axes = find_axes(HalfMaps(window.lattice, self._usual_sample(posed)[0]), group)
        if axes.lacking:
            raise InputError(
                f"The particles of {posed.stack.name} do not have the symmetry {symmetry}: about the axes "
                f"that fit best, one of its turns keeps only {max(0, 1 - axes.lost):.0%} of their map's "
                "shape. Give their own --symmetry, or C1."
            )
        return {"turn": axes.turn, "centre_px": axes.centre * window.voxel_px}

    def near_symmetry(self, posed: Posed) -> NearSymmetry | None:
        """With its shift in the frame's pixels."""
        sections = self._usual_sample(posed)[0]
        if (found := find_near_symmetry(HalfMaps(self._window.lattice, sections), sections)) is None:
            return None
        return found._replace(place=Move(found.place.turn, found.place.shift * self._window.voxel_px))

    def _marked(self, posed: Posed, group: np.ndarray) -> Arrays:
        names, classes = self._marks
        members = [self._rows[classes[self._rows] == k] for k in range(len(names))]
        large = [k for k, rows in enumerate(members) if len(rows) >= FEWEST_MEMBERS]
        if len(large) < 2:
            return {}
        rows = np.concatenate([members[k][: max(_SAMPLE // len(large), _CLASS_SAMPLE)] for k in large])
        sections = self._sample(posed, rows)[0]
        samples = [sections.take(classes[rows] == k) for k in large]
        moves = dict(
            zip(large, align_classes(self._window.lattice, samples, np.bincount(classes)[large], group))
        )
        return self._record(names, classes, [moves.get(k, STAY) for k in range(len(names))])

    def _unmarked(self, posed: Posed, group: np.ndarray) -> Arrays:
        window, lattice = self._window, self._window.lattice
        sections, noise = self._usual_sample(posed)
        reach, power = _REACH * lattice.size, (sections.transfer**2).mean(axis=0)
        sampling = PoseSampling(
            lattice, window.support, group, power, ShiftSearch(lattice, reach), reach / 2.5
        )
        mixture = find_frames(sampling, sections, np.random.default_rng(self._seed))
        if len(mixture.moves) == 1:
            return {}
        parts = []
        for chunk in posed.chunks(window, np.arange(len(posed.poses)), "Sorting the frames"):
            noise.whiten(lattice, chunk, None)
            parts.append(mixture.log_odds(lattice, chunk).argmax(axis=1))
        # The largest class keeps its frame, unless the symmetry's axes lie in another.
        main = int(mixture.shares.argmax()) if len(group) == 1 else 0
        back = mixture.moves[main].inverse()
        moves = [STAY if k == main else move.then(back) for k, move in enumerate(mixture.moves)]
        return self._record([""] * len(moves), np.concatenate(parts), moves)

    def _usual_sample(self, posed: Posed) -> tuple[Sections, Noise]:
        """Read anew only once the poses have changed."""
        if self._last is None or self._last[0] is not posed:
            self._last = posed, *self._sample(posed, self._rows[:_SAMPLE])
        return self._last[1:]

    def _sample(self, posed: Posed, rows: np.ndarray) -> tuple[Sections, Noise]:
        """Whitened, and in the order given, though read in that of the files."""
        sections = posed.read(self._window, np.sort(rows)).take(np.argsort(np.argsort(rows)))
        noise = Noise.fit(self._window, sections, None)
        noise.whiten(self._window.lattice, sections, None)
        return sections, noise

    def _record(self, names: list[str], classes: np.ndarray, moves: list[Move]) -> Arrays:
        if not any(map(_moves, moves)):
            return {}
        turns, shifts = map(np.array, zip(*moves))
        return {
            "names": np.array(names),
            "classes": classes,
            "turns": turns,
            "shifts_px": shifts * self._window.voxel_px,
        }


def _moves(move: Move) -> bool:
    return bool(move.shift.any() or (move.turn != STAY.turn).any())


def _moved(posed: Posed, classes: np.ndarray, moves: list[Move]) -> Posed:
    poses, shifts_px = posed.poses.copy(), posed.shifts_px.copy()
    for k, move in enumerate(moves):
        poses[classes == k], more_px = move.on_poses(poses[classes == k])
        shifts_px[classes == k] += more_px
    return Posed(posed.stack, poses, shifts_px)
