"""Rigid moves of a map, and how far one map differs from another that is laid over it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..io.inputs.directions import even_directions
from ..volumes.lattice import Lattice
from ..volumes.reconstruction import Backprojector, coverage
from ..volumes.rotations import rotation_matrices
from ..volumes.sections import Sections

COARSE = 0.5  # of the lattice's radius, for a search over all rotations: peaks are then some 20° wide
MIN_Z = 4  # standard errors
_OVERSAMPLING = 3  # points to an independent value: the molecule fills a third of its box, or less
_STEP = 0.002  # voxels, for a slope: far above float32's rounding, and far below any feature


class Move(NamedTuple):
    """Lays a map V on a moved copy of it, `V(turnᵀ(x - shift))`. A turn may hold a mirror."""

    turn: np.ndarray  # (3, 3)
    shift: np.ndarray  # (3,) in voxels, or in the unit of the shifts that are wanted

    def on_poses(self, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `(n, 3, 3)` poses against V, and `(n, 2)` shifts, of images posed against the copy."""
        turned = poses @ self.turn
        turned[:, 2] *= np.sign(np.linalg.det(self.turn))  # an image does not show which way it looks
        return turned.astype(np.float32), -(poses @ self.shift)[:, :2].astype(np.float32)

    def on_sections(self, lattice: Lattice, sections: Sections) -> Sections:
        poses, shifts = self.on_poses(sections.poses)
        return replace(sections, values=sections.values * lattice.ramps(shifts), poses=poses)

    def then(self, other: Move) -> Move:
        return Move(self.turn @ other.turn, self.shift + self.turn @ other.shift)

    def inverse(self) -> Move:
        return Move(self.turn.T, -self.shift @ self.turn)


STAY = Move(np.eye(3), np.zeros(3))


class HalfMaps:
    """The maps of the even and of the odd sections.

    Attributes:
        signal, total: `(radius + 1,)` the power in each shell that the halves share, and that each has.
    """

    def __init__(self, lattice: Lattice, sections: Sections) -> None:
        self.lattice, rows = lattice, np.arange(len(sections))
        self.volumes = [
            Backprojector(lattice).backproject_copies(sections, rows[k::2], sections.poses[k::2]).solve()
            for k in (0, 1)
        ]
        self._grids = [lattice.transform(volume[..., None]) for volume in self.volumes]
        seen = coverage(lattice, sections, rows, np.ones(len(rows)))
        seen = np.minimum(seen / (lattice.shell_means(seen)[lattice.shells] + 1e-30), 1) ** 2
        cells = np.rint(np.arange(1 - lattice.half, lattice.half) / 2).astype(int)
        cells = cells.clip(-(lattice.size // 2), lattice.size // 2)  # a magnification reaches further
        self._grids.append(seen[np.ix_(cells, cells, cells[lattice.half - 1 :])].astype(np.complex64))
        points, shells = _sphere_points(lattice.radius)
        (even, odd), weights = self.at(STAY.turn[None], points)
        products = np.ones(even.shape), (even * odd.conj()).real, (abs(even) ** 2 + abs(odd) ** 2) / 2
        counts, signal, total = (np.bincount(shells, (weights * each)[0]) + 1e-30 for each in products)
        self.signal, self.total = signal.clip(0) / counts, total / counts

    def at(self, turns: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both halves at `turnᵀ point`, `(2, m, p)`; and `(m, p)` how well that is seen, from 0 to 1."""
        even, odd, seen = (self.lattice.project(grid, turns, points) for grid in self._grids)
        return np.array([even, odd]), seen.real


class Overlay:
    """Compares a `copy` with a `reference` that is moved, where both were seen, out to `cycles`.

    With ⟨a, b⟩ = Σ weight · Re(a b̄), the mismatch is `1 - ⟨a, b⟩ / √(⟨a, a⟩⟨b, b⟩)`. Every product is taken
    between halves, so noise adds nothing: it is 0 for one shape, and about 1 for two. Each shell is weighed
    by signal / total², so all that stand above the noise count alike.
    """

    def __init__(self, reference: HalfMaps, copy: HalfMaps, cycles: float | None = None) -> None:
        self._reference, self.lattice = reference, copy.lattice
        self._points, shells = _sphere_points(int(cycles or self.lattice.radius))
        self._values, seen = copy.at(STAY.turn[None], self._points)
        gains = reference.signal / (reference.total * copy.total + 1e-30)
        self._weights = seen * gains[shells].astype(np.float32)

    def mismatch(self, turns: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(m,)` for `(m, 3, 3)` turns and `(m, 3)` shifts; and its standard errors."""
        a, b, weights = self._laid(turns, shifts)
        cross, own, other = (
            (weights * (x * y[::-1].conj()).real).sum(axis=(0, 2)) for x, y in ((a, b), (a, a), (b, b))
        )
        scale = np.sqrt(own.clip(0) * other.clip(0), dtype=float) + 1e-30
        return 1 - cross / scale, _error(a, b, weights, a - b) / scale

    def significance(self, move: Move) -> float:
        """By how many standard errors the move lessens the mismatch. Noise that both share cancels."""
        turns, shifts = map(np.array, zip(STAY, move))
        (before, after), errors = self.mismatch(turns, shifts)
        a, b, weights = self._laid(turns, shifts)
        paired, alone = (_error(a, b, weights, apart)[1] for apart in (b[:, :1] - b[:, 1:], a - b))
        return float((before - after) * alone / (errors[1] * paired + 1e-60))

    def at(self, move: Move) -> tuple[float, float]:
        (mismatch,), (error,) = self.mismatch(move.turn[None], move.shift[None])
        return float(mismatch), float(error)

    def correlation(self, turns: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """`(m,)` of the whole maps, noise and all. It is bounded, and so the better guide for a search."""
        a, b, weights = self._laid(turns, shifts)
        a, b = a[0] + a[1], b[0] + b[1]
        cross, own, other = (
            (weights * (x * y.conj()).real).sum(axis=1, dtype=float) for x, y in ((a, b), (a, a), (b, b))
        )
        return cross / np.sqrt(own * other + 1e-60)

    def refine(
        self, start: Move, tried: Callable[[Move], tuple[np.ndarray, np.ndarray]] | None = None
    ) -> Move:
        """The nearest move of greatest correlation; or of the turns and shifts that `tried` makes of it."""
        from scipy.optimize import minimize

        def moved(steps: np.ndarray) -> Move:
            turn = rotation_matrices(steps[None, :3] / lever(self.lattice))[0]
            return Move(turn @ start.turn, start.shift + steps[3:])

        def loss_and_slope(steps: np.ndarray) -> tuple[float, np.ndarray]:
            moves = [moved(steps + more) for more in _STEP * np.eye(7, 6, -1)]
            laid = [tried(move) if tried else (move.turn[None], move.shift[None]) for move in moves]
            losses = -self.correlation(*map(np.concatenate, zip(*laid))).reshape(7, -1).mean(axis=1)
            return losses[0], (losses[1:] - losses[0]) / _STEP

        options = {"gtol": 3e-3, "maxiter": 25, "maxls": 8}
        return moved(minimize(loss_and_slope, np.zeros(6), method="L-BFGS-B", jac=True, options=options).x)

    def _laid(self, turns: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, seen = self._reference.at(turns, self._points)
        if shifts.any():
            phases = (shifts * (-2 * np.pi / self.lattice.size)).astype(np.float32) @ self._points
            values *= np.cos(phases) + 1j * np.sin(phases)
        return self._values, values, self._weights * seen


def lever(lattice: Lattice) -> float:
    """Voxels by which a turn of one radian moves a typical part of the molecule."""
    return lattice.size / 5


def centroid(maps: HalfMaps) -> np.ndarray:
    """`(3,)` (x, y, z) voxels from the box's centre to that of the power which both halves show."""
    lattice = maps.lattice
    even, odd = (volume - np.median(volume) for volume in maps.volumes)
    power = even * odd * lattice.ball(lattice.size / 2 - 2, 2)
    moments = [power.sum(axis=others) @ lattice.axis for others in ((0, 1), (0, 2), (1, 2))]
    return np.clip(np.array(moments) / (abs(power.sum()) + 1e-30), -lattice.size / 4, lattice.size / 4)


def _error(a: np.ndarray, b: np.ndarray, weights: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """`(m,)` the standard deviation of ⟨noise, apart⟩, where each map's noise is its halves' difference."""
    noise = (abs(a[0] - a[1]) ** 2 + abs(b[0] - b[1]) ** 2) / 2
    variance = (weights**2 * noise * (abs(apart) ** 2).mean(axis=0)).sum(axis=1, dtype=float) / 2
    return np.sqrt(_OVERSAMPLING * variance)


@cache
def _sphere_points(radius: int) -> tuple[np.ndarray, np.ndarray]:
    """`(3, p)` points on half spheres of radius 2 and up, about a cycle apart; and `(p,)` their radii."""
    spheres = [shell * even_directions(5 * shell**2, half=True) for shell in range(2, radius + 1)]
    shells = np.repeat(np.arange(2, radius + 1), [len(sphere) for sphere in spheres])
    return np.ascontiguousarray(np.concatenate(spheres).T, np.float32), shells
