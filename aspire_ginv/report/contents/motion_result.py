"""What `embed --motion` writes beyond the usual files: its maps and poses."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...embedding.pipeline import Embedding
from ...heterogeneity.motion_space import MotionSpace
from ...heterogeneity.states.wording import UNTRUSTED, finding
from ...images.frame import input_pixels
from ...io.inputs.poses import euler_degrees
from ...io.outputs.maps import MEAN_NAME, VARIANCE_NAME, StoredPoses, write_map, write_poses
from ...io.outputs.population import write_population
from ...maps.frames import mean_map
from ...runtime.checkpoints import Checkpoints
from ...runtime.progress import progress, stage
from ...runtime.threads import serial_blas
from ...volumes.posed import Posed
from ...volumes.sections import Window
from ...volumes.symmetry import symmetrise
from ..warnings.confounds import follows, recorded_quantities
from ..warnings.views import follows_view
from .embedding import usual_rows

_MEAN_PARTICLES = 50_000  # beyond which a map of this small box gains little
_FOLLOWED_PARTICLES = 20_000  # which give a correlation to 0.01


class MotionResult:
    """A finished embedding by state, with its mean map."""

    def __init__(self, embedding: Embedding, space: MotionSpace, checkpoints: Checkpoints) -> None:
        self.embedding, self.space, placed = embedding, space, space.placed
        self._usual = usual_rows(
            np.flatnonzero(np.isfinite(space.findings["state"])), embedding.outlier_score
        )
        self._found = space.search is not None
        # Given poses stay as they are: frames made with them show the motion without bias.
        poses, shifts_px = (
            (placed.poses, placed.shifts_px) if self._found else (space.posed.poses, space.posed.shifts_px)
        )
        self.posed = Posed(space.posed.stack, poses @ space.point_group[placed.turns], shifts_px)
        self.window = Window.whole(space.frame, space.window.background)
        self.symmetric = _keeps_symmetry(embedding.coordinates, placed.coefficients, space.model.strengths)
        with stage("maps"), serial_blas():
            rows = self.some_rows(_MEAN_PARTICLES)

            def reconstruct() -> np.ndarray:
                chunks = progress(self.posed.chunks(self.window, rows), "Reconstructing")
                return mean_map(self.window, chunks, len(rows), space.point_group)

            self.mean = checkpoints.remember_array("mean", reconstruct)
            variance = (space.window.to_frame(space.model.modes[..., space.model.strengths > 0]) ** 2).sum(
                axis=-1
            )
            self.variance = symmetrise(self.window.lattice, variance, space.point_group).clip(0)

    def some_rows(self, most: int) -> np.ndarray:
        """An even sample of the particles that are no outliers."""
        return self._usual[:: -(-len(self._usual) // most)]

    def write(self, folder: Path) -> None:
        frame, known = self.space.frame, self.posed.stack.pixel_angstrom is not None
        for name, volume in ((MEAN_NAME, self.mean), (VARIANCE_NAME, self.variance)):
            write_map(folder / name, volume, frame.pixel if known else None, frame.origin)
        write_poses(folder, StoredPoses(self.posed.poses, self.posed.shifts_px, self.symmetric))
        population, weighed = self.space.population, self.space.weighed
        kept = slice(None if self.space.model.components else 0)  # a mode that is noise was not cross-fitted
        likelihoods = {"index": weighed.rows[kept], **weighed.likelihoods.take(kept)._asdict()}
        write_population(folder, population.states, population.landscape, likelihoods)

    def record(self) -> dict[str, Any]:
        """run.json's "motion"."""
        space, model, population = self.space, self.space.model, self.space.population
        record = {
            "components": model.components,
            "signal_to_noise": model.strengths[model.strengths > 0],
            "states": len(population.states["state"]),
            "positions": len(population.closed),
            "closed": population.closed,
            "finding": self._finding(),
            "resolution": space.window.field_px * space.frame.pixel / space.window.lattice.radius,
            "follows": self.follows,
        }
        if space.search is None:
            return record
        agreed = space.search
        search = {"resolution": agreed.resolution_px * space.frame.pixel, "at_limit": agreed.at_limit}
        return record | {"poses": search | {"agreeing": agreed.share, "starts": agreed.starts}}

    def _finding(self) -> str:
        space = self.space
        if space.ctf_failed:
            return UNTRUSTED
        text, junk = (
            finding(space.population, space.model.components, space.settings.states),
            np.isnan(space.findings["state"]),
        )
        return (
            f"{text} {junk.mean():.0%} of the particles look like junk, and have no state."
            if junk.mean() >= 0.01
            else text
        )

    def found_poses(self) -> tuple[np.ndarray, np.ndarray] | None:
        """`(n, 3)` degrees and `(n, 2)` origins in stored pixels, unless the poses were given."""
        if not self._found:
            return None
        stack = self.posed.stack
        origins_px = self.posed.shifts_px * self.space.frame.pixel / input_pixels(stack)[:, None]
        if stack.origins_px is not None:
            origins_px = origins_px + stack.origins_px
        return euler_degrees(self.posed.poses), origins_px

    def about_search(self) -> str | None:
        if (agreed := self.space.search) is None:
            return None
        unit = "px" if self.posed.stack.pixel_angstrom is None else "Å"
        limit = ", which is as far as the search looks" if agreed.at_limit else ""
        return (
            f"Two independent starts, on separate halves of the particles, agree to "
            f"{agreed.resolution_px * self.space.frame.pixel:.0f} {unit}{limit}, and on the poses of "
            f"{agreed.share:.0%} of the particles."
        )

    @cached_property
    def follows(self) -> dict[str, np.ndarray]:
        space, rows = self.space, self.some_rows(_FOLLOWED_PARTICLES)
        coordinates = self.embedding.coordinates[rows]
        defocus = recorded_quantities(self.posed.stack, rows).get("defocus")
        quantities = {} if defocus is None else {"defocus": defocus}
        quantities["contrast"] = space.placed.statistics[rows, 0]
        view = follows_view(coordinates, self.posed.poses[rows, 2], space.point_group)
        return {"view": view} | follows(coordinates, quantities)


def brightness(window: Window, mean: np.ndarray) -> float:
    """1 if the molecule is bright in its map, and -1 if it is dark. Surfaces are drawn round bright ones."""
    return 1.0 if (mean**3 * window.support).sum() >= 0 else -1.0


def _keeps_symmetry(coordinates: np.ndarray, coefficients: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """`(M,)` true where little of the change along a coordinate is asymmetric. `coefficients` are
    `Placed`'s."""
    slopes = np.tensordot(coordinates - coordinates.mean(axis=0), coefficients, (0, 0)).astype(float)
    symmetric, asymmetric = (slopes**2 @ strengths[: coefficients.shape[-1]].clip(0.01)).T
    return asymmetric <= 0.25 * symmetric
