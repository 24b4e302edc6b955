"""Micrographs whose CTF fit failed, told by their particles' Thon rings and by their match with the map.

Each is compared with a map from others, under its recorded CTF and under a range of defoci. That needs no
visible rings, but poses that were fitted under a wrong CTF favour it. The rings need no poses.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..images.ctf import ctf_at
from ..images.rings import ring_ctfs
from ..images.thon_rings import thon_log_likelihoods
from ..io.inputs.stack import Ctf
from ..runtime.threads import spans, thread_map
from ..volumes.posed import Posed
from ..volumes.reconstruction import Backprojector
from ..volumes.sections import BATCH, Sections
from ..volumes.symmetry import spread_over_group
from ..volumes.window import FullWindow, Window

_FEWEST_MICROGRAPHS = 4  # so that most of them can outvote one
_PER_MICROGRAPH, _MAP_PARTICLES = 32, 4000  # more would only find errors too small to matter
_DEFOCI_ANGSTROM = np.geomspace(2000, 80_000, 125)  # steps of 3%
_ENVELOPES = np.array([-2.0, -1.0, 0.0, 1.0])  # log gain at the last ring: ice changes it, and moves no zero
_LEAST_LOG_RATIO = 20.0  # of the likelihoods, which noise does not reach in a million micrographs
_LEAST_LOG_ODDS = 4.0  # where some fits have failed, and their share is the prior of the others
_LEAST_CONFIRMED = 0.25  # of the micrographs, whose rings must show their defocus for any rings to count
_LEAST_ERROR = 0.12  # of the defocus, which the tilt of a grid does not reach
_LEAST_PHASE_RAD = 0.4  # by which the CTF is off at the resolution of the modes


class WrongDefoci(NamedTuple):
    """The micrographs whose particles contradict their defocus, the worst first. Fields are `(k,)`."""

    micrographs: np.ndarray
    recorded_angstrom: np.ndarray
    fitted_angstrom: np.ndarray


def find_wrong_defoci(
    posed: Posed, window: Window, group: np.ndarray, micrographs: np.ndarray, seed: int
) -> WrongDefoci:
    """`window` is that of the modes, and the `(n,)` micrographs count from 0."""
    ctf, count, rng = posed.stack.ctf, micrographs.max() + 1, np.random.default_rng(seed)
    if ctf is None or len(np.unique(micrographs[ctf.power > 0])) < _FEWEST_MICROGRAPHS:
        return WrongDefoci(np.zeros(0, int), np.zeros(0), np.zeros(0))
    rows = rng.permutation(np.flatnonzero(ctf.power > 0))
    rows = rows[np.argsort(micrographs[rows], kind="stable")]
    rows = rows[
        np.arange(len(rows)) - np.searchsorted(micrographs[rows], micrographs[rows]) < _PER_MICROGRAPH
    ]
    members, one_each = np.bincount(micrographs[rows], minlength=count), np.full(count, rows[0])
    one_each[micrographs[rows]] = rows
    defoci = (ctf.defocus_u_angstrom + ctf.defocus_v_angstrom)[rows] / 2
    recorded = np.bincount(micrographs[rows], defoci, count) / members.clip(1)
    rad_per_angstrom = np.pi * ctf.wavelength_angstrom[one_each] / window.resolution**2
    fine = FullWindow.of(window.frame, window.background)  # which flips no phases, and masks no fringes
    per_angstrom = np.arange(fine.lattice.radius + 1) / (fine.field_px * fine.frame.pixel)
    halves = rng.permutation(count)[micrographs] % 2

    spreads = np.sqrt(
        np.bincount(micrographs[rows], (defoci - recorded[micrographs[rows]]) ** 2, count) / members.clip(1)
    )
    one_defocus = spreads < _LEAST_ERROR * np.abs(recorded)  # or the rows may come from several micrographs

    def judge(trusted: np.ndarray, least_log_ratio: float) -> tuple[np.ndarray, np.ndarray]:
        """`(micrographs,)` which are wrong, and their fitted defoci, by maps of the `trusted` ones."""
        for_map = np.sort(rng.permutation(rows[trusted[micrographs[rows]]])[:_MAP_PARTICLES])
        sums = _ring_sums_by_micrograph(posed, fine, group, rows, for_map, micrographs, halves)
        powers = sums[4] / sums[5].clip(1)
        fitted, log_ratios = _fit_to_map(2 * sums[:4] / powers.clip(1e-30), ctf.take(one_each), per_angstrom)
        by_rings, against = _fit_to_rings(powers, sums[5], ctf.take(one_each), recorded, per_angstrom)
        contradicted, confirmed = one_defocus & (against > _LEAST_LOG_RATIO), against < -_LEAST_LOG_ODDS
        fitted = np.where(contradicted, by_rings, fitted)

        def far_from(expected: np.ndarray) -> np.ndarray:
            errors = np.abs(fitted - expected)
            return (errors > _LEAST_ERROR * fitted) & (errors * rad_per_angstrom > _LEAST_PHASE_RAD)

        wrong = (contradicted | (~confirmed & (log_ratios > least_log_ratio))) & far_from(recorded)
        if (sound := ~wrong & (members > 0)).any():
            # An error that all share, as from the pixel size, is no micrograph's fault.
            wrong &= far_from(recorded / np.median(recorded[sound] / fitted[sound]))
        return wrong, fitted

    wrong, fitted = judge(members > 0, _LEAST_LOG_RATIO)
    if wrong.any() and np.count_nonzero(members[~wrong]) >= _FEWEST_MICROGRAPHS:
        wrong, fitted = judge(~wrong, _LEAST_LOG_ODDS - np.log(wrong.mean()))
    worst = np.flatnonzero(wrong)[np.argsort(-np.abs(fitted - recorded)[wrong], kind="stable")]
    return WrongDefoci(worst, recorded[worst], fitted[worst])


def _ring_sums_by_micrograph(
    posed: Posed,
    window: Window,
    group: np.ndarray,
    rows: np.ndarray,
    for_map: np.ndarray,
    micrographs: np.ndarray,
    halves: np.ndarray,
) -> np.ndarray:
    """`(6, micrographs, rings)` image × projection and projection², without and then with the recorded CTF;
    image²; and the count of samples.

    They are of `rows`. The map is from `for_map`, which are among them, in `(n,)` halves that keep each
    micrograph whole.
    """
    lattice, ctf = window.lattice, posed.stack.ctf
    assert ctf is not None
    held = posed.read(window, for_map)
    grids = [_map_grid(window, held.take(halves[for_map] != half), group) for half in (0, 1)]
    frequencies, pixel = window.points[:2] / np.float32(lattice.size), window.frame.pixel * window.voxel_px

    def measure(task: tuple[Sections, np.ndarray]) -> np.ndarray:
        sections, own = task
        projections, recorded = np.empty_like(sections.values), ctf_at(ctf.take(own), frequencies, pixel)
        for half, grid in enumerate(grids):
            projections[halves[own] == half] = lattice.project(
                grid, sections.poses[halves[own] == half], window.points
            )
        overlaps, flipped = (sections.values * projections.conj()).real, ctf.flipped[own]
        overlaps[flipped] *= np.sign(recorded[flipped])  # back to how they were recorded
        energies, powers = np.abs(projections) ** 2, np.abs(sections.values) ** 2
        terms = overlaps, energies, overlaps * recorded, energies * recorded**2, powers, np.ones_like(powers)
        return window.ring_sums(np.stack(terms, axis=1))

    sums, rest = np.zeros((micrographs.max() + 1, 6, lattice.radius + 1)), np.setdiff1d(rows, for_map)
    left = np.concatenate([for_map, rest])
    for chunk in chain([held], posed.chunks(window, rest, "Checking the defoci")):
        tasks = [(chunk.take(span), left[span]) for span in spans(len(chunk), BATCH)]
        for (_, own), part in zip(tasks, thread_map(measure, tasks)):
            np.add.at(sums, micrographs[own], part)
        left = left[len(chunk) :]
    return sums.swapaxes(0, 1)


def _map_grid(window: Window, sections: Sections, group: np.ndarray) -> np.ndarray:
    """Of the masked map of these sections, with their symmetry mates where they are few."""
    copies = min(len(group), -(-_MAP_PARTICLES // max(1, len(sections))))
    mates = spread_over_group(sections.poses, group, copies, np.random.default_rng(0))
    volume = Backprojector(window.lattice, window.points).backproject_copies(sections, *mates).solve()
    volume -= np.average(volume, weights=1 - window.support)
    return window.lattice.transform((volume * window.support)[..., None])


def _fit_to_rings(
    powers: np.ndarray, counts: np.ndarray, ctf: Ctf, recorded_angstrom: np.ndarray, per_angstrom: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each micrograph's likeliest defocus, and the log likelihood ratio against any near the recorded one."""
    defoci = np.vstack([recorded_angstrom, np.outer(_DEFOCI_ANGSTROM, np.ones(len(powers)))])
    scores = thon_log_likelihoods(powers, counts, ctf, per_angstrom, defoci)
    near = np.abs(defoci - recorded_angstrom) <= _LEAST_ERROR * np.abs(recorded_angstrom)
    log_ratios = np.where(near, 0, scores).max(axis=0) - np.where(near, scores, 0).max(axis=0)
    visible = np.mean(log_ratios < -_LEAST_LOG_ODDS) >= _LEAST_CONFIRMED
    return defoci[scores.argmax(axis=0), np.arange(len(powers))], log_ratios * visible


def _fit_to_map(sums: np.ndarray, ctf: Ctf, per_angstrom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each micrograph's likeliest defocus, and the log of its likelihood over that of the recorded CTF.

    `sums` are in units of its noise variance. Contrast and envelope are fitted under both. A gain for each
    ring, which all share, undoes the map's noise and what the wrong CTFs have done to it.
    """
    envelopes = np.exp(np.outer((per_angstrom / per_angstrom[-1]) ** 2, _ENVELOPES))
    gains, every = np.ones(len(per_angstrom)), np.arange(sums.shape[1])

    def with_defocus(defocus_angstrom: np.ndarray | float) -> np.ndarray:
        defoci = np.broadcast_to(defocus_angstrom, len(every))
        values = ring_ctfs(replace(ctf, defocus_u_angstrom=defoci, defocus_v_angstrom=defoci), per_angstrom)
        return np.array([sums[0] * values, sums[1] * values**2])

    def log_likelihoods(pair: np.ndarray) -> np.ndarray:
        overlaps, energies = (pair[0] * gains) @ envelopes, (pair[1] * gains**2) @ envelopes**2
        return (overlaps.clip(0) ** 2 / energies.clip(1e-30)).max(axis=1) / 2

    best = sums[2:]
    for _ in range(3):
        gains = (best[0].sum(axis=0) / best[1].sum(axis=0).clip(1e-30)).clip(0)
        scores = np.array([log_likelihoods(with_defocus(each)) for each in _DEFOCI_ANGSTROM])
        fitted, log_ratios = (
            _DEFOCI_ANGSTROM[scores.argmax(axis=0)],
            scores.max(axis=0) - log_likelihoods(sums[2:]),
        )
        best = np.where((log_ratios > _LEAST_LOG_RATIO)[:, None], with_defocus(fitted), sums[2:])
    return fitted, log_ratios
