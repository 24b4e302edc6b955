"""Molecules for the generator in ../shared, among them some whose parts are not neatly cut."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.signal import resample
from scipy.spatial.transform import Rotation
from scipy.special import expit

from .motion import generator

UNTIDY = {
    "ragged": "the swing, with a border that wanders by 15 Å",
    "soft": "the swing, with a turn that grows over a hinge 30 Å thick",
    "bend": "half of the molecule curls, by up to 30° at its tip",
    "wring": "the whole molecule twists, by up to 15° at either end",
}


def molecule_of(case: str, cut: int) -> Any:
    if case in UNTIDY:
        return untidy_molecule(case, cut)
    molecule = generator("make_moving_stack").Molecule(cut, case.endswith("-fine"))
    if case.endswith("-small"):  # 32 voxels of 10 Å
        for axis in range(3):
            molecule.map = resample(molecule.map, 32, axis=axis)
        molecule.pixel, molecule.grid = 2 * molecule.pixel, molecule.grid[::2, ::2, ::2] // 2
        molecule.dense = molecule.map > 0.25 * molecule.map.max()
    return molecule


def untidy_molecule(case: str, cut: int) -> Any:
    class Untidy(generator("make_moving_stack").Molecule):  # type: ignore[misc]
        def cap(self, direction: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
            mask, pivot = super().cap(direction, share)
            if case == "ragged":
                bumps = gaussian_filter(np.random.default_rng(cut).standard_normal(self.map.shape), 4)
                mask = expit(2 * ((self.grid - pivot) @ direction + 3 * bumps / bumps.std()))
            return mask, pivot

        def draw_states(self, motion: str, n: int, rng: np.random.Generator) -> np.ndarray:
            return np.c_[rng.choice(np.linspace(-1, 1, 15), n), np.zeros(n)]

        def volume(self, motion: str, a: float, b: float = 0.0) -> np.ndarray:
            if case == "ragged":
                return super().volume("swing", a)
            x, y, _ = self.axes
            pivot = self.cap(-x, 1 / 6 if case == "soft" else 1 / 2)[1]
            height = (self.grid - pivot) @ -x
            tip = np.quantile(height[self.dense], 0.99)
            axis, degrees = {
                "soft": (y, 25 * (height / 6 + 0.5).clip(0, 1)),
                "bend": (y, 30 * (height / tip).clip(0, 1.3)),
                "wring": (x, 15 * height / tip),
            }[case]
            turns = Rotation.from_rotvec(np.radians(a * degrees).reshape(-1, 1) * axis)
            places = turns.apply((self.grid - pivot).reshape(-1, 3)) + pivot + len(self.map) // 2
            return map_coordinates(self.map, places.T).reshape(self.map.shape).astype("f4")

    return Untidy(cut)
