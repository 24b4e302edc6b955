import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.spatial.transform import Rotation
from scipy.special import i0e, logsumexp

from aspire_ginv.embedding.points.metrics import point_metric
from aspire_ginv.embedding.points.overlap import _quartic_roots
from aspire_ginv.errors import InputError
from aspire_ginv.simulate.point_sets import simulate_points

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def orthogonal(rng, n, d, mirrors):
    q, r = np.linalg.qr(rng.standard_normal((n, d, d)))
    q *= np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]
    if not mirrors:
        q[:, :, 0] *= np.linalg.det(q).round()[:, None]
    return q


def centred(points):
    return points - points.mean(axis=-2, keepdims=True)


def kabsch(x, y, mirrors):
    """The residual after the best rotation has been applied."""
    x, y = centred(x), centred(y)
    u, _, vt = np.linalg.svd(y.T @ x)
    if not mirrors and np.linalg.det(u @ vt) < 0:
        u[:, -1] *= -1
    return np.sum((x - y @ u @ vt) ** 2)


def all_pairs(function, points, *arguments):
    return np.array([[function(x, y, *arguments) for y in points] for x in points])


def awkward_sets(d):
    """Generic, near-identical, mirrored, flat, nearly collinear, collinear, isotropic and empty sets."""
    rng = np.random.default_rng(d)
    base, other = rng.standard_normal((2, 12, d))
    isotropic = np.linalg.qr(centred(base))[0]
    mirror, line = np.r_[np.ones(d - 1), -1], np.eye(d)[0]
    sets = [base, other, base, base + 1e-6 * other, base * mirror, base * (mirror > 0), other * (mirror > 0)]
    sets += [base * line, other * line, isotropic, isotropic * mirror, 0 * base]
    sets += [base * (line + thickness) for thickness in (1e-1, 1e-2, 1e-4, 1e-7)]
    sets += [(isotropic + wobble * other) * mirror for wobble in (1e-2, 1e-5)]
    return np.array(sets) @ orthogonal(rng, len(sets), d, False) + rng.standard_normal((len(sets), 1, d))


@pytest.mark.parametrize("mirrors", [False, True])
@pytest.mark.parametrize("d", [1, 2, 3, 5])
@pytest.mark.parametrize("scale", [1e-10, 1, 1e6])
def test_minimum_is_the_kabsch_residual(d, mirrors, scale):
    points = scale * awkward_sets(d)
    metric = point_metric(points, kernel="min", mirrors=mirrors)
    expected = all_pairs(kabsch, points, mirrors)
    rows, columns = np.indices(expected.shape).reshape(2, -1)
    tolerance = 1e-13 * metric.squared_norms().max()
    assert np.abs(metric.tile(metric) - expected).max() < tolerance
    assert np.abs(metric.edges(metric, rows, columns) - expected.ravel()).max() < tolerance
    assert metric.tile(metric).min() >= 0


def test_a_molecule_needs_no_svd():
    points = simulate_points(40, snr=10).points
    covariances = np.ascontiguousarray(np.einsum("rai,caj->rijc", points, points))
    assert (_quartic_roots(covariances, False) > 0).mean() > 0.99


@pytest.mark.parametrize("d", [2, 3, 6])
def test_gram_is_the_distance_between_gram_matrices(d):
    points = awkward_sets(d)
    grams = centred(points) @ centred(points).swapaxes(1, 2)
    metric = point_metric(points, kernel="gram", mirrors=False)
    expected = all_pairs(lambda a, b: np.sum((a - b) ** 2), grams)
    np.testing.assert_allclose(metric.tile(metric), expected, rtol=0, atol=1e-13 * expected.max())


def test_euclidean_only_centres():
    points = awkward_sets(3)
    metric = point_metric(points, kernel="euclidean", mirrors=False)
    expected = all_pairs(lambda a, b: np.sum((a - b) ** 2), centred(points))
    np.testing.assert_allclose(metric.tile(metric), expected, atol=1e-10)


@pytest.mark.parametrize("kernel", ["min", "integral", "gram"])
def test_tiles_edges_and_parts_agree_across_blocks(kernel):
    rng = np.random.default_rng(0)
    metric = point_metric(rng.standard_normal((300, 5, 3)), kernel=kernel, mirrors=False)
    chosen = rng.permutation(300)[:120]
    part = pickle.loads(pickle.dumps(metric.take(chosen)))
    rows, columns = np.indices((120, 300)).reshape(2, -1)
    np.testing.assert_allclose(
        part.tile(metric).ravel(), metric.edges(metric, chosen[rows], columns), atol=1e-10
    )
    np.testing.assert_allclose(
        part.take(slice(5)).soft_tile(metric, 2.0).ravel(),
        part.soft_edges(metric, rows[:1500], columns[:1500], 2.0),
        atol=1e-9,
    )


def group_grid(d, mirrors):
    """Elements and Haar weights from a product rule in angles."""
    angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    if d == 1:
        elements, weights = np.ones((1, 1, 1)), np.ones(1)
    elif d == 2:
        elements, weights = (
            Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()[:, :2, :2],
            np.ones(32),
        )
    else:
        cosines, gauss = np.polynomial.legendre.leggauss(16)
        euler = np.stack(np.meshgrid(angles, np.arccos(cosines), angles, indexing="ij"), axis=-1)
        elements = Rotation.from_euler("ZYZ", euler.reshape(-1, 3)).as_matrix()
        weights = np.broadcast_to(gauss[:, None], euler.shape[:3]).ravel()
    if mirrors:
        elements, weights = np.r_[elements, elements * np.r_[-1, np.ones(d - 1)]], np.r_[weights, weights]
    return elements, weights / weights.sum()


@pytest.mark.parametrize("mirrors", [False, True])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_integral_is_the_haar_mean(d, mirrors):
    points, epsilon = centred(awkward_sets(d)[[0, 1, 4, 5, 7, 11]]), 8.0
    elements, weights = group_grid(d, mirrors)

    def on_the_grid(x, y):
        return -epsilon * logsumexp(-np.sum((x - y @ elements) ** 2, axis=(1, 2)) / epsilon, b=weights)

    metric = point_metric(points, kernel="integral", mirrors=mirrors)
    expected = all_pairs(on_the_grid, points)
    np.testing.assert_allclose(metric.soft_tile(metric, epsilon), expected, rtol=0, atol=1e-6 * epsilon)


@pytest.mark.parametrize("epsilon", [1e3, 1, 1e-2, 1e-5])
def test_so3_integral_matches_adaptive_quadrature(epsilon):
    points = centred(awkward_sets(3)[[0, 1, 4, 5, 7, 9, 10, 13]])

    def adaptive(x, y):
        s1, s2, s3 = 2 / epsilon * np.linalg.svd(x.T @ y, compute_uv=False)
        s3 *= np.sign(np.linalg.det(x.T @ y))

        def height(t):
            return i0e((s1 - s2) * t / 2) * i0e((s1 + s2) * (2 - t) / 2) * np.exp(-(s2 + s3) * t) / 2

        breaks = np.r_[10.0 ** np.arange(-8, 0), 2 - 10.0 ** np.arange(-8, 1)]
        mean = quad(height, 0, 2, points=breaks, epsabs=0, epsrel=1e-8, limit=500)[0]
        return kabsch(x, y, False) - epsilon * np.log(mean)

    metric = point_metric(points, kernel="integral", mirrors=False)
    expected = all_pairs(adaptive, points)
    np.testing.assert_allclose(metric.soft_tile(metric, epsilon), expected, rtol=0, atol=1e-6 * epsilon)


@pytest.mark.parametrize("mirrors", [False, True])
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("epsilon", [1e-12, 1e-300])
def test_integral_tends_to_the_minimum(d, mirrors, epsilon):
    metric = point_metric(awkward_sets(d), kernel="integral", mirrors=mirrors)
    np.testing.assert_allclose(metric.soft_tile(metric, epsilon), metric.tile(metric), rtol=0, atol=1e-10)


@pytest.mark.parametrize("mirrors", [False, True])
def test_super_fibonacci_converges_to_the_one_dimensional_integral(mirrors):
    points, epsilon = awkward_sets(3), 5.0
    exact = point_metric(points, kernel="integral", mirrors=mirrors)
    errors = []
    for count in (100, 1000, 20_000):
        summed = point_metric(points, kernel="integral", mirrors=mirrors, quadrature=count)
        soft = summed.soft_tile(summed, epsilon)
        np.testing.assert_allclose(soft, soft.T, atol=1e-10)
        errors.append(np.abs(soft - exact.soft_tile(exact, epsilon)).max() / epsilon)
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 2e-3


@pytest.mark.parametrize("d", [2, 3])
def test_alignment_recovers_the_turn_and_the_mirror(d):
    rng = np.random.default_rng(1)
    base, angles_deg = rng.standard_normal((9, d)), np.array([10.0, 75, 170, 130])
    axes = Rotation.from_quat(rng.standard_normal((4, 4))).apply([0, 0, 1]) if d == 3 else np.eye(3)[[2] * 4]
    turns = Rotation.from_rotvec(np.radians(angles_deg)[:, None] * axes).as_matrix()[:, :d, :d]
    others = base @ turns  # turned backwards
    others[2:, :, -1] *= -1
    rows, columns = np.zeros(4, int), np.arange(1, 5)
    found, mirrored = point_metric([base, *others], kernel="min", mirrors=True).alignment(rows, columns)
    np.testing.assert_allclose(found, angles_deg, atol=1e-6)
    assert mirrored.tolist() == [False, False, True, True]
    found, mirrored = point_metric([base, *others], kernel="min", mirrors=False).alignment(rows, columns)
    np.testing.assert_allclose(found[:2], angles_deg[:2], atol=1e-6)
    assert not mirrored.any()


@quick
@given(
    seed=st.integers(0, 2**32 - 1),
    atoms=st.integers(1, 9),
    d=st.integers(1, 3),
    kernel=st.sampled_from(["min", "integral", "gram"]),
    mirrors=st.booleans(),
    epsilon=st.floats(1e-3, 1e3),
)
def test_distances_are_invariant_and_symmetric(seed, atoms, d, kernel, mirrors, epsilon):
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((6, atoms, d))
    moved = points @ orthogonal(rng, 6, d, mirrors) + rng.standard_normal((6, 1, d))
    before, after = (point_metric(sets, kernel=kernel, mirrors=mirrors) for sets in (points, moved))
    hard, soft = before.tile(before), before.soft_tile(before, epsilon)
    np.testing.assert_allclose(after.tile(before).T, hard, atol=1e-9)
    np.testing.assert_allclose(after.soft_tile(before, epsilon).T, soft, atol=1e-9 + 1e-6 * epsilon)
    assert (soft >= hard - 1e-9 - 1e-6 * epsilon).all()


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (np.ones((4, 5, 4)), {"kernel": "integral"}, "at most 3 dimensions"),
        (np.ones((4, 5, 3)), {"kernel": "bispectrum"}, "not for point sets"),
        (np.ones((4, 5)), {"kernel": "min"}, "sets, atoms, dimensions"),
        (np.ones((4, 0, 3)), {"kernel": "min"}, "shape"),
        (np.ones((4, 5, 3), complex), {"kernel": "min"}, "real numbers"),
        ([np.ones((4, 3)), np.ones((5, 3))], {"kernel": "min"}, "differ in shape"),
        ([np.ones((4, 3)), np.full((4, 3), np.nan)], {"kernel": "gram"}, "Item 1"),
        (np.ones((4, 5, 3)), {"kernel": "min", "quadrature": 100}, "for the integral kernel"),
        (np.ones((4, 5, 2)), {"kernel": "integral", "quadrature": 100}, "3 dimensions"),
        (np.ones((4, 5, 3)), {"kernel": "integral", "quadrature": 0}, "positive"),
    ],
)
def test_refusals(points, options, message):
    with pytest.raises(InputError, match=message):
        point_metric(points, mirrors=False, **options)
