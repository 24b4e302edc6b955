"""The scores that the manual promises, on stacks whose seeds were never used for tuning."""

import subprocess
import sys
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
import scipy.fft
from stacks import embed, hinge

from aspire_ginv import EmbeddingWarning, InvariantEmbedding, simulate_images
from aspire_ginv.images.frame import frequency_radii
from aspire_ginv.simulate import projections
from aspire_ginv.simulate.render import project
from scripts.benchmarks.accuracy import on_tilted_ice
from scripts.benchmarks.scoring import area_under_curve, glucagon_score, true_directions, view_score

PROJECTIONS = {}


def project_once(molecule, torsion_deg, poses, *box):
    """One seed gives the same projections at any noise, and they take most of the time."""
    key = (molecule.moving.tobytes(), torsion_deg.tobytes(), poses.tobytes(), *box)
    if key not in PROJECTIONS:
        PROJECTIONS[key] = list(project(molecule, torsion_deg, poses, *box))
    return ((rows, spectra.copy()) for rows, spectra in PROJECTIONS[key])


@cache
def glucagon(n=1000, **case):
    with patch.object(projections, "project", project_once):
        return simulate_images(n, seed=500, **case)


def score(simulation, **settings):
    return glucagon_score(
        InvariantEmbedding(**settings).fit_transform(simulation.images), simulation.torsion_deg
    )


@pytest.mark.filterwarnings("ignore::aspire_ginv.EmbeddingWarning")
@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("snr", [None, 1.26])
@pytest.mark.parametrize("kernel", ["min", "integral", "bispectrum", "euclidean"])
def test_invariant_kernels_find_the_torsion_and_the_control_does_not(kernel, snr, plain):
    found = score(glucagon(400, snr=snr, size=40), kernel=kernel, plain=plain)
    assert found < 0.3 if kernel == "euclidean" else found >= 0.98


@pytest.mark.parametrize(
    ("case", "least"),
    [
        ({"snr": 0.1}, 0.98),
        ({"snr": 0.03}, 0.92),
        ({"n": 400, "snr": 1.26, "max_shift": 3}, 0.98),
        ({"n": 400, "snr": None, "max_shift": 3}, 0.98),
        ({"snr": 0.1, "contrast": (0.6, 1.4)}, 0.96),
        ({"snr": 0.4, "size": 33, "residue": 10, "view": (0, 1, 2)}, 0.98),
    ],
    ids=str,
)
def test_glucagon_score(case, least):
    assert score(glucagon(**case)) >= least


def test_junk_is_ranked_and_takes_no_coordinate():
    simulation = glucagon(snr=0.1, junk=0.05)
    fitted = InvariantEmbedding().fit(simulation.images)
    assert glucagon_score(fitted.embedding_, simulation.torsion_deg) >= 0.97
    assert area_under_curve(fitted.outlier_score_, simulation.is_junk) >= 0.95
    assert (fitted.embedding_[simulation.is_junk, :3] ** 2).sum(axis=0).max() < 0.2 * 1000


@pytest.mark.parametrize("snr", [0.1, 0.01])
def test_a_centred_stack_is_left_alone(snr):
    images = glucagon(snr=snr).images
    found, declared = (InvariantEmbedding(max_shift=reach).fit_transform(images) for reach in (None, 0))
    np.testing.assert_array_equal(found, declared)


def test_tilted_ice_is_levelled():
    simulation = glucagon(snr=0.03)
    found = InvariantEmbedding().fit_transform(on_tilted_ice(simulation.images, 0.5))
    assert glucagon_score(found, simulation.torsion_deg) >= 0.9


def test_coloured_noise_is_whitened():
    clean, rng = glucagon(snr=None), np.random.default_rng(0)
    colour = 1 + 6 * np.exp(-0.5 * ((frequency_radii(64) - 7) / 2) ** 2)
    noise = scipy.fft.irfft2(scipy.fft.rfft2(rng.standard_normal(clean.images.shape)) * colour)
    images = clean.images + np.sqrt(np.mean(clean.images**2) / 0.3) * noise
    assert glucagon_score(InvariantEmbedding().fit_transform(images), clean.torsion_deg) >= 0.98


@pytest.mark.parametrize("shift_px", [0, 2])
def test_sign_offset_and_scale_do_not_matter(shift_px):
    images, rng = hinge(200, shift_px=shift_px)[0], np.random.default_rng(0)
    scales = rng.choice([-1, 1], (200, 1, 1)) * 10 ** rng.uniform(-12, 12, (200, 1, 1))
    expected = InvariantEmbedding(n_components=3).fit_transform(images)
    for changed in (-images, (images + rng.uniform(-20, 20, (200, 1, 1))) * scales):
        np.testing.assert_allclose(
            InvariantEmbedding(n_components=3).fit_transform(changed), expected, atol=5e-3
        )


def test_masked_particles_work():
    images, bend = hinge(300, snr=0.5)
    inside = np.hypot(*(np.indices((32, 32)) - 16)) < 13
    assert glucagon_score(InvariantEmbedding().fit_transform(images * inside), bend) >= 0.98


def test_pure_noise_is_called_noise():
    with pytest.warns(EmbeddingWarning, match="No signal"):
        InvariantEmbedding().fit(np.random.default_rng(0).standard_normal((500, 32, 32)))


@pytest.mark.parametrize(("shift", "least"), [("0", 0.94), ("3", 0.86)])
def test_view_score_on_relions_projections(shift, least, shared, relion, tmp_path):
    flags = ["--n", "3000", "--snr", "0.05", "--ctf", "--shift", shift, "--seed", "500"]
    subprocess.run([sys.executable, shared / "make_relion_stack.py", tmp_path, *flags], check=True)
    embed(tmp_path / "particles.star", tmp_path / "out", "--group", "o2")
    with np.load(tmp_path / "out/neighbors.npz") as neighbours:
        assert view_score(neighbours["indices"], true_directions(tmp_path / "particles.star")) >= least
