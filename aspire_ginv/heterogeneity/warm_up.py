"""Compile the modes' loops in another process, while a first run reads its images."""

from __future__ import annotations

from contextlib import AbstractContextManager

import numpy as np

from ..compiled.regression import correlate_particles
from ..runtime.code_cache import is_yet_to_be_cached
from ..runtime.compiling import compiling_elsewhere
from ..runtime.threads import thread_count
from ..volumes.lattice import Lattice
from ..volumes.sections import Sections
from .forward import STILL, Columns, Gradient, Prior, infer


def compiling_the_modes() -> AbstractContextManager[object]:
    wanted = thread_count() > 1 and is_yet_to_be_cached(correlate_particles)
    return compiling_elsewhere(f"{__name__}.{rehearse_modes.__name__}", wanted)


def rehearse_modes() -> None:
    lattice, maps = Lattice(8, 3), np.ones((8, 8, 8, 1), np.float32)
    ones = np.ones((2, lattice.count), np.float32)
    sections = Sections(ones.astype(np.complex64), ones, np.tile(np.eye(3, dtype=np.float32), (2, 1, 1)))
    evidence, slices = Columns(lattice, maps[..., 0], maps).slices(sections)
    means, covariances = infer(evidence, Prior.usual(2, np.ones(STILL)))
    Gradient(lattice, 1).add(sections, slices, means[:, :1], covariances[:, :, :1])
