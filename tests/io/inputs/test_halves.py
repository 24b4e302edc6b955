import numpy as np
import pytest
from particle_files import star_project

from aspire_ginv import read_particles
from aspire_ginv.io.inputs.halves import split_in_halves
from aspire_ginv.io.inputs.twins import noise_blocks

N = 1200
ALL, RNG = np.arange(N), np.random.default_rng(0)
DIRECTIONS = RNG.standard_normal((N, 3))
DIRECTIONS /= np.linalg.norm(DIRECTIONS, axis=1, keepdims=True)
STATES, AT_RANDOM = (ALL >= 0.7 * N).astype(int), RNG.integers(0, 2, N)


def split(folder, halves, rows=ALL, **columns):
    particles = read_particles(star_project(folder, N, rlnRandomSubset=1 + halves, **columns))
    return split_in_halves(particles, noise_blocks(particles, ALL), rows, DIRECTIONS, STATES)


@pytest.mark.parametrize("rows", [ALL, ALL[-60:]])
def test_a_refinements_halves_are_kept(tmp_path, rows):
    halves, by, fault = split(tmp_path, AT_RANDOM, rows)
    assert (halves == AT_RANDOM).all() and (by, fault) == ("refinement", "")


@pytest.mark.parametrize(
    ("halves", "rows", "fault"),
    [
        (ALL >= N / 2, ALL[560:], "hold 40 and 600 of its particles"),
        (ALL % 20 == 0, ALL, "hold 1,140 and 60 of its particles"),
        (ALL >= N / 2, ALL, "hold different states"),
        (np.abs(DIRECTIONS[:, 2]) > 0.5, ALL, "hold different views"),
    ],
)
def test_useless_halves_are_drawn_anew(tmp_path, halves, rows, fault):
    found = split(tmp_path, halves, rows, rlnMicrographName=ALL // 10)
    assert found[1:] == ("micrograph", fault) and found.halves[rows].mean() == 0.5


@pytest.mark.parametrize(("halves", "fault"), [(AT_RANDOM, "divide its filaments"), (ALL // 20 % 2, "")])
def test_a_filaments_segments_share_a_half(tmp_path, halves, fault):
    found = split(tmp_path, halves, rlnMicrographName=ALL // 40, rlnHelicalTubeID=1 + ALL // 20 % 2)
    assert found.fault == fault and found.halves.mean() == 0.5
    assert not np.ptp(found.halves.reshape(-1, 20), axis=1).any()
