"""The states' maps at a model's residues: their occupancy, and where two of them differ."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ...atoms.density import atom_spectrum, centred_spectrum, centred_volume, mask_round, values_at
from ...io.inputs.atomic_model import AtomicModel
from ...maps.fsc import correlation, shell_numbers, shell_products
from ...volumes.rotations import rotation_matrices
from ..thresholds import MIN_DENSITY_CHANGE, RESIDUE_CHANGE_SDS
from .motions import ScrewMove
from .stretches import along_chains, best_stretches

BLUR_ANGSTROM = 6.0  # where the low-pass is down to 1/e: a helix then stands apart from its neighbours
_REGISTRATION_STEPS = 4  # of Gauss and Newton, from within an ångström or two
_REGISTERED_ATOMS = 5000
_BESIDE_ANGSTROM = 7.0  # from the middle of density with no atoms, to the residues that line it


class Change(NamedTuple):
    """`residues` is `(r,)` bool. They have less density in the map `lacking`, or else line what it lacks."""

    lacking: str
    having: str
    residues: np.ndarray
    modelled: bool


class StateDensities:
    """From `(2, …)` `centred_spectrum`s of half maps, by name, over a box of `field` Å round the model.

    All maps get one filter, which gives them the spectrum of the model's atoms, blurred, and leaves out
    the shells where their halves disagree. Each is then scaled to the model at the median residue.
    """

    def __init__(self, model: AtomicModel, spectra: dict[str, np.ndarray], field: float) -> None:
        self.model, self.field, size = model, field, next(iter(spectra.values())).shape[1]
        atoms = atom_spectrum(model.positions, model.weights, size, field)
        products = np.mean([shell_products(*halves) for halves in spectra.values()], axis=0)
        blur = np.exp(-((np.arange(size // 2 + 1) * BLUR_ANGSTROM / field) ** 2))
        agreement = correlation(products).clip(0)
        gains = blur * 2 * agreement / (1 + agreement)
        match = np.sqrt(shell_products(atoms, atoms)[0] / (products[0].clip(0) + 0.01 * products[1] + 1e-30))
        solvent = mask_round(model.positions[model.weights > 0][::4], size, field, 8.0, 4.0) == 0

        def filtered(spectrum: np.ndarray, own: np.ndarray) -> np.ndarray:
            volume = centred_volume(spectrum * np.r_[0, own[1:], np.zeros(size)][shell_numbers(size)])
            return volume - np.median(volume[solvent] if solvent.any() else volume)

        expected = values_at(filtered(atoms, gains), model.positions, field)
        self._expected = model.by_residue(expected)
        self._typical = float(np.median(self._expected[model.masses > 0]))
        self.maps, self._ratios = {}, {}
        some = (model.weights > 0) & (
            np.arange(len(expected)) % (1 + len(expected) // _REGISTERED_ATOMS) == 0
        )
        for name, halves in spectra.items():
            self.maps[name], places = filtered(halves.mean(axis=0), gains * match), model.positions
            self.maps[name] /= np.median(self._over_model(name, places)[model.masses > 0])
            # A part that changes pulls the poses with it, and so shifts the rest of its state's map.
            self._ratios[name] = self._over_model(name, self._registered(expected, name, places, some))
            self._ratios[name] /= np.median(self._ratios[name][model.masses > 0])

    def occupancy(self, name: str) -> np.ndarray:
        """`(r,)` the map's density over the model's own. That of neighbours counts in both."""
        return self._ratios[name].clip(0)

    def changes(self, first: str, second: str) -> list[Change]:
        """Where either map has at least half of the greatest loss against the other."""
        model, solid = self.model, self.model.masses > 0
        difference = self._ratios[first] - self._ratios[second]
        smooth = along_chains(model, difference)
        spread = 1.48 * np.median(np.abs(smooth[solid]))
        if (peak := np.abs(smooth[solid]).max()) < max(MIN_DENSITY_CHANGE, RESIDUE_CHANGE_SDS * spread):
            return self._unmodelled(first, second)
        losses = ((second, first, difference), (first, second, -difference))
        found = [
            Change(lacking, having, best_stretches(model, loss - peak / 2, peak / 3), True)
            for lacking, having, loss in losses
        ]
        return [change for change in found if change.residues.any()]

    def moved(self, first: str, second: str, move: ScrewMove) -> tuple[np.ndarray, bool]:
        """`(r,)` the residues whose density follows the move; and whether the model is as the second."""
        part = self._part(first, second, move, 1)
        if (self.occupancy(second) - self.occupancy(first))[part].sum() > 0:
            return self._part(second, first, move, -1), True
        return part, False

    def _part(self, start: str, end: str, move: ScrewMove, amount: float) -> np.ndarray:
        positions = self.model.positions
        own = values_at(self.maps[start], positions, self.field)
        places = [positions, positions + move.displacement(positions, amount)]
        atoms = (chosen := self._following(own, end, places))[self.model.residue_of]
        if chosen.all() or not chosen.any():
            return chosen
        # The two maps' frames differ by as much as the residues at a hinge move.
        return self._following(
            own, end, [self._registered(own, end, *each) for each in zip(places, (~atoms, atoms))]
        )

    def _following(self, own: np.ndarray, name: str, places: list[np.ndarray]) -> np.ndarray:
        """The residues whose `own` values a map has at the second of two places, and not at the first."""
        stayed, followed = ((values_at(self.maps[name], there, self.field) - own) ** 2 for there in places)
        gains = self.model.by_residue(stayed - followed)
        return best_stretches(self.model, gains, 2 * np.quantile(gains, 0.995).clip(0))

    def _registered(self, own: np.ndarray, name: str, places: np.ndarray, atoms: np.ndarray) -> np.ndarray:
        """All places after the rigid move that best matches a map to the `own` values of these atoms."""
        for _ in range(_REGISTRATION_STEPS):
            some, centre = places[atoms], places[atoms].mean(axis=0)
            at = partial(values_at, self.maps[name], field=self.field)
            slopes = np.transpose([at(some + step) - at(some - step) for step in 0.5 * np.eye(3)])
            misfit = own[atoms] - at(some)
            weights = 1 / np.hypot(1, misfit / (3 * np.median(np.abs(misfit)) + 1e-30))
            design = np.column_stack([np.cross(some - centre, slopes), slopes]) * weights[:, None]
            step = np.linalg.lstsq(design, misfit * weights, rcond=1e-4)[0]
            places = (places - centre) @ rotation_matrices(step[None, :3])[0].T + centre + step[3:]
        return places

    def _unmodelled(self, first: str, second: str) -> list[Change]:
        difference, solid = self.maps[first] - self.maps[second], self.model.weights > 0
        at_atoms = values_at(difference, self.model.positions[solid], self.field)
        peak = np.unravel_index(np.abs(difference).argmax(), difference.shape)
        spread = 1.48 * np.median(np.abs(at_atoms))
        if abs(difference[peak]) < max(MIN_DENSITY_CHANGE * self._typical, RESIDUE_CHANGE_SDS * spread):
            return []
        pieces = ndimage.label(difference / difference[peak] > 0.5)[0]
        places = (np.argwhere(pieces == pieces[peak])[:, ::-1] - len(pieces) // 2) * self.field / len(pieces)
        near = (KDTree(places).query(self.model.positions)[0] < _BESIDE_ANGSTROM) & solid
        residues = np.bincount(self.model.residue_of, near, len(self.model.names)) > 0
        pair = (second, first) if difference[peak] > 0 else (first, second)
        return [Change(*pair, residues, False)] if residues.any() else []

    def _over_model(self, name: str, places: np.ndarray) -> np.ndarray:
        found = self.model.by_residue(values_at(self.maps[name], places, self.field))
        return found / np.maximum(self._expected, 0.2 * self._typical)


def model_fsc(model: AtomicModel, spectrum: np.ndarray, field: float) -> np.ndarray:
    """`(size // 2 + 1,)` of the atoms and a map's `centred_spectrum`, inside a wide mask round the atoms."""
    size = len(spectrum)
    mask = mask_round(model.positions[model.weights > 0][::4], size, field, 6.0, 8.0)
    atoms = atom_spectrum(model.positions, model.weights, size, field)
    curve = correlation(shell_products(centred_spectrum(centred_volume(spectrum) * mask), atoms))
    curve[1:] *= np.sign(curve[1:].sum()) or 1  # the molecule may be dark
    return curve
