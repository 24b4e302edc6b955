"""The search, the eigensolver and both graphs, on data that are not images."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr
from stacks import random_coefficients

from aspire_ginv import EmbeddingWarning, InputError, InvariantEmbedding, graph_laplacian
from aspire_ginv.embedding.graph import eigen
from aspire_ginv.embedding.graph.euclidean import EuclideanMetric
from aspire_ginv.embedding.graph.search import find_neighbours, query
from aspire_ginv.embedding.kernels.minimum import RotationMetric
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.runtime.threads import thread_limit


def identity(points):
    return points


def search(metric, k, method="exact"):
    return find_neighbours(metric, k, method, 0, Checkpoints())


def by_sorting(table, k):
    np.fill_diagonal(table, np.inf)
    order = np.argsort(table, axis=1, kind="stable")[:, :k]
    return order, np.take_along_axis(table, order, axis=1)


def chain(n, seed=0):
    """A long thin graph: each node is joined to the next three."""
    rng = np.random.default_rng(seed)
    upper = scipy.sparse.diags([rng.uniform(0.5, 1, n - gap) for gap in (1, 2, 3)], [1, 2, 3])
    return scipy.sparse.csr_matrix(upper + upper.T)


def solve(weights, m):
    return eigen.lowest_eigenvectors(
        weights.copy(), np.zeros(weights.shape[0]), eigen.part_labels(weights), m
    )


@pytest.mark.parametrize(("n", "k"), [(5, 4), (300, 7), (5200, 12)])
def test_exact_search_is_a_sort_of_all_pairs(n, k):
    metric = RotationMetric(*random_coefficients(n, [2, 2, 1, 1]), mirrors=True)
    found, rows = search(metric, k).neighbours, np.arange(0, n, 1 + n // 400)
    table = metric.take(rows).tile(metric)
    table[np.arange(len(rows)), rows] = np.inf
    np.testing.assert_allclose(found.distances[rows], np.sort(table)[:, :k], atol=2e-5)
    np.testing.assert_allclose(
        np.take_along_axis(table, found.indices[rows], 1), found.distances[rows], atol=2e-5
    )
    assert all(len(set(row)) == k for row in found.indices)


def test_ties_go_to_the_lower_index():
    points = np.random.default_rng(0).integers(0, 5, (512, 2)).astype(float)
    found = search(EuclideanMetric(points), 25).neighbours
    np.testing.assert_array_equal(found.indices, by_sorting(cdist(points, points, "sqeuclidean"), 25)[0])


def test_query_is_a_sort():
    a, b = np.random.default_rng(0).normal(size=(2, 700, 3))
    np.testing.assert_array_equal(
        query(EuclideanMetric(a), EuclideanMetric(b), 5).indices, np.argsort(cdist(a, b))[:, :5]
    )


@pytest.mark.parametrize(("n", "dimensions"), [(12, 2), (4000, 3), (4000, 40)])
def test_approximate_search_knows_its_recall(n, dimensions):
    points = np.random.default_rng(0).normal(size=(n, dimensions))
    found, table = search(EuclideanMetric(points), 10, "approximate"), cdist(points, points, "sqeuclidean")
    np.testing.assert_allclose(
        found.neighbours.distances, np.take_along_axis(table, found.neighbours.indices, 1)
    )
    recall = (by_sorting(table, 10)[0][:, :, None] == found.neighbours.indices[:, None]).any(axis=2).mean()
    assert found.recall == pytest.approx(recall, abs=0.03)
    assert recall > (0.99 if dimensions < 10 else 0.6)
    assert all(len({i, *row}) == 11 for i, row in enumerate(found.neighbours.indices))


@pytest.mark.parametrize("method", ["exact", "approximate"])
def test_search_is_the_same_on_any_thread_count(method):
    metric, results = RotationMetric(*random_coefficients(1500, [3, 2, 2, 1]), mirrors=True), []
    for threads in (1, 5):
        with thread_limit(threads):
            results.append(search(metric, 9, method).neighbours)
    np.testing.assert_array_equal(results[0].indices, results[1].indices)


@pytest.mark.parametrize("solver", ["dense", "lanczos", "multigrid"])
def test_each_solver_matches_a_dense_one(solver, monkeypatch):
    points = np.random.default_rng(0).random((700, 2)) * [1.7, 1]
    weights = np.exp(-cdist(points, points, "sqeuclidean") / 0.005)
    weights[(weights < 1e-3) | np.eye(700, dtype=bool)] = 0
    monkeypatch.setattr(eigen, "_LANCZOS_HOPS", 0 if solver == "multigrid" else 1000)
    found = solve(weights if solver == "dense" else scipy.sparse.csr_matrix(weights), 4)
    degrees = np.diag(weights.sum(axis=1))
    values, vectors = scipy.linalg.eigh(degrees - weights, degrees, subset_by_index=(1, 4))
    vectors *= np.sign((vectors**3).sum(axis=0)) / np.sqrt((vectors**2).mean(axis=0))
    assert found.converged
    np.testing.assert_allclose(found.eigenvalues, values, rtol=1e-5)
    np.testing.assert_allclose(found.eigenvectors, vectors, atol=5e-3)


def test_a_long_thin_graph_converges():
    found = solve(chain(30_000), 3)
    assert found.converged
    np.testing.assert_allclose(found.eigenvalues / found.eigenvalues[0], [1, 4, 9], rtol=0.01)
    assert abs(np.corrcoef(found.eigenvectors[:, 0], np.cos(np.linspace(0, np.pi, 30_000)))[0, 1]) > 0.9999


def test_a_solver_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(eigen, "_LANCZOS_HOPS", 0)
    monkeypatch.setattr(eigen, "_MULTIGRID_STEPS", 1)
    with pytest.warns(EmbeddingWarning, match="did not converge"):
        InvariantEmbedding(identity).fit(np.random.default_rng(0).random((3000, 2)))


@pytest.mark.parametrize("n", [60, 2500])
def test_plain_is_algorithm_one(n):
    points = np.random.default_rng(0).random((n, 2)) * [1.7, 1]
    fitted = InvariantEmbedding(identity, plain=True, epsilon=0.1, n_components=3).fit(points)
    weights = np.exp(-cdist(points, points, "sqeuclidean") / 0.1)
    laplacian = np.eye(n) - weights / weights.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(
        laplacian @ fitted.embedding_, fitted.embedding_ * fitted.eigenvalues_, atol=1e-5
    )
    root = np.sqrt(weights.sum(axis=1))
    np.testing.assert_allclose(
        fitted.eigenvalues_, np.linalg.eigvalsh(laplacian * root[:, None] / root)[1:4], atol=1e-9
    )
    np.testing.assert_allclose(fitted.transform(points[:9]), fitted.embedding_[:9], atol=1e-4)
    np.testing.assert_allclose(graph_laplacian(weights), laplacian, atol=1e-12)


def test_default_graph_is_the_recipe():
    points = np.random.default_rng(0).random((200, 2)) * [1.7, 1]
    indices, distances = by_sorting(cdist(points, points, "sqeuclidean"), 30)
    gaps, weights = distances - distances[:, :1], np.zeros((200, 200))
    np.put_along_axis(weights, indices, np.exp(-gaps / gaps[:, 9:10]), axis=1)
    weights += weights.T
    weights /= np.outer(weights.sum(axis=1), weights.sum(axis=1))
    fitted = InvariantEmbedding(identity).fit(points)
    np.testing.assert_allclose(
        graph_laplacian(weights) @ fitted.embedding_, fitted.embedding_ * fitted.eigenvalues_, atol=1e-5
    )


def test_laplacian_scaling_and_sparse_weights():
    weights = chain(9) + scipy.sparse.identity(9)
    np.testing.assert_allclose(
        graph_laplacian(weights, 0.5).toarray(), 8 * graph_laplacian(weights.toarray())
    )
    with pytest.raises(InputError, match="every row"):
        graph_laplacian(np.zeros((3, 3)))


@pytest.mark.parametrize("settings", [{}, {"plain": True, "epsilon": 0.05}])
def test_a_disconnected_graph_is_reported_and_keeps_its_rows(settings):
    along = np.random.default_rng(0).random(260)
    points = np.concatenate([along[:200], 100 + 0.3 * along[200:]])[:, None]
    with pytest.warns(EmbeddingWarning, match="2 parts, of sizes 200, 60"):
        fitted = InvariantEmbedding(identity, **settings).fit(points)
    assert fitted.eigenvalues_[0] == 0 < fitted.eigenvalues_[1]
    assert len(np.unique(fitted.embedding_[:200, 0])) == len(np.unique(fitted.embedding_[200:, 0])) == 1
    for part in (slice(200), slice(200, None)):
        own = next(phi[part] for phi in fitted.embedding_.T[1:] if phi[part].any())
        assert abs(spearmanr(own, along[part]).statistic) > 0.99


def test_a_tiny_island_does_not_take_a_coordinate():
    along = np.random.default_rng(0).random(2040)
    with pytest.warns(EmbeddingWarning, match="sizes 2000, 40"):
        z = InvariantEmbedding(identity).fit_transform((along + 5 * (np.arange(2040) >= 2000))[:, None])
    assert np.isfinite(z).all() and abs(spearmanr(z[:2000, 0], along[:2000]).statistic) > 0.99


@pytest.mark.parametrize("copies", [2, 45])
def test_copies_change_nothing(copies):
    points = np.random.default_rng(0).random((150, 2)) * [1.7, 1]
    once = InvariantEmbedding(identity).fit_transform(points)
    np.testing.assert_allclose(
        InvariantEmbedding(identity).fit_transform(np.tile(points, (copies, 1))),
        np.tile(once, (copies, 1)),
        atol=1e-4,
    )
