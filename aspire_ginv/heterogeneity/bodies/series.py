"""Small maps of the particles in successive stretches of a position, or in each state."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft

from ...runtime.threads import thread_map
from ...volumes.lattice import Lattice
from ...volumes.reconstruction import Backprojector
from ...volumes.sections import Sections
from ...volumes.shrinking import map_spectra, shell_sums, to_maps
from ...volumes.symmetry import symmetrise
from ...volumes.window import Window
from .latents import CLOSED, OPEN, STATES, Latent

# Neighbouring maps must overlap to be registered, and each more is noisier. A circle is the longer way.
_STRETCHES = {OPEN: 7, CLOSED: 12}
_MOST_STATES = 8  # the largest: each costs a map, and smaller ones are too noisy to register
_FEWEST_PARTICLES = 60  # in a map: half as many no longer fill its lowest shells
_BLUR = 1 / 24  # of the box: the σ at which a move is first sought
_SYMMETRIC = 0.75  # of a change's power: one copy that moves alone leaves at most a half after averaging


class Series(NamedTuple):
    """`k` maps along a latent."""

    latent: Latent
    symmetric: bool  # whether the change keeps the molecule's symmetry
    centres: np.ndarray  # (k,) the latent's mean in each
    shares: np.ndarray  # (k,) of the particles
    plain: np.ndarray  # (k, size, size, size) densities, a little blurred
    sharp: np.ndarray  # (k, 2 size, 2 size, 2 size) filtered for their differences, and finely sampled
    blurred: np.ndarray  # (k, size, size, size)
    sharpening: np.ndarray  # the gains that take a `plain` map's `rfftn` to a `sharp` one's
    noise: float  # the variance over the `sharp` maps that noise gives to a voxel


def small_halves(lattice: Lattice, copies: Iterable[Sections], halves: np.ndarray) -> np.ndarray:
    """`(size, size, size, 2)` unfiltered, from the rows of all `copies` whose `(n,)` halves are 0, and 1."""
    sums = Backprojector(lattice), Backprojector(lattice)

    def backproject(sections: Sections, half: int) -> None:
        rows = np.flatnonzero(halves == half)
        sums[half].backproject_copies(sections, rows, sections.poses[rows])

    for sections in copies:
        list(thread_map(partial(backproject, sections), (0, 1)))
    return np.stack(list(thread_map(Backprojector.solve, sums)), axis=-1)


def signal_shares(lattice: Lattice, halves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By shell, the signal's share in the means of `(size, size, size, k, 2)` halves, and the noise."""
    power, noise = (
        shell_sums(lattice, (np.abs(map_spectra(halves[..., 0] + sign * halves[..., 1])) ** 2).sum(axis=-1))
        for sign in (1, -1)
    )
    shares = (1 - noise[:, 0] / (power[:, 0] + 1e-30)).clip(0)
    shares[0], shares[lattice.radius + 1 :] = shares[1], 0
    return shares.astype(np.float32), noise[:, 0]


def reconstruct_series(
    window: Window, residuals: Sections, mean: np.ndarray, latent: Latent, group: np.ndarray
) -> Series | None:
    """From sections that have lost their view of the `mean`. None if too few particles differ."""
    lattice, support, runs = window.lattice, window.support[..., None], _runs(latent)
    if len(runs) < 2:
        return None
    shares = np.array([len(run) for run in runs]) / sum(map(len, runs))
    halves = np.stack(
        [small_halves(lattice, [residuals.take(run)], np.arange(len(run)) % 2) for run in runs], 3
    )
    halves *= support[..., None]
    changes, symmetric = _changes(halves, shares), True
    if len(group) > 1:
        even = np.empty_like(halves)
        for k, half in np.ndindex(halves.shape[3:]):
            even[..., k, half] = symmetrise(lattice, halves[..., k, half], group)
        kept = _changes(even, shares)
        if symmetric := bool(kept.prod(axis=-1).sum() > _SYMMETRIC * changes.prod(axis=-1).sum()):
            halves, changes = even, kept
    signal, noise = signal_shares(lattice, changes)
    spectra = map_spectra(halves.mean(axis=-1) + mean[..., None] * support)
    # Each shell counts by how significantly the maps differ in it.
    gains = np.sqrt(signal * np.bincount(lattice.shells.ravel()) / (noise + 1e-30))
    gains[0] = 0
    gains = (gains / (gains.max() + 1e-30)).astype(np.float32)[lattice.shells, None]
    blur = np.exp(-2 * (np.pi * _BLUR * lattice.shells[..., None]) ** 2, dtype=np.float32)
    scatter = to_maps(map_spectra(changes[..., 0] - changes[..., 1]) * gains / 2)
    return Series(
        latent,
        symmetric,
        np.array([latent.values[run].mean() for run in runs]),
        shares,
        np.moveaxis(to_maps(spectra * blur**0.25), -1, 0),
        np.array([twice_as_fine(volume) for volume in np.moveaxis(to_maps(spectra * gains), -1, 0)]),
        np.ascontiguousarray(np.moveaxis(to_maps(spectra * gains * blur), -1, 0)),
        (gains / (blur**0.25).clip(0.01))[..., 0],
        float((scatter[lattice.distances < 0.3 * lattice.size] ** 2).sum(axis=-1).mean()),
    )


def _changes(halves: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """`√share × (map − mean)`, so that a sum of squares over the maps is their variance."""
    weights = np.sqrt(shares, dtype=np.float32)[:, None]
    return (halves - (halves * weights**2).sum(axis=3, keepdims=True)) * weights


def _runs(latent: Latent) -> list[np.ndarray]:
    """The rows of each map."""
    if latent.kind == STATES:
        runs = [np.flatnonzero(latent.values == state) for state in np.unique(latent.values)[:_MOST_STATES]]
        return [run for run in runs if len(run) >= _FEWEST_PARTICLES]
    count = min(_STRETCHES[latent.kind], len(latent.values) // _FEWEST_PARTICLES)
    return np.array_split(np.argsort(latent.values, kind="stable"), max(count, 1))


def twice_as_fine(volume: np.ndarray) -> np.ndarray:
    """By padding its spectrum. Trilinear interpolation would smooth a moved map, and so favour any move."""
    size, places = 2 * len(volume), np.arange(1 - len(volume) // 2, len(volume) // 2)
    cells = np.ix_(places, places, places[places >= 0])
    padded = np.zeros((size, size, size // 2 + 1), np.complex64)
    padded[cells] = 8 * scipy.fft.rfftn(volume)[cells]
    return scipy.fft.irfftn(padded, (size,) * 3)
