"""From sections to the significant modes: refine the poses, learn modes, and test them on held-out rows."""

from __future__ import annotations

import numpy as np

from ...runtime.progress import rounds
from ...runtime.threads import spans
from ...volumes.noise import Noise
from ...volumes.reconstruction import Backprojector
from ...volumes.sections import Sections
from ...volumes.shrinking import map_spectra
from ...volumes.window import Window
from ..forward import BLUR, MEAN, ROUND, SHIFTS, STILL, TURNS, Prior
from ..thresholds import MIN_STATE_POWER
from .junk import ContrastClusters
from .learning import Learner
from .sample import Sample, mode_overlaps
from .significance import ModeTest, validate_modes
from .subtraction import clean_sample, split_remnants

_MOST_HELD_OUT = 3000  # a fifth of the particles, up to this, which tells a mode of a tenth of the noise
_MODE_COUNTS = 7, 15, 23  # with the still columns, whole vectors of eight
_FEWEST_STEPS, _MOST_STEPS = 8, 30  # a mode near the limit of detection takes some eight to leave the noise
_CLUSTER_ROWS = 10_000  # enough to show a cluster of a twentieth
_FIRST_MEAN_ROWS = 20_000  # more would not improve a map that is only a start


def first_sample(
    window: Window,
    sections: Sections,
    owners: np.ndarray,
    blocks: np.ndarray,
    found: bool,
    rng: np.random.Generator,
) -> tuple[Sample, np.ndarray, Noise]:
    """Whitens `sections` in place. Returns them with their mean map and their noise.

    Rows with one of the `(n,)` owners show one particle, and those of one block share noise. Both count from
    0. `found` says that the poses came from our search.
    """
    sums = Backprojector(window.lattice)
    for span in spans(min(len(sections), _FIRST_MEAN_ROWS), 512):
        sums.backproject(sections.take(span))
    mean = sums.solve() * window.support
    grid = window.lattice.transform(mean[..., None])
    noise = Noise.fit(window, sections, grid)
    excess_power = noise.whiten(window.lattice, sections, grid)
    deviations = np.zeros(STILL)  # only starts: each is refitted at every step
    deviations[TURNS], deviations[SHIFTS] = (0.1, 0.7) if found else (0.03, 0.3)
    deviations[[BLUR, ROUND, MEAN]] = 0.1, 0.1, 0.2
    ranks, n = rng.permutation(blocks.max() + 1)[blocks], len(sections)
    prior = Prior.usual(n, deviations**2)
    return Sample(window.lattice, sections, excess_power, owners, ranks, prior, np.ones(n)), mean, noise


def fit_rigid(learner: Learner) -> None:
    """Fit a still molecule to all rows, so that junk and errors of pose are known before any mode is."""
    learner.use(np.arange(len(learner.sample.weights)))
    learner.step()
    learner.step(refine=True)


def learn_modes(learner: Learner, rng: np.random.Generator, few: bool = False) -> ModeTest:
    """Learn modes from four fifths of the particles, and more while all are significant on the rest.

    With `few`, no more are added.
    """
    sample = learner.sample
    learnt, tested = _hold_out(sample)
    learner.use(learnt)
    for count in _MODE_COUNTS[: 1 if few else None]:
        first = count == _MODE_COUNTS[0]
        learner.add_modes(count - len(learner.strengths), rng)
        for step in rounds(_MOST_STEPS, "Learning the modes"):
            before = learner.strengths
            learner.step(refine=first and step in (3, 6))
            if step + 1 >= _FEWEST_STEPS // (1 if first else 2) and not _any_grows(before, learner.strengths):
                break
        test = validate_modes(
            learner.mean, learner.modes, learner.normal, sample, tested, rng, learner.checkpoints
        )
        if (test.significant | test.is_background).sum() < count:
            break
    return test


def keep_modes(learner: Learner, test: ModeTest) -> None:
    """The significant ones, refitted to all rows. If there are none, the best stays."""
    kept = (
        np.flatnonzero(test.significant) if test.significant.any() else [np.argmax(test.excess / test.error)]
    )
    _refit(learner, learner.modes[..., kept])


def find_modes(learner: Learner, rng: np.random.Generator, few: bool = False) -> int:
    """Leaves the learner with the significant modes, and counts them."""
    fit_rigid_without_junk(learner)
    keep_modes(learner, test := learn_modes(learner, rng, few))
    return int(test.significant.sum())


def find_modes_after_subtraction(
    learner: Learner, focus: np.ndarray | None, rng: np.random.Generator
) -> tuple[int, np.ndarray]:
    """As `find_modes`. Also takes the remnants out of the sample, and returns their maps.

    Only the whole box shows where a mode lies, so a `focus` is searched afterwards.
    """
    fit_rigid_without_junk(learner)
    test = learn_modes(learner, rng)
    real = remnants = learner.modes[..., test.significant]
    if test.significant.any():
        real, remnants = split_remnants(learner, real, _hold_out(learner.sample)[1])
    if remnants.size:
        clean_sample(learner, real, remnants)
    if focus is not None:
        learner.start_again(focus, learner.checkpoints.within("focus"))
        return find_modes(learner, rng), remnants
    _refit(learner, real if real.size else learner.modes[..., [np.argmin(test.excess / test.error)]])
    return real.shape[-1], remnants


def _hold_out(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The rows that modes are learnt from, and those that test them."""
    held_out = sample.ranks < min(_MOST_HELD_OUT, (sample.ranks.max() + 1) // 5)
    tested = np.flatnonzero(held_out)
    tested = tested[np.argsort(sample.ranks[tested], kind="stable")[: _MOST_HELD_OUT * 4 // 3]]
    return np.flatnonzero(~held_out), np.sort(tested)


def _refit(learner: Learner, modes: np.ndarray) -> None:
    learner.modes = modes
    learner.use(np.arange(len(learner.sample.weights)))
    learner.step(refine=True, sort=False)


def fit_rigid_without_junk(learner: Learner) -> None:
    fit_rigid(learner)
    if _faint_cluster_is_junk(learner):
        learner.faint_cluster = True
        fit_rigid(learner)


def _faint_cluster_is_junk(learner: Learner) -> bool:
    """Aligned noise (model bias) makes a faint copy of the whole map. A state that lacks a large part is
    faint too, but what it has is as strong in it as in the rest.

    For their maps F and S, `⟨S, F⟩ / ⟨F, F⟩` is the ratio of the contrasts for junk, and 1 for a state.
    """
    sample = learner.sample
    rows = sample.once_each(np.flatnonzero(sample.weights > 0.5))[:_CLUSTER_ROWS]
    clusters = ContrastClusters.fit(statistics := learner.statistics[rows])
    if not clusters.may_be_noise(statistics):
        return False
    sections = sample.sections.take(rows)
    strong, half = clusters.probability_of_strong(statistics), sample.ranks[rows] % 2
    low, high = (np.average(statistics[:, 0], weights=part) for part in (1 - strong, strong))
    # Where the contrasts make under a third of the gap, the clusters are of weak views and strong ones.
    if low > high / 2 and low**3 * clusters.strong > high**3 * clusters.faint:
        return False
    parts = (1 - strong) * half, (1 - strong) * (1 - half), strong
    maps = np.stack(
        [Backprojector(sample.lattice).backproject(sections, part).solve() for part in parts], axis=-1
    )
    overlaps = mode_overlaps(map_spectra(maps * learner.support[..., None]), learner.normal)
    own, shared = overlaps[0, 1], overlaps[:2, 2].mean()
    return bool(own < MIN_STATE_POWER * overlaps[2, 2] or own**2 * high < max(shared, 0) ** 2 * low)


def _any_grows(before: np.ndarray, after: np.ndarray) -> bool:
    """Modes that fit noise all grow slowly together. A real one grows faster than the weakest."""
    growth = after / before
    return bool((growth > 1.04 * max(growth[-2:].min(), 1)).any())
