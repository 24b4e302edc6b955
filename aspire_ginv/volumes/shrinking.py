"""Take the noise out of maps: by frequency, and then by place."""

from __future__ import annotations

import numpy as np
import scipy.fft

from .lattice import Lattice

NEIGHBOURHOOD = 1 / 14  # of the box: the σ of a place in a map, about a domain's radius
_LEAST_GAIN = 0.1  # above 0, so that EM can bring back a region that one step took for noise


def map_spectra(maps: np.ndarray) -> np.ndarray:
    return scipy.fft.rfftn(maps, axes=(0, 1, 2))


def to_maps(spectra: np.ndarray) -> np.ndarray:
    return scipy.fft.irfftn(spectra, (len(spectra),) * 3, axes=(0, 1, 2))


def shell_sums(lattice: Lattice, values: np.ndarray) -> np.ndarray:
    """`(size, size, size // 2 + 1, c)` values to `(shells, c)` sums."""
    shells = lattice.shells.ravel()
    return np.column_stack([np.bincount(shells, column) for column in values.reshape(len(shells), -1).T])


def wiener_gains(
    lattice: Lattice,
    power: np.ndarray,
    noise_power: np.ndarray,
    seen: np.ndarray,
    caution: float | np.ndarray = 1.0,
) -> np.ndarray:
    """Gains for spectra of this `power`, whose noise falls with how well each frequency was `seen`.

    All are `(size, size, size // 2 + 1, c or 1)`. `noise_power` is one draw of the noise's, from the
    difference of two halves. Power counts as signal beyond `caution` times that.
    """
    noise, total = shell_sums(lattice, seen * noise_power), shell_sums(lattice, seen * power)
    ratio = np.maximum(total / (noise + 1e-30) - caution, 0.02 * (caution > 1))
    ratio[lattice.radius + 1 :] = 0
    ratio *= np.bincount(lattice.shells.ravel())[:, None] / (shell_sums(lattice, seen) + 1e-30)
    trusted = seen * np.minimum(ratio, 1e20).astype(np.float32)[lattice.shells]
    return 1 - 1 / (trusted + 1)


def local_gains(
    lattice: Lattice, power: np.ndarray, noise_power: np.ndarray, support: np.ndarray
) -> np.ndarray:
    """Gains that keep `(size, size, size, c)` maps where their `power` stands above the noise's mean.

    A molecule seldom moves all over, and the noise is everywhere in the `support`.
    """
    size = lattice.size
    blur = np.exp(-0.5 * ((lattice.axis[:, None] - lattice.axis) / (NEIGHBOURHOOD * size)) ** 2)
    blur /= blur[size // 2].sum()
    local = blur @ (blur @ (blur @ power).reshape(size, size, -1)).reshape(size, -1)
    level = noise_power.sum(axis=(0, 1, 2)) / (support**2).sum()
    return np.clip(1 - level / (local.reshape(power.shape) + 1e-30), _LEAST_GAIN, 1).astype(np.float32)


def as_seen(lattice: Lattice, maps: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """`(size, size, size, c)` maps with each shell weighed as the images weigh it against their noise."""
    gains = np.sqrt(lattice.shell_means(seen[..., 0])).astype(np.float32)
    gains[0] = gains[lattice.radius + 1 :] = 0
    return to_maps(map_spectra(maps) * gains[lattice.shells][..., None])
