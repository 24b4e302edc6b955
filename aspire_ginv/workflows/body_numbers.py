"""Fitted bodies in degrees and ångströms: their table, each particle's moves, and the landscape."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..heterogeneity.bodies.fitting import BodyFit
from ..heterogeneity.bodies.latents import CLOSED, OPEN, Latent, proportion
from ..heterogeneity.bodies.screws import Screw, centre_of_mass
from ..heterogeneity.intervals import NORMAL_QUANTILE
from ..io.outputs.body_table import MadeBody

_FOLLOWS = 0.7  # correlation. A position that follows a move less closely is no scale for it.
_RIGID = 0.75  # `explained`. Rigid parts fall short of 1 by their borders, and by the positions' errors.
_STRAINED = 0.3  # of `part_strain`
_COMPOSITIONAL = 0.1  # of the change
_LEAST_SLOPE = 0.5  # degrees or Å to an SD of a position: a smaller move would not show in a map
_SCALE_ERROR = 0.03  # relative SD of a fitted move's size, as docs/bodies.md has it

Columns = dict[str, np.ndarray]


class BodyNumbers:
    """`voxel` is the width of the fit's voxels, and `centre` the place of the maps' centre, both in Å."""

    def __init__(self, fit: BodyFit, voxel: float, centre: float) -> None:
        self.fit, self.voxel, self.centre = fit, voxel, centre
        self.screws = [
            Screw.of(joint.twist, centre_of_mass(fit.shapes.masses[joint.body]), voxel)
            for joint in fit.skeleton.joints
        ]

    def joints_of(self, body: int) -> list[int]:
        return [j for j, joint in enumerate(self.fit.skeleton.joints) if joint.body == body]

    def row(self, body: int, joint: int | None, **of_map: Any) -> MadeBody:
        fit, copies = self.fit, [len(own) for own in self.fit.skeleton.copies]
        masses = fit.shapes.masses.sum(axis=(1, 2, 3), dtype=float) * copies
        explained = fit.rigidity.explained[body]
        turn = shift = travel = 0.0
        line: list[Any] = [None] * 6
        if joint is not None:
            screw, spread = self.screws[joint], float(fit.spreads[joint])
            turn, shift, travel = screw.turn_deg * spread, abs(screw.shift) * spread, self.voxel * spread
            line = [*screw.axis.round(4).tolist(), *(screw.point + self.centre).round(2).tolist()]
        return MadeBody(
            body=body + 1,
            mass_share=round(float(masses[body] / masses.sum()), 3),
            turn_sd_deg=round(turn, 2),
            shift_sd_angstrom=round(shift, 2),
            **dict(zip((f"{name}_{x}" for name in ("axis", "point") for x in "xyz"), line)),
            explained=None if np.isnan(explained) else round(float(explained), 2),
            travel_sd_angstrom=round(travel, 2),
            copies=copies[body],
            **of_map,
        )

    def particle_columns(self, rows: np.ndarray, n: int) -> Columns:
        """For all `n` particles, of which these `rows` were fitted."""
        skeleton, columns = self.fit.skeleton, {"index": np.arange(n)}
        for body in range(1, len(skeleton.copies)):
            amplitudes = np.full(n, np.nan)
            if not self.joints_of(body):
                amplitudes[rows] = 0
                columns |= {f"turn_{body + 1}_deg": amplitudes, f"shift_{body + 1}_angstrom": amplitudes}
            for slot in (slot for j in self.joints_of(body) for slot in skeleton.columns(j)):
                amplitudes[rows] = self.fit.amplitudes[:, slot]
                columns |= self._columns(slot, amplitudes)
        return columns

    def landscape_columns(self, landscape: Columns, latents: list[Latent]) -> Columns:
        """The moves at each cell of the embedding's landscape, for those that its positions follow."""
        columns: Columns = {}
        mapped = [latent for latent in latents if latent.name in landscape]
        for j, joint in enumerate(self.fit.skeleton.joints):
            slot = self.fit.skeleton.columns(j)[0]
            amplitudes = self.fit.amplitudes[:, slot]
            if joint.closed:
                cells = _round_the_circle(amplitudes / joint.reach, mapped, landscape)
                cells = None if cells is None else cells * joint.reach
            else:
                cells = _along_the_line(amplitudes, mapped, landscape)
                cells = None if cells is None else cells * self.fit.spreads[j]
            if cells is not None:
                columns |= self._columns(slot, cells)
        return columns

    def warnings(self, differs: bool) -> list[str]:
        """`differs`: the embedding found that the particles differ."""
        moves, explained, strain, (compositional,) = self.fit.rigidity
        found = []
        if compositional > _COMPOSITIONAL:
            found.append(
                f"Compositional heterogeneity is {compositional:.0%} of the change. No body "
                "was made of it. See the states' maps."
            )
        for body in range(1, len(moves)):
            if not moves[body]:
                found.append(f"No rigid move of body {body + 1} was found, so it is given as still.")
            elif explained[body] < _RIGID or strain[body] > _STRAINED:
                found.append(
                    f"Body {body + 1} is not rigid, or its border is unclear: one move accounts for "
                    f"{explained[body]:.0%} of the change there, and its two halves' moves differ by "
                    f"{strain[body]:.0%}. It may bend. Its angles are only a mean: see the frames of movie."
                )
        if differs and not found and explained[0] < _RIGID - _COMPOSITIONAL:
            found.append(
                f"Rigid moves account for {explained[0]:.0%} of the change in this molecule. It may bend, or "
                "its moving parts may be too small or too faint to place. See the frames of movie."
            )
        return found

    def _columns(self, slot: int, amplitudes: np.ndarray) -> Columns:
        j, copy = self.fit.skeleton.slots[slot]
        body, screw = self.fit.skeleton.joints[j].body, self.screws[j]
        name = f"{body + 1}{'_second' * (j != self.joints_of(body)[0])}{f'_copy_{copy + 1}' * (copy > 0)}"
        # Adding 0 turns -0.0 into 0.0.
        return {
            f"turn_{name}_deg": amplitudes * screw.turn_deg + 0,
            f"shift_{name}_angstrom": amplitudes * screw.shift + 0,
        }


def differences_in_moves(differences: Columns, landscape: Columns, moves: Columns) -> Columns:
    """The differences along a position, in those `moves` at the landscape's cells that follow it."""
    rows = []
    for k, position in enumerate(differences["quantity"].tolist()):
        for name, cells in moves.items() if position in landscape else ():
            slope = proportion(landscape[position], cells, landscape["share"])
            if slope is not None and abs(slope) >= _LEAST_SLOPE:
                value = slope * differences["difference"][k]
                reach = slope * (differences["difference_high"][k] - differences["difference"][k])
                reach = np.hypot(reach, NORMAL_QUANTILE * _SCALE_ERROR * value)
                rows.append(
                    (differences["condition"][k], name, value, value - reach, value + reach, position)
                )
    names = "condition", "quantity", "difference", "difference_low", "difference_high", "along"
    return dict(zip(names, map(np.array, zip(*rows))))


def _along_the_line(amplitudes: np.ndarray, latents: list[Latent], landscape: Columns) -> np.ndarray | None:
    """The sum of open positions that best follows the amplitudes, at mean 0 and SD 1 in the landscape."""
    latents = [latent for latent in latents if latent.kind == OPEN]
    if not latents:
        return None
    positions = np.column_stack([latent.values - latent.values.mean() for latent in latents])
    slopes = np.linalg.lstsq(positions, amplitudes - amplitudes.mean(), rcond=None)[0]
    if (positions @ slopes).std() <= _FOLLOWS * amplitudes.std():
        return None
    cells = np.column_stack([landscape[latent.name] for latent in latents]) @ slopes
    cells -= np.average(cells, weights=landscape["share"])
    return cells / np.sqrt(np.average(cells**2, weights=landscape["share"]))


def _round_the_circle(amplitudes: np.ndarray, latents: list[Latent], landscape: Columns) -> np.ndarray | None:
    """`±2 × position + offset`, wrapped like the amplitudes to lie between -1 and 1."""
    for latent in (latent for latent in latents if latent.kind == CLOSED):
        for sign in (2, -2):
            offset = np.exp(1j * np.pi * (amplitudes - sign * latent.values)).mean()
            if abs(offset) > _FOLLOWS:
                return np.angle(offset * np.exp(1j * np.pi * sign * landscape[latent.name])) / np.pi
    return None
