"""States that lie differently in the ice."""

import numpy as np
import pytest
from lumpy import lumps
from scipy.spatial.transform import Rotation

from aspire_ginv.heterogeneity.forward import MEAN, STILL, Prior
from aspire_ginv.heterogeneity.intervals import Sampling
from aspire_ginv.heterogeneity.likelihoods import Likelihoods
from aspire_ginv.heterogeneity.modes.folds import FoldModes
from aspire_ginv.heterogeneity.modes.learning import Learner
from aspire_ginv.heterogeneity.modes.sample import Sample
from aspire_ginv.heterogeneity.modes.seeking import fit_rigid
from aspire_ginv.heterogeneity.modes.views import crowded_share, view_cells, view_densities
from aspire_ginv.heterogeneity.states.crossfit import cross_fit_states
from aspire_ginv.heterogeneity.states.mixture import Mixture
from aspire_ginv.heterogeneity.states.population import Population
from aspire_ginv.heterogeneity.states.structure import Structure
from aspire_ginv.io.inputs.symmetry import point_group
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.volumes.lattice import Lattice
from aspire_ginv.volumes.rotations import random_rotations
from aspire_ginv.volumes.sections import Sections

LATTICE, N = Lattice(16, 7), 2000
SUPPORT, ALONE = LATTICE.ball(6, 2), np.eye(3, dtype="f4")[None]


def crowded_poses(first, crowded, rng):
    """Those that are `crowded` lie within about 10° of one view or of another."""
    angles = rng.normal(np.where(first[:, None], [130, 100], [40, 70]), 10)
    near = Rotation.from_euler("ZYZ", np.c_[angles, rng.uniform(0, 360, N)], degrees=True).inv().as_matrix()
    return np.where(crowded[:, None, None], near, random_rotations(rng, N)).astype("f4")


def crossfit_of(poses, lacking, rng):
    x, y, z = LATTICE.axis, LATTICE.axis[:, None], LATTICE.axis[:, None, None]
    whole = lumps(LATTICE) + 3 * (part := np.exp(-((x - 3) ** 2 + (y - 2) ** 2 + z**2) / 3))
    a, b = (LATTICE.project(LATTICE.transform(each[..., None]), poses) for each in (whole, 3 * part))
    scale = np.sqrt(20 / (np.abs(b) ** 2).sum(axis=1).mean())
    values = scale * (a - lacking[:, None] * b) + rng.standard_normal((N, 2 * LATTICE.count), "f4").view("c8")
    prior = Prior.usual(N, np.where(np.arange(STILL) == MEAN, 0.01, 1e-4))
    sections = Sections(values, np.ones(values.shape, "f4"), poses)
    sample = Sample(LATTICE, sections, np.zeros(N), np.arange(N), rng.permutation(N), prior, np.ones(N))
    fit_rigid(learner := Learner(sample, (scale * whole).astype("f4"), SUPPORT, SUPPORT, Checkpoints()))
    folds = FoldModes(sample, learner.mean, (scale * part[..., None]).astype("f4"), SUPPORT, learner.normal)
    return cross_fit_states(folds, True, SUPPORT, ALONE, Checkpoints())


@pytest.mark.parametrize("own", [True, False])
def test_two_states_are_two_whether_or_not_each_has_its_own_view(own):
    rng = np.random.default_rng(0)
    lacking = rng.random(N) < 0.3
    poses = crowded_poses(lacking if own else rng.permutation(lacking), rng.random(N) < 0.8, rng)
    found = crossfit_of(poses, lacking, rng)
    assert (found.views is not None) == own
    arguments = found.likelihoods, found.basis, found.structure, None, Sampling.independent(len(found.rows))
    population = Population.fit(*arguments, found.views)
    assert population.states["share"] == pytest.approx([1 - lacking.mean(), lacking.mean()], abs=0.02)
    assert not population.closed


def test_the_clearer_view_does_not_outvote_the_other():
    rng = np.random.default_rng(0)
    views = (rng.random(20_000) < 0.3).astype(int)
    second, grams = rng.random(len(views)) < np.where(views, 0.9, 0.05), np.where(views, 0.3, 1.5)
    overlaps = 3 * second * grams + rng.normal(0, grams**0.5)
    likelihoods = Likelihoods(
        grams.reshape(-1, 1, 1, 1).astype("f4"), overlaps.reshape(-1, 1, 1).astype("f4")
    )
    start = Structure(Mixture(np.array([[0.0], [3]]), (), np.array([0.7, 0.3]), *np.zeros((2, 1, 1))), ())
    pooled, by_view = (
        Population.fit(likelihoods, np.eye(1), start, None, Sampling.independent(len(views)), each).states
        for each in (None, views)
    )
    assert pooled["share_high"][1] < by_view["share_low"][1] < 0.305 < by_view["share_high"][1]
    assert by_view["share_high"][1] - by_view["share_low"][1] > 2 * 1.96 * np.sqrt(0.21 / len(views))


def test_views_are_counted_over_their_symmetry_mates():
    rng, group = np.random.default_rng(0), point_group("D3")
    even = random_rotations(rng, N)[:, 2]
    crowded = crowded_poses(rng.random(N) < 0.3, rng.random(N) < 0.9, rng)[:, 2]
    assert view_densities(even, ALONE).mean() == pytest.approx(1, abs=0.1) and crowded_share(even, ALONE) == 0
    assert crowded_share(crowded, ALONE) > 0.6 > crowded_share(crowded, group)
    assert (view_cells(even @ group[4], group) == view_cells(even, group)).mean() > 0.999
