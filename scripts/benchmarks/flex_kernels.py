"""The hot loops of `flex` at a spike's sizes, beside the most that one core's vector units can do."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from aspire_ginv.compiled.simd import LANES, fma, load, scratch, store
from aspire_ginv.compiled.splatting import Room, gather_particles, splat_particles
from aspire_ginv.heterogeneity.flex.basis import Nodes
from aspire_ginv.heterogeneity.flex.blocks import MovingBlocks
from aspire_ginv.heterogeneity.flex.projection import Band
from aspire_ginv.runtime.jit import compiled
from aspire_ginv.volumes.lattice import Lattice
from aspire_ginv.volumes.rotations import random_rotations

_PARTICLES, _CYCLES = 16, 26
# Floating-point operations for each voxel and lane, counted in the source. An FFT has 5 n log₂ n.
_SPLAT, _GATHER, _BACKPROJECT = 64, 59, 29


def _cpu_seconds(job: Callable[[], Any]) -> float:
    seconds = []
    for _ in range(8):
        start = time.thread_time()
        job()
        seconds.append(time.thread_time() - start)
    return min(seconds)


@compiled
def _multiply_and_add(space: np.ndarray, rounds: int) -> None:
    """Twelve independent chains, which hide the latency."""
    x = load(space, 0)
    a, b, c, d = load(space, 1), load(space, 2), load(space, 3), load(space, 4)
    e, f, g, h = load(space, 5), load(space, 6), load(space, 7), load(space, 8)
    i, j, k, m = load(space, 9), load(space, 10), load(space, 11), load(space, 12)
    for _ in range(rounds):
        a, b, c, d = fma(a, x, x), fma(b, x, x), fma(c, x, x), fma(d, x, x)
        e, f, g, h = fma(e, x, x), fma(f, x, x), fma(g, x, x), fma(h, x, x)
        i, j, k, m = fma(i, x, x), fma(j, x, x), fma(k, x, x), fma(m, x, x)
    store(space, 0, a + b + c + d + e + f + g + h + i + j + k + m)


def kernel_rates() -> list[dict[str, Any]]:
    rng, lattice, n = np.random.default_rng(0), Lattice(2 * _CYCLES + 2, _CYCLES), _PARTICLES
    band = Band(lattice, _CYCLES, lattice.size, lattice.distances < 15, Nodes(np.zeros((1, 3)), 1.0))
    size, blocks = band.image_size, len(band.voxels)
    axes = (random_rotations(rng, n)[:, :2] * size / lattice.size).astype(np.float32)
    views, room = (axes @ band.centres.T + size // 2, axes), Room.of(size, _CYCLES, blocks)
    density, gains = np.ones(band.voxels.shape, np.float32), np.ones((n, lattice.count), np.float32)
    moves, fixed = (
        scratch(blocks * 3 * LANES).reshape(1, blocks, 3, LANES),
        np.ones((1, 3, LANES), np.float32),
    )
    spectra, values = scratch(gains.size * 2 * LANES).reshape(*gains.shape, 2, LANES), density[None].copy()
    whole, poses = Lattice(128, 63), random_rotations(rng, n)
    inside, full = whole.distances < 40, np.ones((n, whole.count), np.complex64)
    moving = MovingBlocks(inside, whole.points)
    transform = (15 * size // lattice.size + _CYCLES + 1) * 5 * size * np.log2(size)
    common = views, band.points, gains, room
    jobs = {
        "splat": (lambda: splat_particles(density, moves, fixed, *common, spectra), _SPLAT),
        "gather": (lambda: gather_particles(density, spectra, *common, moves, values), _GATHER),
        "full-size gather": (lambda: moving.backproject(full, poses), 0),
    }
    peak, rows = 24 * LANES * 10**6 / _cpu_seconds(lambda: _multiply_and_add(scratch(32), 10**6)), []
    for name, (job, each) in jobs.items():
        voxels, seconds = (
            density.size if each else moving.backproject(full, poses).size,
            _cpu_seconds(job) / n,
        )
        rate = (LANES * (each * voxels + transform) if each else _BACKPROJECT * voxels) / seconds
        rows.append({"loop": name, "ns a voxel": 1e9 * seconds / voxels, "GFLOP/s": rate / 1e9})
        rows[-1]["share of the peak"] = rate / peak
    return rows
