"""What `embed --motion` writes beyond the usual files: maps, poses, and the report's view of the motion."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..embedding.confounds import follows, recorded_quantities
from ..embedding.motion_space import MotionSpace
from ..embedding.pipeline import Embedding
from ..embedding.views import follows_view
from ..images.frame import input_pixels
from ..inputs.particles import Particles
from ..inputs.poses import euler_degrees
from ..outputs.maps import MEAN_NAME, VARIANCE_NAME, StoredPoses, write_map, write_poses
from ..report.content import THUMBNAIL_LIMIT, THUMBNAIL_SIZE, Report, Thumbnails
from ..report.motion import MapMovie, MotionView, PoseSearchView
from ..runtime.progress import progress, stage
from ..runtime.threads import serial_blas, spans, thread_map
from ..volumes.maps import Posed, cut_into_frames, frame_maps, mean_map
from ..volumes.search.evidence import commonest_views
from ..volumes.sections import Sections, Window
from ..volumes.symmetry import symmetrise
from .report_content import usual_rows

_MEAN_PARTICLES = 50_000
_REPORT_PARTICLES = 20_000
_REPORT_CYCLES = 14
_REPORT_FRAMES = 8
_LEADING = 3
_BLUR_CYCLES = 9


class MotionResult:
    """A finished embedding by state, with its mean map."""

    def __init__(self, embedding: Embedding, space: MotionSpace) -> None:
        self._embedding, self._space, states = embedding, space, space.states
        self._usual = usual_rows(np.arange(len(states.poses)), embedding.outlier_score)
        self._found = space.search is not None
        # Given poses stay as they are: frames made with them show the motion without bias.
        poses, shifts_px = (
            (states.poses, states.shifts_px) if self._found else (space.posed.poses, space.posed.shifts_px)
        )
        self._posed = Posed(space.posed.stack, poses @ space.point_group[states.turns], shifts_px)
        self._window = Window.whole(space.frame, space.window.background)
        self._symmetric = _keeps_symmetry(embedding.coordinates, states.amounts, space.model.strengths)
        with stage("maps"), serial_blas():
            rows = _thinned(self._usual, _MEAN_PARTICLES)
            chunks = progress(self._posed.chunks(self._window, rows), "Reconstructing")
            self._mean = mean_map(self._window, chunks, len(rows), space.point_group)
            variance = (space.window.to_frame(space.model.modes) ** 2).sum(axis=-1)
            self._variance = symmetrise(self._window.lattice, variance, space.point_group).clip(0)

    def write(self, folder: Path) -> None:
        frame, known = self._space.frame, self._posed.stack.pixel_angstrom is not None
        for name, volume in ((MEAN_NAME, self._mean), (VARIANCE_NAME, self._variance)):
            write_map(folder / name, volume, frame.pixel if known else None)
        write_poses(folder, StoredPoses(self._posed.poses, self._posed.shifts_px, self._symmetric))

    def record(self) -> dict[str, Any]:
        """run.json's "motion"."""
        space, model = self._space, self._space.model
        record = {
            "components": model.components,
            "signal_to_noise": model.strengths[: model.components],
            "resolution": space.window.field_px * space.frame.pixel / space.window.lattice.radius,
            "follows": self._follows,
        }
        if space.search is None:
            return record
        agreed = space.search
        search = {"resolution": agreed.resolution_px * space.frame.pixel, "at_limit": agreed.at_limit}
        return record | {"poses": search | {"agreeing": agreed.share, "starts": agreed.starts}}

    def found_poses(self) -> tuple[np.ndarray, np.ndarray] | None:
        """For particles.star, where none were given: `(n, 3)` degrees, and `(n, 2)` origins in stored
        pixels."""
        if not self._found:
            return None
        stack = self._posed.stack
        origins_px = self._posed.shifts_px * self._space.frame.pixel / input_pixels(stack)[:, None]
        return euler_degrees(self._posed.poses), origins_px + (
            0 if stack.origins_px is None else stack.origins_px
        )

    def add_to(self, report: Report, particles: Particles) -> None:
        space = self._space
        window = Window.tight(space.frame, space.window.background, _REPORT_CYCLES)
        rows = _thinned(self._usual, _REPORT_PARTICLES)
        with serial_blas():
            mean, sections = window.from_frame(self._mean, density=True), self._posed.read(window, rows)
            sign, movies = brightness(window, mean), []
            for axis in range(min(_LEADING, space.model.components, space.dimensions)):
                phi = self._embedding.coordinates[rows, axis]
                runs = cut_into_frames(phi, _REPORT_FRAMES, len(rows))
                group = space.point_group[: None if self._symmetric[axis] else 1]
                maps = frame_maps(window, mean, [([sections.take(run)], len(run)) for run in runs], group)
                movies.append(
                    MapMovie(
                        axis + 1, np.array([phi[run].mean() for run in runs]), sign * maps * window.support
                    )
                )
            search = self._search_view(window, sections, mean, sign)
            report.thumbnails = self._thumbnails()
        voxel = None if particles.pixel_angstrom is None else window.voxel_px * space.frame.pixel
        variance = window.from_frame(self._variance)
        report.columns = particles.columns()
        report.motion = MotionView(
            space.model.components,
            self._verdict(),
            sign * mean * window.support,
            variance,
            voxel,
            movies,
            self._follows,
            search,
        )

    def about_search(self) -> str | None:
        if (agreed := self._space.search) is None:
            return None
        unit = "px" if self._posed.stack.pixel_angstrom is None else "Å"
        limit = ", which is as far as the search looks" if agreed.at_limit else ""
        return (
            f"Two independent starts, on separate halves of the particles, agree to "
            f"{agreed.resolution_px * self._space.frame.pixel:.0f} {unit}{limit}, and on the poses of "
            f"{agreed.share:.0%} of the particles."
        )

    def _search_view(
        self, window: Window, sections: Sections, mean: np.ndarray, sign: float
    ) -> PoseSearchView | None:
        if (sentence := self.about_search()) is None:
            return None
        averages, projections = commonest_views(window.lattice, sections, mean, self._space.point_group)
        return PoseSearchView(sentence, sections.poses[:, 2], sign * averages, sign * projections)

    def _verdict(self) -> str:
        model = self._space.model
        if not model.components:
            return (
                "No mode of variation held on particles that did not shape it, so the coordinates are noise. "
                "A smaller motion may show with more particles, or with --mask round the part."
            )
        ratios = ", ".join(f"{value:.1f}" for value in model.strengths[: model.components])
        return (
            f"Signal over noise in one image, on particles that did not shape them: {ratios}. "
            "One large motion can take several modes, and is then still one coordinate."
        )

    @cached_property
    def _follows(self) -> dict[str, np.ndarray]:
        space, rows = self._space, _thinned(self._usual, _REPORT_PARTICLES)
        coordinates, defocus = (
            self._embedding.coordinates[rows],
            recorded_quantities(self._posed.stack, rows).get("defocus"),
        )
        quantities = ({} if defocus is None else {"defocus": defocus}) | {
            "contrast": space.states.traits[rows, 0]
        }
        return {"view": follows_view(coordinates, self._posed.poses[rows, 2], space.point_group)} | follows(
            coordinates, quantities
        )

    def _thumbnails(self) -> Thumbnails:
        """Each particle, blurred, beside the mean map as it would be seen."""
        window = Window.whole(self._space.frame, self._window.background, THUMBNAIL_SIZE)
        lattice, n = window.lattice, len(self._posed.poses)
        rows = np.sort(np.random.default_rng(0).permutation(n)[:THUMBNAIL_LIMIT])
        sections, grid = (
            self._posed.read(window, rows),
            lattice.transform(window.from_frame(self._mean)[..., None]),
        )
        blur = np.exp(-0.5 * (lattice.points**2).sum(axis=0) / _BLUR_CYCLES**2)

        def draw(span: slice) -> tuple[np.ndarray, np.ndarray]:
            return lattice.draw(sections.values[span] * blur), lattice.draw(
                lattice.project(grid, sections.poses[span])
            )

        return Thumbnails(rows, *map(np.concatenate, zip(*thread_map(draw, spans(len(rows), 256)))))


def brightness(window: Window, mean: np.ndarray) -> float:
    """1 if the molecule is bright in its map, and -1 if it is dark. Surfaces are drawn round bright ones."""
    return 1.0 if (mean**3 * window.support).sum() >= 0 else -1.0


def _keeps_symmetry(coordinates: np.ndarray, amounts: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """`(M,)` true where little of the change along a coordinate is asymmetric. `amounts` are `States`'."""
    slopes = np.tensordot(coordinates - coordinates.mean(axis=0), amounts, (0, 0)).astype(float)
    symmetric, asymmetric = (slopes**2 @ strengths[: amounts.shape[-1]].clip(0.01)).T
    return asymmetric <= 0.25 * symmetric


def _thinned(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[:: -(-len(rows) // most)]
