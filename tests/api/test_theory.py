"""The limits that the paper's main theorem gives for (4/ε) L_RW.

The samples are evenly spaced, not random, so that what is left of the error is the O(ε) bias.
"""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from aspire_ginv import Group, graph_laplacian, kernel_matrix
from aspire_ginv.runtime.threads import thread_limit


def laplacian(data, kernel, group, epsilon):
    return graph_laplacian(kernel_matrix(data, epsilon=epsilon, kernel=kernel, group=group), epsilon)


@pytest.mark.parametrize("kernel", ["min", "integral"])
def test_the_spectrum_on_so3_over_so2_approaches_that_of_the_sphere(kernel):
    n = 700
    steps = np.arange(n) + 0.5
    nuisance = np.random.default_rng(0).uniform(0, 2 * np.pi, n)
    euler = np.column_stack([np.pi * (1 + 5**0.5) * steps, np.arccos(1 - 2 * steps / n), nuisance])
    rotations = Rotation.from_euler("ZYZ", euler).as_matrix()
    expected = np.array([ell * (ell + 1) / 2 for ell in (1, 2, 3) for _ in range(2 * ell + 1)])
    errors = []
    for epsilon in (0.4, 0.2, 0.1):
        operator = laplacian(rotations, kernel, Group.cyclic(90, dimensions=3), epsilon)
        with thread_limit(1):  # LAPACK's threads crawl on a busy machine
            eigenvalues = np.sort(np.linalg.eigvals(operator).real)
        assert eigenvalues[0] == pytest.approx(0, abs=1e-8)
        errors.append(np.abs(eigenvalues[1:16] / expected - 1))
    assert errors[0].max() > 1.5 * errors[1].max() > 1.5**2 * errors[2].max()
    assert errors[2][:8].max() < 0.03  # 1 three times and 3 five times
    assert errors[2].max() < 0.07


def test_unequal_orbits_give_the_minimum_kernel_twice_the_drift_of_the_integral_kernel():
    # On a torus about z the quotient is the unit circle u, and an orbit has length 2π (2 + cos u).
    n, grid = 400, np.linspace(0, 2 * np.pi, 10_000)
    u = np.interp((np.arange(n) + 0.5) / n, (2 * grid + np.sin(grid)) / (4 * np.pi), grid)  # uniform in area
    azimuth = np.random.default_rng(0).uniform(0, 2 * np.pi, n)
    radius = 2 + np.cos(u)
    torus = np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), np.sin(u)])
    f, gradient, log_length_gradient = np.sin(u), np.cos(u), -np.sin(u) / radius
    drift = -log_length_gradient * gradient
    found = {}
    for kernel, multiple in (("min", 2), ("integral", 1)):
        # f is its own Laplacian, so the rest is the drift.
        rest = laplacian(torus, kernel, Group.cyclic(600, dimensions=3), 0.02) @ f - f
        found[kernel] = rest @ drift / (drift @ drift)
        assert found[kernel] == pytest.approx(multiple, rel=0.03)
        assert np.linalg.norm(rest - multiple * drift) < 0.1 * np.linalg.norm(multiple * drift)
    assert found["min"] / found["integral"] == pytest.approx(2, rel=0.03)
