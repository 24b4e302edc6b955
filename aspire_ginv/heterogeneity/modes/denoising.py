"""Take the noise out of several modes at once: by frequency, by place, and by frequency again.

At one place of a molecule, few things change, however many modes there are. So the modes' values there lie
near a line, and what lies off it is noise. A weak mode then borrows its shape from the strong ones.
"""

from __future__ import annotations

import numpy as np

from ...volumes.lattice import Lattice
from ...volumes.shrinking import NEIGHBOURHOOD, map_spectra, shell_sums, to_maps, wiener_gains

_PLACES = 11  # along each axis: about one for each σ of the molecule
_LEAST_GAIN = 0.03  # never 0, so that a later step can still find a change there


def denoise_modes(
    lattice: Lattice, spectra: np.ndarray, noise: np.ndarray, normal: np.ndarray, support: np.ndarray
) -> np.ndarray:
    """`(size, size, size, m)` maps from their noisy `spectra`, of which `noise` is one draw, alike in all."""
    power, noise_power = ((np.abs(part) ** 2).mean(axis=-1, keepdims=True) for part in (spectra, noise))
    first = np.maximum(
        wiener_gains(lattice, power, noise_power, normal),
        0.01 * (lattice.shells <= lattice.radius)[..., None],
    )
    maps, noise_maps = (to_maps(part * first) * support[..., None] for part in (spectra, noise))
    gains = _local_gain_matrices(lattice, maps, noise_maps, support)
    spectra, noise = (map_spectra(_apply(gains, part)) for part in (maps, noise_maps))
    # With the noise of the quiet places gone, the first filter was too cautious, so it is done over.
    power, noise_power = (shell_sums(lattice, normal * np.abs(part) ** 2) for part in (spectra, noise))
    wanted = np.clip(1 - noise_power / (power + 1e-30), 0, 1)
    applied = shell_sums(lattice, normal * first**2) / (shell_sums(lattice, normal * first) + 1e-30)
    second = (wanted / np.maximum(applied, 0.1)).astype(np.float32)
    second[lattice.radius + 1 :] = 0
    return to_maps(spectra * second[lattice.shells]) * support[..., None]


def _local_gain_matrices(
    lattice: Lattice, maps: np.ndarray, noise: np.ndarray, support: np.ndarray
) -> np.ndarray:
    """`(places³, m, m)` Wiener gains `1 − ν/λ` along the eigenvectors of the modes' local covariance.

    ν is the largest eigenvalue that the noise alone gives at a typical place.
    """
    size, count = lattice.size, maps.shape[-1]
    places = np.linspace(0, size - 1, _PLACES)
    blur = np.exp(-0.5 * ((places[:, None] - np.arange(size)) / (NEIGHBOURHOOD * size)) ** 2).astype(
        np.float32
    )
    inside = _each_axis(blur, support[..., None] ** 2).reshape(-1, 1, 1)

    def covariances(values: np.ndarray) -> np.ndarray:
        rows = [_each_axis(blur, values * values[..., [k]]) for k in range(count)]
        return np.stack(rows, axis=-1).reshape(-1, count, count) / (inside + 0.05 * inside.max())

    filled = inside.ravel() > 0.5 * inside.max()
    level = np.linalg.eigvalsh(covariances(noise)[filled])[:, -1].mean()
    values, vectors = np.linalg.eigh(covariances(maps))
    gains = np.clip(1 - level / np.maximum(values, 1e-30), _LEAST_GAIN, 1)
    return (vectors * gains[:, None]) @ vectors.swapaxes(1, 2)


def _apply(gains: np.ndarray, maps: np.ndarray) -> np.ndarray:
    size, count = len(maps), maps.shape[-1]
    steps = np.linspace(0, _PLACES - 1, size)[:, None] - np.arange(_PLACES)
    between, coarse = (
        (1 - np.abs(steps)).clip(0).astype(np.float32),
        gains.reshape(*[_PLACES] * 3, count, count),
    )
    out = np.zeros_like(maps)
    for k in range(count):
        out += _each_axis(between, coarse[..., k, :]) * maps[..., [k]]
    return out


def _each_axis(matrix: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """A matrix applied along the three axes of `(size, size, size, c)` maps."""
    new, old = matrix.shape
    along_z = matrix @ maps.reshape(old, -1)
    along_y = matrix @ along_z.reshape(new, old, -1)
    return matrix @ along_y.reshape(new, new, old, -1)
