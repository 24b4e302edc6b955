"""The demo's channel: its model is of real helices, and its images are of that model."""

import gemmi
import numpy as np
from scipy.spatial.distance import cdist

from aspire_ginv.images.ctf import evaluate_ctf
from aspire_ginv.io.inputs.symmetry import point_group
from aspire_ginv.simulate.channel import BOX_ANGSTROM, channel_subunit, simulate_channels
from aspire_ginv.simulate.density import gaussian_density
from aspire_ginv.simulate.files import write_channels


def test_the_model_has_the_bonds_and_hand_of_an_alpha_helix(tmp_path):
    write_channels(simulate_channels(2, 16, None), tmp_path)
    chains = gemmi.read_structure(str(tmp_path / "model.pdb"))[0]
    before, residue, after = chains["B"][3:6]
    n, ca, c, o, cb = (atom.pos for atom in residue)
    bonds = n.dist(ca), ca.dist(c), c.dist(o), ca.dist(cb), c.dist(after[0].pos)
    np.testing.assert_allclose(bonds, [1.46, 1.52, 1.23, 1.53, 1.33], atol=0.05)
    np.testing.assert_allclose(
        np.degrees(gemmi.calculate_phi_psi(before, residue, after)), [-60, -45], atol=7
    )
    assert np.dot((n - ca).tolist(), np.cross((c - ca).tolist(), (cb - ca).tolist())) > 2  # an L-amino acid
    first, second = ([atom.pos.tolist() for own in chains[name] for atom in own] for name in "AB")
    assert len(chains) == 3 and cdist(first, second).min() > 2.5


def test_an_image_is_the_projection_of_its_own_pattern():
    made, subunit, size = simulate_channels(6, 40, None), channel_subunit(), 40
    core = subunit.atoms_angstrom[~subunit.in_lid].reshape(-1, 3)

    def likeness(k, pattern):
        parts = [
            np.vstack([core, subunit.lid_angstrom(up)]) @ turn.T
            for up, turn in zip(pattern, point_group("C3"))
        ]
        atoms_px = np.vstack(parts) @ made.refined_rotations[k].T * size / BOX_ANGSTROM
        image = gaussian_density(atoms_px - [*made.refined_origins_px[k], 0], 0.4, size).sum(axis=0)
        seen = np.fft.irfft2(np.fft.rfft2(image) * evaluate_ctf(made.ctf, size, made.pixel_angstrom)[k])
        return np.corrcoef(seen.ravel(), made.images[k].ravel())[0, 1]

    for k, pattern in enumerate(made.up):
        assert likeness(k, pattern) > max(0.9, likeness(k, pattern ^ [1, 0, 0]))
