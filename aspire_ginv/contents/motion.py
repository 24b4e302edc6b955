"""The report's view of a motion: small movies, the particles beside the map, and the pose search."""

from __future__ import annotations

import numpy as np

from ..diagnosis.views import WHY_NOTHING_MOVES
from ..inputs.particles import Particles
from ..maps.frames import cut_into_frames, frame_maps
from ..poses.evidence import commonest_views
from ..report.content import THUMBNAIL_LIMIT, THUMBNAIL_SIZE, Report, Thumbnails
from ..report.motion import MapMovie, MotionView, PoseSearchView
from ..runtime.threads import serial_blas, spans, thread_map
from ..volumes.sections import Window
from .motion_result import MotionResult, brightness

_PARTICLES = 20_000
_CYCLES = 14
_FRAMES = 8
_MOVIES = 3
_BLUR_CYCLES = 9


def add_motion(report: Report, result: MotionResult, particles: Particles) -> None:
    space, rows = result.space, result.some_rows(_PARTICLES)
    window = Window.tight(space.frame, space.window.background, _CYCLES)
    mean, sections = window.from_frame(result.mean, density=True), result.posed.read(window, rows)
    sign = brightness(window, mean)
    view = MotionView(
        space.model.components,
        _verdict(space.model.strengths[space.model.strengths > 0]),
        sign * mean * window.support,
        window.from_frame(result.variance),
        None if particles.pixel_angstrom is None else window.voxel_px * space.frame.pixel,
        follows=result.follows,
    )
    with serial_blas():
        for axis in range(min(_MOVIES, space.model.components, space.dimensions)):
            phi = result.embedding.coordinates[rows, axis]
            runs = cut_into_frames(phi, _FRAMES, len(rows))
            group = space.point_group[: None if result.symmetric[axis] else 1]
            maps = frame_maps(window, mean, [([sections.take(run)], len(run)) for run in runs], group)
            values = np.array([phi[run].mean() for run in runs])
            view.movies.append(MapMovie(axis + 1, values, sign * maps * window.support))
        if sentence := result.about_search():
            averages, projections = commonest_views(window.lattice, sections, mean, space.point_group)
            view.search = PoseSearchView(sentence, sections.poses[:, 2], sign * averages, sign * projections)
        report.columns, report.thumbnails, report.motion = particles.columns(), _beside_the_map(result), view


def _verdict(strengths: np.ndarray) -> str:
    if not len(strengths):
        return WHY_NOTHING_MOVES
    ratios = ", ".join(f"{value:.1f}" for value in strengths)
    return (
        f"Signal over noise in one image, on particles that did not shape them: {ratios}. "
        "One large motion can take several modes, and is then still one coordinate."
    )


def _beside_the_map(result: MotionResult) -> Thumbnails:
    """Each particle, blurred, beside the mean map as it would be seen."""
    window = Window.whole(result.space.frame, result.window.background, THUMBNAIL_SIZE)
    lattice, rows = window.lattice, np.random.default_rng(0).permutation(len(result.posed.poses))
    rows = np.sort(rows[:THUMBNAIL_LIMIT])
    sections = result.posed.read(window, rows)
    grid = lattice.transform(window.from_frame(result.mean)[..., None])
    blur = np.exp(-0.5 * (lattice.points**2).sum(axis=0) / _BLUR_CYCLES**2)

    def draw(span: slice) -> tuple[np.ndarray, np.ndarray]:
        seen, expected = sections.values[span] * blur, lattice.project(grid, sections.poses[span])
        return lattice.draw(seen), lattice.draw(expected)

    return Thumbnails(rows, *map(np.concatenate, zip(*thread_map(draw, spans(len(rows), 256)))))
