import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from stacks import hinge

from aspire_ginv import EmbeddingWarning, InputError, InvariantEmbedding, simulate_points
from aspire_ginv.embedding.images import model
from aspire_ginv.embedding.pipeline import Job
from aspire_ginv.io.inputs.stack import ArrayStack
from aspire_ginv.settings import Settings
from scripts.benchmarks.scoring import glucagon_score


def test_clone_pipeline_and_pickle():
    (images, bend), (new, new_bend) = hinge(250), hinge(40, seed=1)
    estimator = InvariantEmbedding(kernel="min", n_components=2)
    assert clone(estimator).get_params() == estimator.get_params()
    with pytest.raises(NotFittedError):
        estimator.transform(new)
    pipeline = make_pipeline(estimator, KNeighborsRegressor()).fit(images, bend)
    assert pipeline.score(new, new_bend) > 0.98
    assert len(estimator.get_feature_names_out()) == 2
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(estimator)).transform(new), estimator.transform(new)
    )


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("kernel", ["min", "integral", "bispectrum"])
def test_transform_places_new_images_and_returns_known_ones(kernel, plain):
    (images, bend), (new, new_bend) = hinge(150, snr=5), hinge(30, snr=5, seed=1)
    fitted = InvariantEmbedding(kernel, plain=plain, n_components=2).fit(images)
    both = np.vstack([fitted.embedding_, fitted.transform(new)])
    assert glucagon_score(both, np.concatenate([bend, new_bend])) > 0.98
    np.testing.assert_allclose(fitted.transform(images[:7]), fitted.embedding_[:7], atol=1e-3)


def test_transform_centres_new_images_and_refuses_another_box():
    fitted = InvariantEmbedding().fit(hinge(300, shift_px=2.5)[0])
    new, bend = hinge(50, shift_px=2.5, seed=1)
    assert glucagon_score(fitted.transform(new), bend) > 0.98
    assert fitted.transform(new[:1]).shape == (1, 8)
    with pytest.raises(InputError, match="same box"):
        fitted.transform(hinge(5, size=40)[0])


@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 99), st.sampled_from([0, 2.5]), st.booleans())
def test_reordered_input_gives_reordered_output(seed, shift_px, plain):
    images = hinge(120, shift_px=0 if plain else shift_px, seed=seed)[0]
    order = np.random.default_rng(seed).permutation(120)
    estimator = InvariantEmbedding(n_components=2, plain=plain)
    np.testing.assert_allclose(
        estimator.fit_transform(images[order]), estimator.fit_transform(images)[order], atol=5e-3
    )


def test_any_thread_count_gives_one_result():
    images = hinge(400, 20, shift_px=1.5)[0]
    one, many = (InvariantEmbedding(n_jobs=threads).fit_transform(images) for threads in (1, 4))
    np.testing.assert_allclose(many, one, atol=1e-4)


def test_a_streamed_stack_is_coded_as_its_sample_is(monkeypatch):
    images, bend = hinge(500, shift_px=2)
    monkeypatch.setattr(model, "_SAMPLE", 300)
    monkeypatch.setattr(model, "_CHUNK", 200)
    first, again, other = (InvariantEmbedding(random_state=seed).fit_transform(images) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other) and glucagon_score(first, bend) > 0.99


@pytest.mark.parametrize("n", [4, 5, 9, 31, 41])
@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.filterwarnings("ignore::aspire_ginv.EmbeddingWarning")
def test_small_stacks_get_smaller_defaults(n, plain):
    fitted = InvariantEmbedding(plain=plain).fit(hinge(n)[0])
    assert fitted.embedding_.shape == (n, min(8, n - 2)) and np.isfinite(fitted.embedding_).all()
    assert (np.diff(fitted.eigenvalues_) >= 0).all() and (fitted.neighbors_["indices"] >= 0).all()


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("kernel", ["min", "integral", "bispectrum", "euclidean"])
@pytest.mark.parametrize("case", ["blank", "one image", "some blank"])
def test_degenerate_stacks_give_finite_results(case, kernel, plain):
    images = hinge(48, size=17)[0]
    images[: 5 if case == "some blank" else 48] = images[0] if case == "one image" else 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", EmbeddingWarning)
        fitted = InvariantEmbedding(kernel, plain=plain).fit(images)
    assert np.isfinite(fitted.embedding_).all() and np.isfinite(fitted.outlier_score_).all()


@pytest.mark.parametrize("snr", [None, 2])
def test_duplicated_images_share_their_coordinates(snr):
    images, bend = hinge(100, snr=snr)
    rows = np.concatenate([np.arange(100), np.arange(50), np.full(45, 7)])
    z = InvariantEmbedding().fit_transform(images[rows])
    np.testing.assert_allclose(z, z[rows], atol=1e-4)
    assert glucagon_score(z[:100], bend) > 0.99


def test_the_input_is_left_as_it_was():
    images = hinge(60, shift_px=2)[0]
    before = images.copy()
    InvariantEmbedding().fit(images)
    np.testing.assert_array_equal(images, before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kernel": "mean"}, "kernel must be one of"),
        ({"kernel": "gram"}, "for point sets"),
        ({"group": "so3"}, "so2 or o2"),
        ({"n_components": 0}, "1 or more"),
        ({"n_components": 19}, "18 or less"),
        ({"n_neighbors": 2.5}, "whole number"),
        ({"epsilon": float("nan")}, "positive number"),
        ({"size": 512}, "from 8 to 256"),
        ({"max_shift": 9}, "quarter of the box"),
        ({"plain": True, "max_shift": 2}, "contradicts"),
        ({"plain": True, "search": "approximate"}, "contradicts"),
        ({"quadrature": 9}, "does not apply"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        InvariantEmbedding(**arguments).fit(hinge(20)[0])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros((3, 16, 16)), "Too few"),
        (np.zeros((9, 16, 20)), "not square"),
        (np.zeros((9, 256)), "shape"),
        (np.full((9, 16, 16), np.nan), "NaN"),
        ("particles.star", "read_particles"),
    ],
)
def test_bad_data_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        InvariantEmbedding().fit(data)


def test_plain_is_refused_before_it_allocates():
    images = np.broadcast_to(np.float32(0), (2_000_000, 8, 8))
    with pytest.raises(InputError, match=r"needs about 40,0\d\d\.\d GB.*Leave --plain out"):
        InvariantEmbedding(plain=True).fit(images)


def test_a_million_images_are_not_refused_in_8_gb(monkeypatch):
    monkeypatch.setattr("aspire_ginv.runtime.memory.memory_limit_bytes", lambda: 8e9)
    million, two_million = (
        ArrayStack(np.broadcast_to(np.float16(0), (n, 64, 64))) for n in (10**6, 2 * 10**6)
    )
    assert Job(million, Settings(), "stack").m == 8
    with pytest.raises(InputError, match="needs about 11.6 GB"):
        Job(two_million, Settings(), "stack")


def test_image_settings_are_refused_for_points():
    points = simulate_points(20).points
    for arguments, message in [({"size": 32}, "does not apply"), ({"group": "so2"}, "so3 or o3")]:
        with pytest.raises(InputError, match=message):
            InvariantEmbedding(**arguments).fit(points)
