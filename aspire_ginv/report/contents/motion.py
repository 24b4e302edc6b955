"""The report's view of states and motions: small maps of each, the particles beside the map, and checks."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ... import __version__
from ...heterogeneity.result import MotionResult
from ...heterogeneity.states.wording import about_search
from ...io.inputs.conditions import read_conditions
from ...io.inputs.indices import stack_id
from ...maps.frames import cut_into_frames, frame_maps
from ...poses.common_views import commonest_views
from ...runtime.checkpoints import Checkpoints
from ...runtime.threads import serial_blas, spans, thread_map
from ...volumes.sections import Sections
from ...volumes.window import Window
from ..comparison import pack_profiles, sampling_facts
from ..content import THUMBNAIL_LIMIT, THUMBNAIL_SIZE, Report, Thumbnails
from ..motion import MapMovie, MotionView, PoseSearchView
from ..processing import data_facts
from ..subunits import subunit_facts
from ..warnings.confounds import follows, recorded_quantities
from ..warnings.motion import WHY_NOTHING_MOVES
from ..warnings.views import follows_view

_PARTICLES = 20_000  # for each series of maps; more would not show at this resolution
_CYCLES = 14  # across the particle, which shows a domain's move and costs little
_FRAMES = 8  # the fewest that play as a motion
_MOVIES = 3  # more would not fit the page's share of the time or of the bytes
_BLUR_CYCLES = 9  # σ of the low-pass that makes one noisy particle visible


def motion_report(result: MotionResult, checkpoints: Checkpoints) -> Report:
    """From the fit and the result's columns alone, so that a saved result gives the same page."""
    fit, findings, settings, frame = result.fit, result.result.findings, result.settings, result.window.frame
    population = fit.population
    sound = np.flatnonzero(np.isfinite(findings["state"]))
    numbers = population.states["state"]
    # Each state is sampled by itself, or a rare one would have few particles in a large stack.
    by_state = [_thinned(sound[findings["state"][sound] == k], _PARTICLES // len(numbers)) for k in numbers]
    even = _thinned(sound, _PARTICLES)
    maps = _SmallMaps(result, np.unique(np.concatenate([even, *by_state])), checkpoints)
    view = MotionView(
        population.states,
        population.landscape,
        list(population.closed),
        findings,
        maps.shown(maps.mean),
        maps.window.from_frame(fit.variance_map()),
        maps.window.voxel_px * frame.pixel,
        frame.size_px * frame.pixel,
        result.unit,
        {
            "version": __version__,
            "symmetry": settings["symmetry"],
            "modes": fit.model.components,
            "ctfFailed": result.record["ctf_failed"],
            "masked": settings["mask"] is not None or settings.get("focus") is not None,
            "docking": result.record.get("model"),
            "statesGiven": settings.get("states") is not None and not result.record["breaks_symmetry"],
            "breaksSymmetry": result.record["breaks_symmetry"],
            "subunits": subunit_facts(fit.subunits),
            "particles": result.record["particles"],
            "data": data_facts(result.particles, sound, result.fitted_resolution),
            "wrongDefocus": result.record.get("left_out", 0),
            "junk": result.record["particles"] - int(population.states["particles"].sum()),
        }
        | sampling_facts(result.record, population.comparison),
        profiles=pack_profiles(population.comparison),
        copies=int(np.bincount(result.owners).max()),
    )
    with serial_blas():
        for number in range(1, min(_MOVIES, len(population.closed)) + 1):
            view.movies.append(maps.along(f"position_{number}", findings[f"position_{number}"], even))
        if len(numbers) > 1:
            view.state_maps = maps.of_groups("states", by_state, population.states["particles"])
        if sentence := about_search(result.record, result.unit):
            view.search = maps.pose_search(sentence)
        view.followers, view.follows = _what_they_follow(result, even)
        thumbnails = _beside_the_map(result)
    own = {name: values for name, values in findings.items() if not name.endswith("_error")}
    return Report(
        result.run["input"]["name"],
        result.result.coordinates,
        result.result.outlier_score,
        own | result.particles.columns(),
        spectra={"": np.array(result.run["eigenvalues"])},
        settings=settings,
        warnings=[
            text for text in result.run["warnings"] if WHY_NOTHING_MOVES not in text
        ],  # that is the finding
        thumbnails=thumbnails,
        motion=view,
        stack_id=stack_id(result.particles.table.rows_digest(), result.particles.pixels_digest()),
    )


class _SmallMaps:
    """Coarse maps of any groups among the sorted `rows`, which are read once."""

    def __init__(self, result: MotionResult, rows: np.ndarray, checkpoints: Checkpoints) -> None:
        frame = result.window.frame
        self.window = Window.tight(frame, result.window.background, _CYCLES)
        self.mean = self.window.from_frame(result.mean, density=True)
        self._rows, self._posed, self._checkpoints = rows, result.at_size(frame.size_px)[1], checkpoints
        self._sign, self._group = self.window.brightness(self.mean), result.group
        self._kept_group = self._group[: None if result.poses.symmetric[0] else 1]

    @cached_property
    def _sections(self) -> Sections:
        return self._posed.read(self.window, self._rows)

    def shown(self, maps: np.ndarray) -> np.ndarray:
        return self._sign * maps * self.window.support

    def along(self, name: str, position: np.ndarray, rows: np.ndarray) -> MapMovie:
        """Steps of equal counts, so that each map has the same noise."""
        steps = [rows[run] for run in cut_into_frames(position[rows], _FRAMES, len(rows))]
        values = np.array([np.median(position[step]) for step in steps], float)
        return MapMovie(values, self.of_groups(name, steps, np.ones(len(steps))))

    def of_groups(self, name: str, groups: list[np.ndarray], sizes: np.ndarray) -> np.ndarray:
        """`(g, s, s, s)` from rows that stand for `(g,)` particles. A group without two halves is blank."""
        made = [k for k, rows in enumerate(groups) if len(rows) >= 2]
        frames = [self._rows.searchsorted(groups[k]) for k in made]
        maps = np.zeros((len(groups), *self.mean.shape), np.float32)
        maps[made] = self._checkpoints.remember_array(
            f"maps-of-{name}",
            lambda: list(frame_maps(self.window, self._sections, self.mean, frames, self._kept_group, {})),
        )
        # `frame_maps` centres the groups by their rows, in which a common state has been thinned.
        maps[made] += self.mean - np.average(maps[made], axis=0, weights=sizes[made])
        return self.shown(maps)

    def pose_search(self, sentence: str) -> PoseSearchView:
        pictures = commonest_views(self.window.lattice, self._sections, self.mean, self._group)
        return PoseSearchView(sentence, self._sections.poses[:, 2], *(self._sign * kind for kind in pictures))


def _thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """At random, since a stride could meet one copy of each particle in an expanded table."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:most])


def _what_they_follow(result: MotionResult, rows: np.ndarray) -> tuple[list[str], dict[str, np.ndarray]]:
    """The findings' names, and how far each follows the view, the defocus and so on."""
    findings, population = result.result.findings, result.fit.population
    terms = {}
    if len(numbers := population.states["state"]) > 1:
        terms["the states"] = findings["state"][rows, None] == numbers
    for number, closed in enumerate(population.closed, 1):
        place = findings[f"position_{number}"][rows, None]
        turn = 2 * np.pi * place
        terms[f"position {number}"] = np.hstack([np.cos(turn), np.sin(turn)]) if closed else place
    if not terms:
        return [], {}
    values = np.hstack(list(terms.values())).astype(float)
    quantities = recorded_quantities(result.particles, rows) | {"contrast": result.poses.contrasts[rows]}
    found = {"the view": follows_view(values, result.poses.rotations[rows, 2], result.group)}
    starts = np.cumsum([0, *(term.shape[1] for term in terms.values())])[:-1]
    found |= follows(
        values, quantities, read_conditions(result.particles, result.settings.get("conditions")).codes[rows]
    )
    return list(terms), {name: np.maximum.reduceat(each, starts) for name, each in found.items()}


def _beside_the_map(result: MotionResult) -> Thumbnails:
    """Each particle, blurred, beside the mean map as it would be seen."""
    window = Window.whole(result.window.frame, result.window.background, THUMBNAIL_SIZE)
    lattice, rows = window.lattice, np.random.default_rng(0).permutation(result.n)
    rows = np.sort(rows[:THUMBNAIL_LIMIT])
    sections = result.at_size(window.frame.size_px)[1].read(window, rows)
    grid = lattice.transform(window.from_frame(result.mean)[..., None])
    blur = np.exp(-0.5 * (lattice.points**2).sum(axis=0) / _BLUR_CYCLES**2)

    def draw(span: slice) -> tuple[np.ndarray, np.ndarray]:
        seen, expected = sections.values[span] * blur, lattice.project(grid, sections.poses[span])
        return lattice.draw(seen), lattice.draw(expected)

    return Thumbnails(rows, *map(np.concatenate, zip(*thread_map(draw, spans(len(rows), 256)))))
