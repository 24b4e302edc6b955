"""The whole search: starts on two halves until they agree, and then a pose for every particle."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..images.frame import Frame
from ..images.masking import Background
from ..inputs.directions import ENOUGH_SEEN
from ..inputs.stack import Stack
from ..runtime.checkpoints import Arrays, Checkpoints
from ..runtime.progress import progress, rounds, stage
from ..runtime.threads import spans, thread_map
from ..runtime.workers import spread
from ..volumes.noise import Noise
from ..volumes.posed import Posed
from ..volumes.reconstruction import Sums
from ..volumes.rotations import random_rotations
from ..volumes.sections import BATCH, Sections, Window, read_sections
from ..volumes.symmetry import spread_over_group
from .agreement import Agreement, compare_maps
from .annealing import Effort, anneal, carry_on
from .matching import ShiftSearch
from .placing import Placer, Placing
from .scene import Scene, round_map

_SAMPLE = 8000
_PROBES = 1000
_MERGED, _MERGING_ROUNDS = 3000, 8
_CYCLES, _MOST_CYCLES = 13, 16  # across the particle, and across the box
_EFFORTS = [Effort(80, 250)] * 2 + [Effort(150, batch) for batch in (250, 150, 500, 150, 250, 150, 250, 500)]
_FEWEST_ROUNDS = 2
_DIRECTIONS = 800
_LEAST = Agreement(cycles=6, share=0.3, coverage=ENOUGH_SEEN)  # cycles across the particle
_NEAR_THE_BEST = 0.85  # of the likelihood that the best map gains over a round one
_CHUNK = 128 * BATCH


class Agreed(NamedTuple):
    """How well the two maps agree. The resolution is in the frame's pixels."""

    resolution_px: float
    at_limit: bool  # they agree as far as the search looks
    share: float
    starts: int


class _Start(NamedTuple):
    volume: np.ndarray
    placing: Placing  # of the probes
    gain: float


class PoseSearch:
    """`reach_px` is the largest offset along each axis, in the frame's pixels."""

    def __init__(
        self,
        stack: Stack,
        frame: Frame,
        background: Background,
        group: np.ndarray,
        reach_px: float,
        seed: int,
    ) -> None:
        self._stack, self._group, self._seed = stack, group, seed
        # The images are not centred yet, so their mask is wider than the map's.
        wider = background._replace(radius_px=min(background.radius_px + reach_px / 2, frame.size_px / 2))
        self._across = background.radius_px / wider.radius_px
        self._window = window = Window.tight(frame, wider, min(round(_CYCLES / self._across), _MOST_CYCLES))
        self._support = Window(frame, window.lattice, window.field_px, background, True).support
        self._reach = reach_px / window.voxel_px

    def run(self, owners: np.ndarray, checkpoints: Checkpoints) -> tuple[Posed, Agreed]:
        """One row of each of the `(n,)` owners is used for the map, so no particle is in both halves."""
        with stage("initial map"):
            found = checkpoints.remember("initial-map", partial(self._find_map, owners, checkpoints))
        with stage("poses"):
            scene = self._scene(found["transfer_power"], float(found["spread"]))
            shared = (
                self._window,
                Noise(*(found[name] for name in Noise._fields)),
                Placer(scene, found["volume"], _DIRECTIONS, found["seen"]),
            )
            parts = [
                checkpoints.remember(f"poses-{chunk.start}", partial(self._place, shared, chunk))
                for chunk in spans(len(self._stack), _CHUNK)
            ]
        poses, shifts = (np.concatenate([part[name] for part in parts]) for name in ("poses", "shifts"))
        agreed = Agreed(*(found[name].item() for name in Agreed._fields))
        return Posed(self._stack, poses, (shifts * self._window.voxel_px).astype(np.float32)), agreed

    def _scene(self, transfer_power: np.ndarray, spread: float) -> Scene:
        lattice = self._window.lattice
        return Scene(
            lattice,
            self._support,
            self._group,
            transfer_power,
            ShiftSearch(lattice, self._reach),
            max(spread, 0.05),
        )

    def _find_map(self, owners: np.ndarray, checkpoints: Checkpoints) -> Arrays:
        window, rng = self._window, np.random.default_rng(self._seed)
        distinct = np.unique(owners, return_index=True)[1]
        rows = np.sort(rng.permutation(distinct)[:_SAMPLE])
        sections = read_sections(window, self._stack, rows, random_rotations(rng, len(rows)))
        sections = sections.take(rng.permutation(len(rows)))
        noise = Noise.fit(window, sections, None)
        noise.whiten(window.lattice, sections, None)
        scene = self._scene((sections.transfer**2).mean(axis=0), self._reach / 2.5)
        volume, agreed = self._agree(scene, sections, checkpoints)
        found = (
            _merge(scene, volume, sections, rng) | noise._asdict() | {"transfer_power": scene.transfer_power}
        )
        return {name: np.asarray(value) for name, value in (found | agreed._asdict()).items()}

    def _agree(self, scene: Scene, sections: Sections, checkpoints: Checkpoints) -> tuple[np.ndarray, Agreed]:
        """Start again and again on each half, until a map of one agrees with a map of the other."""
        probes = sections.take(slice(-_PROBES, None))
        halves = [sections.take(slice(k, None, 2)) for k in (0, 1)]
        blobs = list(
            thread_map(
                lambda half: round_map(scene, half.take(slice(1500)), np.random.default_rng(self._seed)),
                halves,
            )
        )
        baseline = Placer(scene, blobs[0], 20).place(probes).scores.mean()
        best_gains = [-np.inf, -np.inf]
        promising: dict[int, np.ndarray] = {}  # each half's best start, until it has been carried on

        def judged(name: str, make: Callable[[], np.ndarray]) -> _Start:
            volume = checkpoints.remember(name, lambda: {"volume": make()})["volume"]
            placing = Placer(scene, volume, _DIRECTIONS).place(probes)
            return _Start(volume, placing, float(placing.scores.mean() - baseline))

        def start(number: int, half: int) -> _Start:
            name, own, seed = f"start-{number}-{half}", halves[half], [self._seed, number, half]
            rng, later_rng = np.random.default_rng(seed), np.random.default_rng([*seed, 1])
            first = judged(name, partial(anneal, scene, own, blobs[half], _EFFORTS[number], rng))
            if first.gain > best_gains[half]:
                best_gains[half], promising[half] = first.gain, first.volume
            if number < _FEWEST_ROUNDS or half not in promising:
                return first
            further = judged(f"{name}-further", partial(carry_on, scene, own, promising.pop(half), later_rng))
            return max(first, further, key=lambda one: one.gain)

        starts: list[tuple[_Start, ...]] = []
        for number in rounds(len(_EFFORTS), "Finding a map"):
            starts.append(tuple(thread_map(partial(start, number), (0, 1))))
            if len(starts) < _FEWEST_ROUNDS:
                continue
            pairs = _best_pairs(starts)
            agreements = [compare_maps(scene, (a.volume, b.volume), (a.placing, b.placing)) for a, b in pairs]
            for pair, agreement in zip(pairs, agreements):
                if self._maps_agree(agreement) and agreement.coverage >= _LEAST.coverage:
                    at_limit = agreement.cycles == scene.lattice.radius
                    agreed = Agreed(
                        self._window.field_px / agreement.cycles, at_limit, agreement.share, 2 * len(starts)
                    )
                    return max(pair, key=lambda one: one.gain).volume, agreed
            if len(starts) > _FEWEST_ROUNDS and agreements and all(map(_is_narrow, agreements)):
                break  # more starts would only be more chances of a fluke
        raise self._undetermined(agreements, 2 * len(starts))

    def _maps_agree(self, agreement: Agreement) -> bool:
        return agreement.cycles * self._across >= _LEAST.cycles and agreement.share >= _LEAST.share

    def _undetermined(self, agreements: list[Agreement], starts: int) -> InputError:
        if any(map(_is_narrow, agreements)):
            cause = "they show the molecule from too few directions. Give particles of many views"
        else:
            cause = (
                f"{starts} independent starts, on separate halves, gave maps that differ. They "
                "may be noise, or of one view. Drop junk first (embed without --motion, then classes), "
                "give more particles and views, and check --symmetry, --diameter and --pixel-size"
            )
        return InputError(
            f"The particles of {self._stack.name} do not determine a map, so none was written: {cause}. "
            "Or give the particles of a 3D refinement. For one view, leave --motion out."
        )

    def _place(self, shared: tuple[Window, Noise, Placer], chunk: slice) -> Arrays:
        rows = np.arange(chunk.start, chunk.stop)
        batches = spans(len(rows), 2 * BATCH)
        placed = spread(_place_batch, shared, (self._stack.take(rows[span]) for span in batches))
        return Placing(
            *map(np.concatenate, zip(*progress(placed, "Finding the poses", len(batches))))
        )._asdict()


def _is_narrow(agreement: Agreement) -> bool:
    return agreement.share >= _LEAST.share and agreement.coverage < _LEAST.coverage


def _best_pairs(starts: list[tuple[_Start, ...]]) -> list[tuple[_Start, _Start]]:
    """A start from each half, best first. Two poor maps that happen to agree must not beat a good one."""
    best = max(one.gain for both in starts for one in both)
    good = [
        [one for one in half if one.gain >= best - (1 - _NEAR_THE_BEST) * abs(best)] for half in zip(*starts)
    ]
    return sorted(product(*good), key=lambda pair: -pair[0].gain - pair[1].gain)[:4]


def _merge(scene: Scene, volume: np.ndarray, sections: Sections, rng: np.random.Generator) -> Arrays:
    """The map from particles of both halves, some of their directions, and the spread of their offsets.

    A crowded view leaves a ghost of itself elsewhere in a young map, which goes on drawing its particles.
    The prior on directions starves it, round by round.
    """
    seen = None
    for _ in range(_MERGING_ROUNDS):
        placer = Placer(scene, volume, _DIRECTIONS // 2, seen)
        some = sections.take(rng.permutation(len(sections))[:_MERGED])
        parts = thread_map(placer.place, [some.take(span) for span in spans(len(some), 2 * BATCH)])
        poses, shifts, _scores = map(np.concatenate, zip(*parts))
        posed = scene.shifted(some, shifts).posed(spread_over_group(poses, scene.group, 1, rng)[1])
        volume, seen = scene.solve(Sums(scene.lattice).add(posed)), poses[:, 2]
    return {"volume": volume, "seen": poses[:, 2], "spread": 1.2 * np.sqrt((shifts**2).mean())}


def _place_batch(shared: tuple[Window, Noise, Placer], stack: Stack) -> Placing:
    window, noise, placer = shared
    sections = Sections(*window.cut(stack), np.zeros((len(stack), 3, 3), np.float32))
    noise.whiten(window.lattice, sections, None)
    return placer.place(sections)
