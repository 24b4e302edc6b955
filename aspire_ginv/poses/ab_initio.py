"""Ab initio reconstruction: starts on two halves until they agree, and then a pose for every particle."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..images.frame import Frame
from ..images.masking import Background
from ..io.inputs.directions import ENOUGH_SEEN
from ..io.inputs.stack import Stack
from ..runtime.checkpoints import Checkpoints
from ..runtime.progress import progress, rounds, stage
from ..runtime.records import Arrays
from ..runtime.threads import spans, thread_map
from ..runtime.workers import spread
from ..volumes.noise import Noise
from ..volumes.posed import Posed
from ..volumes.reconstruction import Backprojector
from ..volumes.rotations import random_rotations
from ..volumes.sections import BATCH, Sections
from ..volumes.symmetry import spread_over_group
from ..volumes.window import Window
from .agreement import Agreement, compare_maps
from .annealing import Effort, anneal, carry_on
from .matching import ShiftSearch
from .placing import Placer, Placing
from .sampling import PoseSampling, round_map

_SAMPLE = 8000  # particles for the map: more add nothing at its resolution
_PROBES = 1000  # on which starts are compared: a share of them is then good to 3%
_ROUND_MAP = 1500  # particles, from which only a radial profile is taken
_MERGED, _MERGING_ROUNDS = 3000, 8  # the artefact of a preferred orientation takes about six rounds to fade
# Across the particle, where a round shell first shows its subunits; and across the box, to bound the cost.
_CYCLES, _MOST_CYCLES = 13, 16
# A round is two starts. On real particles about one in four finds the map, so 48 seldom fail a half.
_EFFORTS = [Effort(70, 400)] * 2 + [Effort(120, batch) for batch in (400, 300) * 2 + (400, 300, 800) * 6]
_FEWEST_ROUNDS = 2  # so that a map is never the best for want of a rival
_PATIENCE = 8  # rounds that seek a better map, while two agree only in their coarse features
_DIRECTIONS = 800  # 5° apart, from where the modes' own refinement takes over
# Cycles across the particle. Maps of noise share under a tenth of their poses, and junk lowers true shares.
_LEAST = Agreement(cycles=6, share=0.3, coverage=ENOUGH_SEEN)
_NEAR_THE_BEST = 0.85  # of the likelihood that the best map gains over a round one. Wrong ones gain less.
_PAIRS = 4  # of the best starts, that are compared in a round
_CHUNK = 32 * BATCH  # images between checkpoints: about as much work as a start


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


class AbInitio:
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
            sampling = self._sampling(found["transfer_power"], float(found["spread"]))
            shared = (
                self._window,
                Noise(*(found[name] for name in Noise._fields)),
                Placer(sampling, found["volume"], _DIRECTIONS, found["seen"]),
            )
            parts = [
                checkpoints.remember(f"poses-{chunk.start}", partial(self._place, shared, chunk))
                for chunk in spans(len(self._stack), _CHUNK)
            ]
        poses, shifts = (np.concatenate([part[name] for part in parts]) for name in ("poses", "shifts"))
        agreed = Agreed(*(found[name].item() for name in Agreed._fields))
        return Posed(self._stack, poses, (shifts * self._window.voxel_px).astype(np.float32)), agreed

    def _sampling(self, transfer_power: np.ndarray, spread: float) -> PoseSampling:
        lattice = self._window.lattice
        return PoseSampling(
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
        sections = Posed(
            self._stack.take(rows), random_rotations(rng, len(rows)), np.zeros((len(rows), 2))
        ).read(window, np.arange(len(rows)))
        sections = sections.take(rng.permutation(len(rows)))
        noise = Noise.fit(window, sections, None)
        noise.whiten(window.lattice, sections, None)
        sampling = self._sampling((sections.transfer**2).mean(axis=0), self._reach / 2.5)
        volume, agreed = self._agree(sampling, sections, checkpoints)
        merged = _merge(sampling, volume, sections, self._seed, checkpoints)
        found = merged | noise._asdict() | {"transfer_power": sampling.transfer_power}
        return {name: np.asarray(value) for name, value in (found | agreed._asdict()).items()}

    def _agree(
        self, sampling: PoseSampling, sections: Sections, checkpoints: Checkpoints
    ) -> tuple[np.ndarray, Agreed]:
        """Start again and again on each half, until a map of one agrees with a map of the other."""
        probes = sections.take(slice(-_PROBES, None))
        halves = [sections.take(slice(k, None, 2)) for k in (0, 1)]
        blobs = list(
            thread_map(
                lambda half: round_map(
                    sampling, half.take(slice(_ROUND_MAP)), np.random.default_rng(self._seed)
                ),
                halves,
            )
        )
        baseline = Placer(sampling, blobs[0], 20).place(probes).scores.mean()

        def judged(name: str, make: Callable[[], np.ndarray]) -> _Start:
            def compute() -> Arrays:
                volume = make()
                return {"volume": volume} | Placer(sampling, volume, _DIRECTIONS).place(probes)._asdict()

            saved = checkpoints.remember(name, compute)
            placing = Placing(*(saved[field] for field in Placing._fields))
            return _Start(saved["volume"], placing, float(placing.scores.mean() - baseline))

        def start(number: int, task: tuple[int, int]) -> _Start:
            side, half = task
            name, own = f"start-{number}-{side}", halves[half]
            rng, later_rng = (np.random.default_rng([self._seed, number, side, k]) for k in (0, 1))
            first = judged(name, partial(anneal, sampling, own, blobs[half], _EFFORTS[number], rng))
            if number < _FEWEST_ROUNDS or first.gain <= best_gains[half]:
                return first
            further = judged(f"{name}-further", partial(carry_on, sampling, own, first.volume, later_rng))
            return max(first, further, key=lambda one: one.gain)

        starts: tuple[list[_Start], list[_Start]] = ([], [])
        best_gains = [-np.inf, -np.inf]
        for number in rounds(len(_EFFORTS), "Finding a map"):
            # Once a half has the map, only the other needs more starts.
            sides = [0, 1] if number < _FEWEST_ROUNDS else [int(np.argmin(best_gains))] * 2
            for half, one in zip(sides, list(thread_map(partial(start, number), enumerate(sides)))):
                starts[half].append(one)
                best_gains[half] = max(best_gains[half], one.gain)
            if (done := number + 1) < _FEWEST_ROUNDS:
                continue
            pairs = _best_pairs(starts)
            agreements = [
                compare_maps(sampling, (a.volume, b.volume), (a.placing, b.placing)) for a, b in pairs
            ]
            for pair, agreement in zip(pairs, agreements):
                at_limit = agreement.cycles == sampling.lattice.radius
                # Two starts may fall into one wrong shape, but it will not fit the images in fine detail.
                settled = at_limit or done >= min(_PATIENCE, len(_EFFORTS))
                if settled and self._maps_agree(agreement) and agreement.coverage >= _LEAST.coverage:
                    resolution_px = self._window.field_px / agreement.cycles
                    agreed = Agreed(resolution_px, at_limit, agreement.share, 2 * done)
                    return max(pair, key=lambda one: one.gain).volume, agreed
            if done > _FEWEST_ROUNDS and agreements and all(map(_is_narrow, agreements)):
                break  # more starts would only raise the risk of a false agreement
        raise self._undetermined(agreements, 2 * done)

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
        placed = spread(_pose_batch, shared, (self._stack.take(rows[span]) for span in batches))
        return Placing(
            *map(np.concatenate, zip(*progress(placed, "Finding the poses", len(batches))))
        )._asdict()


def _is_narrow(agreement: Agreement) -> bool:
    return agreement.share >= _LEAST.share and agreement.coverage < _LEAST.coverage


def _best_pairs(starts: tuple[list[_Start], list[_Start]]) -> list[tuple[_Start, _Start]]:
    """A start from each half, best first. Two poor maps that happen to agree must not beat a good one."""
    best = max(one.gain for both in starts for one in both)
    good = [[one for one in half if one.gain >= best - (1 - _NEAR_THE_BEST) * abs(best)] for half in starts]
    return sorted(product(good[0], good[1]), key=lambda pair: -pair[0].gain - pair[1].gain)[:_PAIRS]


def _merge(
    sampling: PoseSampling, volume: np.ndarray, sections: Sections, seed: int, checkpoints: Checkpoints
) -> Arrays:
    """The map from particles of both halves, some of their directions, and the spread of their offsets.

    A preferred orientation leaves a false copy of its view in an early map, which goes on attracting its
    particles. The prior on directions removes it, round by round.
    """

    def refined(last: Arrays, number: int) -> Arrays:
        rng = np.random.default_rng([seed, number])
        placer = Placer(sampling, last["volume"], _DIRECTIONS // 2, last.get("seen"))
        some = sections.take(rng.permutation(len(sections))[:_MERGED])
        parts = thread_map(placer.place, [some.take(span) for span in spans(len(some), 2 * BATCH)])
        poses, shifts, _scores = map(np.concatenate, zip(*parts))
        copies = spread_over_group(poses, sampling.group, 1, rng)
        sums = Backprojector(sampling.lattice).backproject_copies(sampling.shifted(some, shifts), *copies)
        # Posterior means vary less than the shifts themselves.
        return {
            "volume": sampling.solve(sums),
            "seen": poses[:, 2],
            "spread": 1.2 * np.sqrt((shifts**2).mean()),
        }

    merged = {"volume": volume}
    for number in range(_MERGING_ROUNDS):
        merged = checkpoints.remember(f"merging-{number}", partial(refined, merged, number))
    return merged


def _pose_batch(shared: tuple[Window, Noise, Placer], stack: Stack) -> Placing:
    window, noise, placer = shared
    sections = window.extract(stack, np.zeros((len(stack), 3, 3)))
    noise.whiten(window.lattice, sections, None)
    return placer.place(sections)
