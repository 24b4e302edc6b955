"""A result of --motion, as maps, bodies, a movie and the report take it."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path

import mrcfile
import numpy as np

from ..errors import InputError
from ..images.frame import choose_frame
from ..images.masking import Background
from ..io.inputs.halves import Split, split_in_halves
from ..io.inputs.particles import Particles
from ..io.inputs.symmetry import recorded_group
from ..io.inputs.twins import noise_blocks, particle_owners
from ..io.outputs.maps import (
    COMPARISON_NAMES,
    FIT_NAME,
    LANDSCAPE_NAME,
    LIKELIHOODS_NAME,
    MEAN_NAME,
    POSES_NAME,
    STATES_NAME,
    VARIANCE_NAME,
    StoredPoses,
    read_poses,
    read_record,
    write_map,
)
from ..io.outputs.provenance import reopen_particles
from ..io.outputs.results import Result
from ..io.outputs.subset import Reposed, ResultColumns
from ..io.outputs.tables import write_table
from ..labels import usual_rows
from ..maps.asymmetry import keeps_symmetry
from ..runtime.records import as_arrays
from ..runtime.threads import serial_blas
from ..volumes.posed import Posed
from ..volumes.window import FullWindow, Window
from .differences import Table
from .fit import MotionFit
from .states.crossfit import CrossFit
from .subunits.orientations import Oriented


class MotionResult(ResultColumns):
    """Each part is read from the folder when it is first needed, unless the run that made it has set it."""

    def __init__(self, folder: Path, datadir: Path | None = None, result: Result | None = None) -> None:
        super().__init__(folder, result)
        if "motion" not in self.run:
            raise InputError(
                f"{folder} was made without --motion, so it has no poses, states or positions. Embed again "
                "with it."
            )
        self.settings, self.record, self._datadir = self.run["settings"], self.run["motion"], datadir

    @cached_property
    def fit(self) -> MotionFit:
        """Folders before format 4 have none."""
        return read_record(self.folder / FIT_NAME, MotionFit)

    @cached_property
    def particles(self) -> Particles:
        return reopen_particles(self.folder, self.run, self._datadir)

    @cached_property
    def poses(self) -> StoredPoses:
        return read_poses(self.folder, self.n)

    @cached_property
    def mean(self) -> np.ndarray:
        return mrcfile.read(self.folder / MEAN_NAME)

    @cached_property
    def owners(self) -> np.ndarray:
        return particle_owners(self.particles)

    @cached_property
    def blocks(self) -> np.ndarray:
        return noise_blocks(self.particles, self.owners)

    @cached_property
    def half_sets(self) -> Split:
        """For a map of all particles that are not junk."""
        return self.split(self.sound_rows())

    @cached_property
    def group(self) -> np.ndarray:
        return self.fit.group if self._has_fit else recorded_group(self.settings).astype(np.float32)

    @cached_property
    def window(self) -> Window:
        """That of the modes."""
        if self._has_fit:
            return self.fit.model.window
        frame = choose_frame(self.particles, self.settings["size"])
        background = Background(self.settings["diameter_px"] / 2 / frame.zoom, self.settings["tilt_share"])
        return Window.tight(
            frame,
            background,
            round(Window.tight(frame, background, 3).field_px * frame.pixel / self.record["resolution"]),
        )

    @property
    def differences(self) -> Table | None:
        """The columns of differences.csv, if there are any."""
        comparison = self.fit.population.comparison if self._has_fit else None
        return None if comparison is None else comparison.differences

    @cached_property
    def oriented(self) -> Oriented | None:
        """If the subunits have states."""
        subunits = self.fit.subunits if self.record.get("subunits") else None
        return None if subunits is None else Oriented(subunits.arrangement, self.own)

    @property
    def fitted_resolution(self) -> float:
        """Out to which the fit saw both half sets."""
        return float((self.record.get("subunits") or self.record.get("site") or self.record)["resolution"])

    @property
    def files(self) -> list[Path]:
        """Its own and its input's, which no later step may replace."""
        return [*self.particles.files, *(self.folder / name for name in self.run["files"])]

    @property
    def centre(self) -> float:
        """Where the centre of the box lies along each axis, for a program that opens one of the maps."""
        frame = self.window.frame
        return frame.origin + frame.size_px // 2 * frame.pixel

    @property
    def unit(self) -> str:
        return "px" if self.particles.pixel_angstrom is None else "Å"

    def at_size(self, size_px: int | None) -> tuple[FullWindow, Posed]:
        """To reconstruct in this box, or with None at the particles' own pixel size."""
        frame, own = choose_frame(self.particles, size_px or int(self.particles.box_px.max())), self.window
        zoom = own.frame.pixel / frame.pixel
        window = FullWindow.of(frame, own.background._replace(radius_px=own.background.radius_px * zoom))
        return window, Posed(self.particles, self.poses.rotations, self.poses.shifts_px * zoom)

    def sound_rows(self) -> np.ndarray:
        """Those that are not junk, which has no state or, before there were states, a high outlier score."""
        if "state" in self.own:
            return np.flatnonzero(np.isfinite(self.own["state"]))
        return usual_rows(np.flatnonzero(np.isfinite(self.own["phi_1"])), self.own["outlier_score"])

    def rows_by_state(self) -> list[np.ndarray]:
        if "state" not in self.own:
            raise InputError(
                f"{self.folder} is from an earlier version, and has no states or positions. Embed again with "
                "--motion, or choose particles by their coordinates."
            )
        return [np.flatnonzero(self.own["state"] == k + 1) for k in range(self.record["states"])]

    def split(self, rows: np.ndarray) -> Split:
        """The halves for a map of these rows."""
        states = np.nan_to_num(self.own.get("state", np.zeros(self.n))).astype(int)
        return split_in_halves(self.particles, self.blocks, rows, self.poses.rotations[:, 2], states)

    def is_symmetric(self, rows: np.ndarray, halves: np.ndarray) -> bool:
        """Whether these rows keep the symmetry. `halves` is `(n,)` 0 or 1."""
        if self.oriented is not None:
            return self.oriented.is_uniform(rows)
        if len(self.group) == 1 or not self.record["components"]:
            return True
        frame, background = self.window.frame, self.window.background
        window = Window.tight(
            frame, background, round(2 * background.radius_px * frame.pixel / self.record["resolution"])
        )
        with serial_blas():
            return keeps_symmetry(window, self.at_size(frame.size_px)[1], rows, halves, self.group)

    def reposed(self, rows: np.ndarray) -> Reposed | None:
        """Those of the maps, if a change breaks the symmetry. Poses that were found are those already."""
        if not self.record.get("breaks_symmetry") or self.settings["find_poses"]:
            return None
        columns, frame = {}, self.window.frame
        if self.oriented is not None:
            states = (self.oriented.patterns[rows] + 1) * np.isfinite(self.own["state"][rows, None])
            columns = {f"ginvSubunit{j}": own for j, own in enumerate(states.T, 1)}
        return Reposed(
            self.poses.rotations[rows], self.poses.shifts_px[rows] * frame.zoom, frame.input_pixel, columns
        )

    def write_fit(self, folder: Path, crossfit: CrossFit) -> None:
        """The files that --motion adds to a result."""
        fit, frame = self.fit, self.window.frame
        np.savez(folder / FIT_NAME, **as_arrays(fit))  # type: ignore[arg-type]
        for name, volume in ((MEAN_NAME, self.mean), (VARIANCE_NAME, fit.variance_map())):
            write_map(folder / name, volume, frame.pixel if self.unit == "Å" else None, frame.origin)
        np.savez(folder / POSES_NAME, **self.poses._asdict())
        # Modes are not cross-fitted if they are noise, or if the subunits gave the states.
        kept = slice(None if fit.model.components and fit.subunits is None else 0)
        likelihoods = {"index": crossfit.rows[kept], **crossfit.likelihoods.take(kept)._asdict()}
        np.savez(folder / LIKELIHOODS_NAME, **likelihoods)  # type: ignore[arg-type]
        write_table(folder / STATES_NAME, fit.population.states)
        if fit.population.landscape is not None:
            write_table(folder / LANDSCAPE_NAME, fit.population.landscape)
        for name, columns in fit.subunits.tables.items() if fit.subunits else ():
            write_table(folder / f"{name}.csv", columns)
        if (own := fit.population.comparison) is not None:
            for name, table in zip(COMPARISON_NAMES, (own.shares, own.landscapes, own.differences)):
                if table is not None:
                    write_table(folder / name, table)

    @property
    def _has_fit(self) -> bool:
        return bool(self.run["format_version"] >= 4)
