"""Roots and inverses, of sound matrices and of those on which LAPACK gives up."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import aspire_ginv
from aspire_ginv.runtime.linalg import inverse, relative_eigh, root

FACTORS = np.random.default_rng(0).normal(size=(2, 4, 6)) * np.array([1e-5, 1, 1, 1e4])[:, None]
SOUND = FACTORS @ FACTORS.swapaxes(1, 2)


def test_sound_matrices_get_the_usual_answers_whatever_their_units():
    np.testing.assert_array_equal(root(SOUND), np.linalg.cholesky(SOUND))
    np.testing.assert_allclose(inverse(SOUND), np.linalg.inv(SOUND), rtol=1e-8)
    values, vectors = relative_eigh(*SOUND)
    np.testing.assert_allclose(values, scipy.linalg.eigh(*SOUND)[0], rtol=1e-8)
    np.testing.assert_allclose(vectors.T @ SOUND[1] @ vectors, np.eye(4), atol=1e-8)


@pytest.mark.parametrize("matrix", [np.zeros((2, 2)), np.ones((2, 2)), np.ones((2, 2)) - 1e-7 * np.eye(2)])
def test_a_matrix_that_is_not_positive_has_a_root_and_an_inverse(matrix):
    np.testing.assert_allclose(root(matrix) @ root(matrix).T, matrix, atol=1e-6)
    assert np.isfinite(np.linalg.inv(root(matrix))).all()
    assert np.array([1, -1]) @ inverse(matrix) @ np.array([1, -1]) > 1e6


def test_the_analysis_takes_no_cholesky_factor_that_could_raise():
    sources = Path(aspire_ginv.__file__).parent.glob("heterogeneity/**/*.py")
    assert [path.name for path in sources if "cholesky(" in path.read_text()] == []
