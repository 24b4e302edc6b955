"""Each compiled kernel against a slow, obvious twin, and invariance on pixels."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import rotate
from scipy.special import logsumexp
from stacks import arm, draw, hinge, random_coefficients

from aspire_ginv import InputError, align, bispectrum, distance_matrix, kernel_matrix
from aspire_ginv.embedding.kernels.bispectrum import BispectrumMetric, bispectrum_features
from aspire_ginv.embedding.kernels.minimum import RotationMetric
from aspire_ginv.embedding.kernels.steerable import energies, turn

SHAPES = [[3], [2, 2], [4, 3, 0, 2, 1], [5, 5, 4, 4, 3, 3, 2, 2, 1, 1, 1, 0, 0, 1]]


def on_dense_grid(a, b, frequencies, mirrors, count=4096):
    """`(len(a), len(b), angles)` squared distances."""
    phases = np.exp(-1j * np.outer(frequencies, np.linspace(0, 2 * np.pi, count, endpoint=False)))
    sides = [b, b.conj()] if mirrors else [b]
    products = np.concatenate([((a.conj()[:, None] * side) @ phases).real for side in sides], axis=2)
    return energies(a)[:, None, None] + energies(b)[:, None] - 2 * products


def two_metrics(kind, counts, mirrors):
    (a, frequencies), (b, _) = random_coefficients(7, counts, 1), random_coefficients(37, counts, 2)
    return kind(a, frequencies, mirrors), kind(1.3 * b, frequencies, mirrors)


@pytest.mark.parametrize("mirrors", [False, True])
@pytest.mark.parametrize("counts", SHAPES)
def test_minimum_is_that_of_a_dense_grid(counts, mirrors):
    a, b = two_metrics(RotationMetric, counts, mirrors)
    expected = on_dense_grid(a.coefficients, b.coefficients, a.frequencies, mirrors).min(axis=2)
    rows, columns = np.indices(expected.shape).reshape(2, -1)
    np.testing.assert_allclose(a.tile(b), expected, atol=5e-5)
    np.testing.assert_allclose(a.edges(b, rows, columns), expected.ravel(), atol=5e-5)
    laid = turn(b.coefficients[columns], a.frequencies, *a.correlate(b, rows, columns)[1:])
    np.testing.assert_allclose(energies(a.coefficients[rows] - laid), expected.ravel(), atol=5e-5)


@pytest.mark.parametrize("mirrors", [False, True])
@pytest.mark.parametrize("share", [0.02, 0.3, 0.9])
def test_the_bound_drops_only_pairs_past_both_limits(mirrors, share):
    coefficients, frequencies = random_coefficients(150, SHAPES[-1])
    metric = RotationMetric(coefficients, frequencies, mirrors)
    whole = metric.tile(metric)
    limits = np.quantile(whole, share, axis=1), np.quantile(whole, share / 2, axis=0)
    pruned, wanted = metric.tile(metric, limits), whole <= np.maximum.outer(*limits)
    np.testing.assert_array_equal(pruned[wanted], whole[wanted])
    assert (pruned[~wanted] >= whole[~wanted]).all()
    assert share > 0.1 or np.isinf(pruned).mean() > 0.2


@pytest.mark.parametrize("mirrors", [False, True])
@pytest.mark.parametrize("epsilon", [10, 0.3, 1e-3])
def test_integral_is_the_mean_over_a_dense_grid(epsilon, mirrors):
    a, b = two_metrics(RotationMetric, SHAPES[-1], mirrors)
    grid = on_dense_grid(a.coefficients, b.coefficients, a.frequencies, mirrors)
    expected = -epsilon * logsumexp(-grid / epsilon, axis=2, b=1 / grid.shape[2])
    np.testing.assert_allclose(a.soft_tile(b, epsilon), expected, atol=1e-5)


def test_integral_past_the_finest_grid():
    a, b = (metric.take(slice(3)) for metric in two_metrics(RotationMetric, SHAPES[2], False))
    grid, epsilon = on_dense_grid(a.coefficients, b.coefficients, a.frequencies, False, 2**17), 1e-7
    expected = -epsilon * logsumexp(-grid / epsilon, axis=2, b=1 / grid.shape[2])
    np.testing.assert_allclose(a.soft_tile(b, epsilon), expected, atol=1e-6)


@pytest.mark.parametrize("mirrors", [False, True])
@pytest.mark.parametrize("counts", SHAPES)
def test_kernel_trick_is_the_explicit_bispectrum(counts, mirrors):
    a, b = two_metrics(BispectrumMetric, counts, mirrors)
    f, g = (bispectrum_features(metric.coefficients, a.frequencies) for metric in (a, b))
    expected = np.min(
        [(np.abs(f[:, None] - side) ** 2).sum(axis=2) for side in [g, g.conj()][: 1 + mirrors]], axis=0
    )
    np.testing.assert_allclose(a.tile(b), expected, atol=1e-5)
    np.testing.assert_allclose(
        a.edges(b, *np.indices(expected.shape).reshape(2, -1)), expected.ravel(), atol=1e-5
    )


def test_bispectrum_features_one_by_one():
    (a,), ells = random_coefficients(1, [2, 1, 2, 1])
    expected = [
        a[i] * a[j] * a[k].conj()
        for i, j, k in np.ndindex(6, 6, 6)
        if ells[i] <= 1 and ells[i] + ells[j] == ells[k]
    ]
    found = bispectrum_features(a[None], ells)[0]
    assert len(found) == len(expected)
    assert np.abs(np.subtract.outer(found, expected)).min(axis=0).max() < 1e-7


def test_public_bispectrum_has_the_kernels_distances():
    images = 40 * hinge(5, 17)[0] + 3
    features = bispectrum(images)
    expected = (np.abs(features[:, None] - features) ** 2).sum(axis=2)
    np.testing.assert_allclose(
        distance_matrix(images, kernel="bispectrum"), expected, atol=1e-4 * expected.max()
    )
    np.testing.assert_allclose(
        bispectrum(np.rot90(images[0])), features[0], atol=1e-4 * np.abs(features).max()
    )


@pytest.mark.parametrize("kernel", ["min", "integral", "bispectrum"])
@pytest.mark.parametrize("group", ["so2", "o2"])
def test_kernels_ignore_a_rotation_of_the_pixels(kernel, group):
    images = hinge(8, 33, snr=None)[0]
    turned = np.array([rotate(image, 37 * i + 11, reshape=False, order=5) for i, image in enumerate(images)])
    turned = turned[:, ::-1] if group == "o2" else turned
    epsilon = np.median(distance_matrix(images, kernel=kernel.replace("integral", "min")))
    before, after = (
        kernel_matrix(images, other, epsilon=epsilon, kernel=kernel, group=group)
        for other in (images, turned)
    )
    np.testing.assert_allclose(after, before, rtol=0.01)


def test_what_must_not_be_ignored():
    images = hinge(4, 33, snr=None)[0]
    energy = (images**2).sum(axis=(1, 2))
    assert (distance_matrix(images, images[:, ::-1]).diagonal() > 0.02 * energy).all()
    flat = images.reshape(4, -1)
    np.testing.assert_allclose(
        distance_matrix(images, kernel="euclidean"), ((flat[:, None] - flat) ** 2).sum(axis=2), atol=1e-4
    )


@pytest.mark.parametrize("scale", [1e-15, 1, 1e12])
@pytest.mark.parametrize("box", [32, 96])
def test_distances_are_in_the_units_of_the_input(scale, box):
    image = draw(arm([0.2]), box)
    found = distance_matrix(np.concatenate([image, 3 * image]) * np.float32(scale), size=32)[0, 1]
    assert found == pytest.approx(4 * scale**2 * float((image**2).sum()), rel=2e-3, abs=0)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    st.integers(0, 1000),
    st.floats(0, 2 * np.pi),
    st.booleans(),
    st.sampled_from([RotationMetric, BispectrumMetric]),
)
def test_distances_are_symmetric_and_invariant(seed, angle, mirrors, kind):
    a, frequencies = random_coefficients(6, SHAPES[2], seed)
    metric = kind(a, frequencies, mirrors)
    turned = kind(
        turn(a, frequencies, angle * np.arange(6), mirrors & (np.arange(6) % 2 == 0)), frequencies, mirrors
    )
    distances = metric.tile(metric)
    np.testing.assert_allclose(distances, distances.T, atol=1e-5)
    np.testing.assert_allclose(metric.tile(turned), distances, atol=2e-4)
    np.testing.assert_allclose(distances.diagonal(), 0, atol=1e-5)


@pytest.mark.parametrize("size", [32, 33])
def test_align_finds_the_angle_below_the_grid(size):
    shape, degrees = arm([0.4]), np.array([0.013, 33.333, 181.07, 359.9])
    mirrored = np.array([False, True, False, True])
    moved = shape * np.exp(-1j * np.radians(degrees))[:, None]
    found = align(
        draw(shape, size)[0], draw(np.where(mirrored[:, None], moved.conj(), moved), size), group="o2"
    )
    np.testing.assert_allclose(found.angle_deg, degrees, atol=0.005)
    np.testing.assert_array_equal(found.mirrored, mirrored)
    assert found.distance.max() < 1e-3


def test_align_agrees_with_the_compiled_kernel():
    images = hinge(12)[0]
    np.testing.assert_allclose(align(images[0], images).distance, distance_matrix(images)[0], atol=1e-3)
    assert np.ndim(align(images[0], images[1]).angle_deg) == 0
    with pytest.raises(InputError, match="do not pair"):
        align(images[:3], images[:5])


@pytest.mark.slow
def test_explicit_bispectrum_is_refused_when_it_cannot_fit():
    with pytest.raises(InputError, match="stores no features"):
        bispectrum_features(np.zeros((1000, 6000), np.complex64), np.repeat(np.arange(30), 200))


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="reads x86 assembly")
@pytest.mark.slow
def test_inner_loops_are_vectorised_on_an_avx2_processor(tmp_path):
    """Compiled afresh for Haswell, which also checks the results with 8 lanes."""
    script = (
        "import sys, numpy as np; from aspire_ginv.embedding.kernels import minimum\n"
        "from aspire_ginv.compiled import pairs, peak, simd\n"
        "saved = np.load(sys.argv[1])\n"
        "metric = minimum.RotationMetric(saved['a'], saved['frequencies'], True)\n"
        "assert simd.LANES == 8 and np.allclose(metric.tile(metric), saved['expected'], atol=5e-5)\n"
        "for f in (pairs._block, peak.highest): print(f.inspect_asm(f.signatures[0]), '#NEXT')"
    )
    a, frequencies = random_coefficients(21, SHAPES[-1])
    np.savez(
        tmp_path / "case",
        a=a,
        frequencies=frequencies,
        expected=on_dense_grid(a, a, frequencies, True).min(axis=2),
    )
    target = {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "+avx2,+fma",
        "ASPIRE_GINV_CACHE": str(tmp_path),
    }
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "case.npz"],
        env=os.environ | target,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    for assembly in done.stdout.split("#NEXT")[:2]:
        assert len(re.findall(r"vfmadd\d+ps.*ymm", assembly)) >= 12
        assert not re.findall(r"vfmadd\d+ss", assembly)
