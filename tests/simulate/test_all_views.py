import subprocess

import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
from scipy.spatial import ConvexHull
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from aspire_ginv.images.ctf import evaluate_ctf
from aspire_ginv.simulate.all_views import simulate_all_views
from aspire_ginv.simulate.files import write_simulation


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def summed_atom_by_atom(simulation, index):
    molecule, size = simulation.molecule, simulation.images.shape[-1]
    torsion_deg = simulation.state[[index]] * molecule.swing_deg
    atoms = molecule.hinge.conformations(torsion_deg, recentre=False)[0] @ simulation.rotations[index].T
    x, y = (atoms[:, :2] / simulation.pixel_angstrom - simulation.origins_px[index] + size // 2).T
    ky, kx = np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size)[:, None]
    spectrum = np.exp(-2j * np.pi * ky * y) @ np.exp(-2j * np.pi * kx * x).T
    k = np.hypot(ky, kx.T)
    spectrum *= np.exp(-2 * (np.pi * k * molecule.sigma_angstrom / simulation.pixel_angstrom) ** 2) * (
        k < 0.5
    )
    ctf = evaluate_ctf(simulation.ctf.take(slice(index, index + 1)), size, simulation.pixel_angstrom)
    return np.fft.irfft2(spectrum * ctf[0], (size, size))


@pytest.mark.parametrize(("size", "residue"), [(64, None), (33, None), (128, None), (48, 12)])
def test_images_are_the_posed_atoms(size, residue):
    simulation = simulate_all_views(3, size=size, max_shift=3, residue=residue)
    for index, image in enumerate(simulation.images):
        expected = summed_atom_by_atom(simulation, index)
        assert np.linalg.norm(image - expected) < 0.01 * np.linalg.norm(expected)


def test_relion_reconstructs_the_map_from_the_files(tmp_path, relion):
    simulation = simulate_all_views(400, size=32, max_shift=3, amplitude=0)
    write_simulation(simulation, tmp_path)
    command = ["relion_reconstruct", "--i", "refined.star", "--o", "map.mrc", "--ctf"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    theirs, ours = mrcfile.read(tmp_path / "map.mrc"), simulation.volume(0.5)
    assert correlation(theirs, ours) > 0.97
    assert correlation(theirs, np.roll(ours[::-1], 1, axis=0)) < 0.8


def test_the_tables_hold_the_truth_and_poses_with_small_errors(tmp_path):
    simulation = simulate_all_views(500, size=16, max_shift=2)
    write_simulation(simulation, tmp_path)
    truth = pd.read_csv(tmp_path / "truth.csv")
    refined, plain = (
        starfile.read(tmp_path / f"{name}.star")["particles"] for name in ("refined", "particles")
    )
    angles, origins = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"], ["rlnOriginXAngst", "rlnOriginYAngst"]
    pd.testing.assert_frame_equal(refined.drop(columns=angles + origins), plain)
    true, found = (
        Rotation.from_euler("ZYZ", table[angles].to_numpy(), degrees=True) for table in (truth, refined)
    )
    np.testing.assert_allclose(true.inv().as_matrix(), simulation.rotations, atol=1e-6)
    np.testing.assert_allclose(truth[origins], simulation.origins_px * simulation.pixel_angstrom, atol=1e-5)
    np.testing.assert_allclose(truth.state, simulation.state, atol=1e-6)
    np.testing.assert_allclose(truth.torsion_deg, 45 * simulation.state, atol=1e-5)
    assert np.degrees(np.mean((true.inv() * found).magnitude() ** 2) ** 0.5) == pytest.approx(2, rel=0.1)
    missed_px = (truth[origins] - refined[origins]).to_numpy() / simulation.pixel_angstrom
    assert np.mean(np.sum(missed_px**2, axis=1)) ** 0.5 == pytest.approx(0.4, rel=0.1)
    assert np.abs(simulation.rotations.mean(axis=0)).max() < 0.1  # all sides


def test_noise_has_the_asked_ratio():
    clean, noisy = (simulate_all_views(50, size=32, snr=snr).images for snr in (None, 0.1))
    assert np.mean(clean**2) / np.var(noisy - clean) == pytest.approx(0.1, rel=0.03)


def test_the_assembly_fills_two_thirds_of_the_box_and_only_its_arm_moves():
    simulation = simulate_all_views(1)
    shut, opened = simulation.volume(0), simulation.volume(1)
    dense = np.argwhere(np.maximum(shut, opened) > 0.2 * shut.max())
    assert pdist(dense[ConvexHull(dense).vertices]).max() / 64 == pytest.approx(0.65, abs=0.04)
    assert 0.1 < np.abs(shut - opened).sum() / 2 / shut.sum() < 0.25
    np.testing.assert_allclose(shut[:, :28], opened[:, :28], atol=0.01 * shut.max())


def test_a_partner_adds_its_own_projection_to_the_bound_particles_alone():
    plain, mixed = (simulate_all_views(300, size=24, bound_share=share) for share in (0, 0.3))
    assert plain.bound is None and mixed.bound.mean() == pytest.approx(0.3, abs=0.08)
    np.testing.assert_array_equal(mixed.images[~mixed.bound], plain.images[~mixed.bound])
    assert np.abs(mixed.images - plain.images)[mixed.bound].max(axis=(1, 2)).min() > 0.1 * plain.images.max()
    molecule = mixed.molecule
    ((_, spectra),) = molecule.slices(np.array([0.5]), np.eye(3)[None], 48, np.array([True]))
    along_z = molecule.volume(0.5, 48, bound=True).sum(axis=0)
    np.testing.assert_allclose(np.fft.irfft2(spectra[0]), along_z, atol=0.02 * along_z.max())
    assert 1.04 < along_z.sum() / molecule.volume(0.5, 48).sum() < 1.1
