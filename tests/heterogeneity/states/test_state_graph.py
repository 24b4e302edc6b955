"""The graph on likelihoods of states."""

import numpy as np
from scipy.stats import spearmanr

from aspire_ginv.embedding.graph.given import diffusion_neighbours
from aspire_ginv.heterogeneity.likelihoods import Likelihoods
from aspire_ginv.heterogeneity.states.graph import StateGraph


def likelihoods(states, sharpness, rng):
    """Each row sees `(n, m)` states through noise of its own, which hides some directions."""
    n, m = states.shape
    seen = rng.normal(size=(n, 2 * m, m)) * np.sqrt(sharpness / (2 * m))
    values = seen @ states[:, :, None] + rng.normal(size=(n, 2 * m, 1))
    return Likelihoods((seen.swapaxes(1, 2) @ seen)[:, None], (seen.swapaxes(1, 2) @ values)[:, None, :, 0])


def test_a_curved_motion_is_straightened():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 1.6 * np.pi, 2000)
    evidence = likelihoods(1.4 * np.column_stack([np.cos(angle), np.sin(angle)]), 30, rng)
    phi = StateGraph.fit(evidence, 3, 0).place(evidence)
    assert abs(spearmanr(phi[:, 0], angle).statistic) > 0.97
    np.testing.assert_allclose([phi.mean(axis=0), phi.std(axis=0)], [[0] * 3, [1] * 3], atol=0.01)


def test_the_coordinates_are_eigenvectors_of_the_whole_graph():
    rng = np.random.default_rng(1)
    evidence = likelihoods(rng.uniform(-1.7, 1.7, (400, 1)), 10, rng)
    graph = StateGraph.fit(evidence, 2, 0)
    probabilities = evidence.blurred(np.diag(graph.widths**2)).table(graph.nodes, graph.masses).astype(float)
    walk = probabilities / probabilities.sum(axis=0) @ probabilities.T
    np.testing.assert_allclose(1 - np.linalg.eigvalsh(walk)[::-1][1:3], graph.eigenvalues, atol=1e-4)
    phi = graph.place(evidence)
    np.testing.assert_allclose(walk @ phi, phi * (1 - graph.eigenvalues), atol=1e-3)


def test_equivalent_poses_give_one_place():
    rng = np.random.default_rng(2)
    amount = rng.uniform(0, 2, 1000)
    grams, overlaps = likelihoods((amount * rng.choice([-1, 1], 1000))[:, None], 40, rng)
    grams, overlaps = np.tile(grams, (1, 2, 1, 1)), np.concatenate([overlaps, -overlaps], axis=1)
    evidence = Likelihoods(grams, overlaps)
    graph = StateGraph.fit(evidence, 2, 0)
    np.testing.assert_allclose(
        graph.place(evidence), graph.place(Likelihoods(grams, overlaps[:, ::-1])), atol=1e-4
    )
    assert abs(spearmanr(graph.place(evidence)[:, 0], amount).statistic) > 0.85


def test_neighbours_are_the_nearest_others():
    coordinates = np.random.default_rng(3).normal(size=(50, 2)).astype("f4")
    coordinates[1] = coordinates[0]
    indices, squared = diffusion_neighbours(coordinates, np.array([0, 0.5]), 4)
    table = (((coordinates[:, None] - coordinates) * [1, 0.25]) ** 2).sum(axis=-1) + np.diag([np.inf] * 50)
    np.testing.assert_allclose(squared, np.sort(table)[:, :4], atol=1e-5)
    assert (indices != np.arange(50)[:, None]).all()


def test_a_few_odd_particles_leave_a_rings_coordinates_alone():
    rng = np.random.default_rng(4)
    angle = rng.uniform(0, 2 * np.pi, 6000)
    states = np.column_stack([1.4 * np.cos(angle), 1.4 * np.sin(angle), np.zeros((6000, 4))])
    states[:40, 2:] = rng.normal(0, 4, (40, 4))
    evidence = likelihoods(states, 30, rng)
    graph = StateGraph.fit(evidence, 2, 0)
    assert graph.masses.min() * 6000 > 3
    assert np.hypot(*np.corrcoef(np.cos(angle), graph.place(evidence).T)[0, 1:]) > 0.95
