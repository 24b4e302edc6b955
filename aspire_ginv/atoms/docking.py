"""Rigid docking: a search over all rotations and shifts in both hands, then refinement at finer resolutions.

The score is the overlap of map and model once both are whitened, and each shell is weighed by how well the
half maps agree in it. So neither's B-factor matters, and a part is not drawn to the densest place.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from ..io.inputs.atomic_model import AtomicModel
from ..io.inputs.directions import even_directions
from ..maps.fsc import GOLD_STANDARD, correlation, last_shell, shell_numbers, shell_products
from ..runtime.threads import spans, thread_map
from ..volumes.lattice import Lattice
from ..volumes.rotations import rotation_matrices
from .density import atom_spectrum, centred_spectrum, centred_volume, mask_round, resized_spectrum

_STEP_DEG = 15  # between the rotations of the search
_SEARCH_CYCLES = 6  # across the model, at which half a step moves its rim by 0.4 of a period
_FEWEST_CYCLES = 14  # across the box, since a large model may be round at a coarser resolution
_STARTS, _FINALISTS = 10, 4  # in each hand
_MOST_ATOMS = 20_000  # which place a model to a tenth of an ångström
_BATCH_VOXELS = 2**20


class Fit(NamedTuple):
    """Lays an atom at `rotation @ position + shift`, in Å from the map's centre. It may hold a mirror."""

    rotation: np.ndarray
    shift: np.ndarray
    score: float = 0.0

    @property
    def mirrored(self) -> bool:
        return bool(np.linalg.det(self.rotation) < 0)

    def on(self, positions: np.ndarray) -> np.ndarray:
        return positions @ self.rotation.T + self.shift


class Docker:
    """For one model, and two half maps over a box of `field` Å in which the molecule is bright.

    Attributes:
        cycles: across the box, out to which the halves agree.
    """

    def __init__(self, model: AtomicModel, halves: np.ndarray, field: float, most_cycles: int) -> None:
        self.field, self._size = field, halves.shape[-1]
        first, second = map(centred_spectrum, halves)
        agreement = correlation(shell_products(first, second))
        self.cycles = min(last_shell(agreement, GOLD_STANDARD), most_cycles)
        agreement, self._map = agreement.clip(0), (first + second) / 2
        self._trust = np.sqrt(2 * agreement / (1 + agreement)) * (np.arange(len(agreement)) > 1)

        heavy, residues = model.weights > 0, model.masses > 0
        self._all = model.positions[heavy], model.weights[heavy]
        self._centre = np.average(self._all[0], axis=0, weights=self._all[1])
        every = 1 + heavy.sum() // _MOST_ATOMS
        self._atoms = self._all[0][::every], self._all[1][::every]
        self._residues = model.by_residue(model.positions)[residues], model.masses[residues]
        squares = ((self._all[0] - self._centre) ** 2).sum(axis=1)
        self._gyration = max(float(np.average(squares, weights=self._all[1])) ** 0.5, 2.0)
        self._model = atom_spectrum(self._all[0] - self._centre, self._all[1], self._size, field)
        # The floor is for a model so large that no atom is left in the box.
        self._amplitudes = np.sqrt(shell_products(self._map, self._model)[1:]) + [[1e-12], [0.1]]
        self._targets: dict[int, np.ndarray] = {}

    def search(self, group: np.ndarray) -> list[Fit]:
        """The best few fits in each hand, the best first, none a copy of another under the map's group."""
        diameter = 2 * (5 / 3) ** 0.5 * self._gyration  # of an even ball
        coarse = min(self.cycles, max(round(_SEARCH_CYCLES * self.field / diameter), _FEWEST_CYCLES))
        between, found = round((coarse * self.cycles) ** 0.5), []
        for fits in self._scan(coarse, group):
            fits = self._distinct(fits, group, _STARTS, self.field / coarse / 2)
            for cycles in sorted({coarse, between}):
                fits = [self._refined(fit, cycles, *self._residues) for fit in fits]
            fits = self._distinct(fits, group, _FINALISTS, self.field / between / 2)
            found += [self._refined(fit, self.cycles, *self._atoms) for fit in fits]
        return self._distinct(found, group, len(found), self.field / self.cycles / 2)

    def refine(self, fit: Fit) -> Fit:
        """The best fit near this one."""
        return self._refined(self._refined(fit, self.cycles // 2, *self._residues), self.cycles, *self._atoms)

    def correlation(self, fit: Fit) -> float:
        """Of the whitened map and model, round the atoms. The rest of the molecule may be unmodelled."""
        places, gains = fit.on(self._all[0]), self._gains(self.cycles) ** 0.5
        model = atom_spectrum(places, self._all[1], self._size, self.field)
        a, b = (
            centred_volume(self._filtered(spectrum, gains / amplitudes))
            for spectrum, amplitudes in zip((self._map, model), self._amplitudes)
        )
        mask = mask_round(fit.on(self._residues[0]), self._size, self.field, 3.0, 3.0)
        if not mask.any():
            return 0.0
        a, b = (each - np.average(each, weights=mask) for each in (a, b))
        products = np.array([(mask * x * y).sum(dtype=float) for x, y in ((a, b), (a, a), (b, b))])
        inside = np.average((np.abs(places) < self.field / 2).all(axis=1), weights=self._all[1])
        return float(products[0] * np.sqrt(inside / (products[1] * products[2] + 1e-300)))

    def distance(self, first: Fit, second: Fit) -> float:
        """The RMS distance in Å between two placings of the model."""
        some = self._residues[0][:: 1 + len(self._residues[0]) // 50]
        return float(np.sqrt(((first.on(some) - second.on(some)) ** 2).sum(axis=1).mean()))

    def _gains(self, cycles: int) -> np.ndarray:
        return self._trust * (1 - (np.arange(len(self._trust)) / (cycles + 1)) ** 2).clip(0)

    def _filtered(self, spectrum: np.ndarray, gains: np.ndarray) -> np.ndarray:
        return spectrum * np.r_[gains, np.zeros(self._size)].astype(np.float32)[shell_numbers(self._size)]

    def _matched(self, cycles: int, size: int) -> np.ndarray:
        """The spectrum of the map whose sum over the atoms is the score."""
        gains = self._gains(cycles) / self._amplitudes.prod(axis=0)
        return resized_spectrum(self._filtered(self._map, gains), size)

    def _scan(self, cycles: int, group: np.ndarray) -> list[list[Fit]]:
        """In each hand, the best shift at each rotation, by FFT. Inversion conjugates a spectrum."""
        size = scipy.fft.next_fast_len(2 * cycles + 2, True)
        lattice, rotations = Lattice(size, cycles), _even_rotations(group)
        grid = lattice.transform(centred_volume(resized_spectrum(self._model, size))[..., None])
        points = np.stack(np.broadcast_arrays(*lattice.frequencies))
        inside = np.linalg.norm(points, axis=0) <= cycles
        target, points = self._matched(cycles, size)[inside], points[:, inside]

        def scan(span: slice) -> np.ndarray:
            turned = lattice.project(grid, rotations[span], points)
            spectra, peaks = np.zeros((len(turned), *inside.shape), np.complex64), []
            for model in (turned.conj(), turned):
                spectra[:, inside] = target * model
                scores = scipy.fft.irfftn(spectra, (size,) * 3, (1, 2, 3)).reshape(len(turned), -1)
                peaks.append([scores.max(axis=1), scores.argmax(axis=1)])
            return np.array(peaks, float)

        batches, hands = spans(len(rotations), max(1, _BATCH_VOXELS // size**3)), []
        for sign, (scores, cells) in zip((1, -1), np.concatenate(list(thread_map(scan, batches)), axis=2)):
            best = np.argsort(-scores, kind="stable")[: 20 * _STARTS]
            steps = np.transpose(np.unravel_index(cells[best].astype(int), (size,) * 3)[::-1])
            places = np.fft.fftfreq(size)[steps] * self.field
            fits = zip(sign * rotations[best], places, scores[best])
            hands.append([Fit(turn, place - turn @ self._centre, score) for turn, place, score in fits])
        return hands

    def _distinct(self, fits: list[Fit], group: np.ndarray, count: int, apart: float) -> list[Fit]:
        some = self._residues[0][:: 1 + len(self._residues[0]) // 20]
        kept: list[Fit] = []
        taken = np.zeros((0, *some.shape))
        for fit in sorted(fits, key=lambda fit: -fit.score):
            if (
                len(kept) < count
                and (((taken - fit.on(some)) ** 2).sum(axis=2).mean(axis=1) > apart**2).all()
            ):
                kept.append(fit)
                taken = np.concatenate([taken, fit.on(some) @ group])
        return kept

    def _refined(self, fit: Fit, cycles: int, positions: np.ndarray, weights: np.ndarray) -> Fit:
        if cycles not in self._targets:
            size = scipy.fft.next_fast_len(4 * cycles + 4, True)
            volume = centred_volume(self._matched(cycles, size))
            self._targets[cycles] = np.pad(volume / (volume.std() + 1e-30), 1)
        volume, period = self._targets[cycles], self.field / cycles
        arms, middle = (positions - self._centre) @ fit.rotation.T, fit.on(self._centre)
        voxel, unit, shares = self.field / (len(volume) - 2), period / 4, weights / weights.sum()
        nudges = np.vstack([np.zeros(3), 1e-5 * np.eye(3)])

        def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
            turns = rotation_matrices((steps[:3] + nudges) * unit / self._gyration)
            values, slopes = _with_slopes(volume, (arms @ turns[0].T + middle + steps[3:] * unit) / voxel)
            forces = slopes * (shares / voxel)
            torques = ((turns[1:] - turns[0]) * (forces @ arms)).sum(axis=(1, 2)) / 1e-5
            return -float(shares @ values), -np.r_[torques, forces.sum(axis=1) * unit]

        options = {"maxiter": 25, "maxls": 6, "ftol": 1e-5}
        best = minimize(loss, np.zeros(6), jac=True, method="L-BFGS-B", options=options)
        rotation = rotation_matrices(best.x[None, :3] * unit / self._gyration)[0] @ fit.rotation
        return Fit(rotation, middle + best.x[3:] * unit - rotation @ self._centre, -float(best.fun))


def _even_rotations(group: np.ndarray) -> np.ndarray:
    """`(m, 3, 3)` about a step apart, over one asymmetric unit and a step beyond."""
    x, y, z = even_directions(round(4 * np.pi / np.radians(_STEP_DEG) ** 2), half=False).T
    spins = np.radians(np.arange(0, 360, _STEP_DEG))[:, None]
    angles = np.stack(np.broadcast_arrays(np.arctan2(y, x), np.arccos(z), spins), axis=-1).reshape(-1, 3)
    rotations = Rotation.from_euler("ZYZ", angles).as_matrix()
    sizes = np.degrees(np.arccos(((rotations.reshape(-1, 9) @ group.reshape(-1, 9).T - 1) / 2).clip(-1, 1)))
    return rotations[sizes[:, 0] <= sizes.min(axis=1) + _STEP_DEG]


def _with_slopes(volume: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(n,)` trilinear values at `(n, 3)` voxels from the centre, and their `(3, n)` gradient."""
    size = len(volume)
    cells = (places.T + size // 2).clip(0, size - 1.001)
    corners = cells.astype(int)
    (x, y, z), strides = cells - corners, np.array([1, size, size**2])
    cube = volume.ravel()[(np.indices((2, 2, 2)).T @ strides)[..., None] + strides @ corners]

    def mixed(pair: np.ndarray, share: np.ndarray) -> np.ndarray:
        return pair[0] + (pair[1] - pair[0]) * share

    square = mixed(cube, z)
    line = mixed(square, y)
    slopes = line[1] - line[0], mixed(square[1] - square[0], x), mixed(mixed(cube[1] - cube[0], y), x)
    return mixed(line, x), np.array(slopes)
