import shutil
import subprocess

import gemmi
import mrcfile
import numpy as np
import pandas as pd
import pytest
import starfile
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from aspire_ginv.errors import InputError
from aspire_ginv.images.ctf import evaluate_ctf
from aspire_ginv.simulate.files import write_simulation
from aspire_ginv.simulate.glucagon import SEQUENCE, idealised_glucagon
from aspire_ginv.simulate.hinge import load_hinge
from aspire_ginv.simulate.point_sets import simulate_points
from aspire_ginv.simulate.projections import simulate_images
from aspire_ginv.simulate.render import fitting_box_angstrom


def analytic(simulation, atoms_angstrom):
    """Unit-peak Gaussians at the (x, y) of `(n, atoms, 3)` positions, turned and shifted as recorded."""
    size, pixel = simulation.images.shape[1], simulation.pixel_angstrom
    places = (atoms_angstrom[..., :2] @ [1, 1j]) * np.exp(1j * np.radians(simulation.angle_deg))[:, None]
    places += pixel * (simulation.shift_px @ [1, 1j])[:, None]
    axis = pixel * (np.arange(size) - size // 2)
    across, down = (np.exp(-((axis - part[..., None]) ** 2) / 4.5) for part in (places.real, places.imag))
    return down.swapaxes(1, 2) @ across


def dihedral_deg(*atoms):
    return np.degrees(gemmi.calculate_dihedral(*(gemmi.Position(*atom) for atom in atoms)))


def pdb_line(name, residue, chain, number, position, altloc=" ", record="ATOM"):
    x, y, z = position
    site = f"{record:6}    1  {name:3}{altloc}{residue:>3} {chain}{number:4d}    "
    return f"{site}{x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           {name[0]}\n"


def chain_lines(chain="A", offset=0):
    names = gemmi.expand_one_letter_sequence(SEQUENCE, gemmi.ResidueKind.AA)
    return [
        pdb_line(name, names[index], chain, index + 1, position + offset)
        for index, atoms in enumerate(idealised_glucagon())
        for name, position in atoms.items()
    ]


@pytest.mark.parametrize(("size", "residue"), [(64, 19), (65, 8), (96, 19)])
def test_images_are_the_analytic_projections(size, residue):
    simulation = simulate_images(5, size=size, max_shift=3, residue=residue, recentre=True)
    expected = analytic(simulation, load_hinge(None, residue).conformations(simulation.torsion_deg))
    assert simulation.images.dtype == np.float32
    assert simulation.pixel_angstrom == 72 / size
    assert 1 < np.abs(simulation.shift_px).max() <= 3
    np.testing.assert_allclose(simulation.images, expected, atol=2e-4 * expected.max())


@pytest.mark.parametrize("size", [32, 33])
def test_a_coarse_box_holds_the_low_frequencies(size):
    fine, coarse = (simulate_images(3, size=side).images for side in (64, size))
    fine, coarse = (
        np.fft.fft2(np.fft.ifftshift(x, (1, 2)), norm="forward")[:, :9, :9] for x in (fine, coarse)
    )
    np.testing.assert_allclose(coarse, fine, atol=2e-3 * np.abs(fine).max())


def test_without_recentring_the_first_part_stays_still():
    hinge, simulation = load_hinge(None, 19), simulate_images(3)
    atoms = hinge.conformations(simulation.torsion_deg, recentre=False)
    assert np.abs(atoms - hinge.conformations(np.zeros(1)))[:, ~hinge.moving].max() < 1e-12
    expected = analytic(simulation, atoms)
    np.testing.assert_allclose(simulation.images, expected, atol=2e-4 * expected.max())


def test_view_is_the_direction_of_projection():
    view = np.array([1.0, -2, 0.5])
    simulation = simulate_images(3, view=view, recentre=True)
    facing = Rotation.align_vectors([[0, 0, 1]], [view])[0].as_matrix()
    expected = analytic(simulation, load_hinge(None, 19).conformations(simulation.torsion_deg) @ facing.T)
    np.testing.assert_allclose(simulation.images, expected, atol=2e-4 * expected.max())


def test_snr_and_seed():
    clean, noisy, again = (simulate_images(200, size=32, snr=snr, ctf=True) for snr in (None, 0.1, 0.1))
    assert np.mean(clean.images**2) / np.var(noisy.images - clean.images) == pytest.approx(0.1, rel=0.02)
    np.testing.assert_allclose(noisy.images, again.images, atol=1e-4)
    assert 0 <= clean.torsion_deg.min() < 10 and 170 < clean.torsion_deg.max() < 180
    assert np.ptp(clean.angle_deg) > 340
    assert not np.allclose(simulate_images(200, size=8, seed=1).torsion_deg, clean.torsion_deg)


def test_ctf_is_the_recorded_one_and_keeps_the_sign_of_the_mean():
    plain, filtered = (simulate_images(4, size=32, ctf=ctf) for ctf in (False, True))
    transfer = evaluate_ctf(filtered.ctf, 32, filtered.pixel_angstrom)
    assert plain.ctf is None
    np.testing.assert_allclose(
        filtered.images, np.fft.irfft2(np.fft.rfft2(plain.images) * transfer), atol=1e-4
    )
    np.testing.assert_allclose(filtered.images.mean(), 0.1 * plain.images.mean(), rtol=1e-3)


def test_junk_and_contrast_change_only_what_they_should():
    plain, mixed = simulate_images(80, size=32), simulate_images(80, size=32, junk=0.1, contrast=(0.6, 1.4))
    good = ~mixed.is_junk
    scales = mixed.images[good].sum(axis=(1, 2)) / plain.images[good].sum(axis=(1, 2))
    assert mixed.is_junk.sum() == 8
    assert np.array_equal(np.isnan(mixed.torsion_deg), mixed.is_junk)
    assert 0.6 <= scales.min() < 0.7 and 1.3 < scales.max() <= 1.4
    np.testing.assert_allclose(mixed.images[good], scales[:, None, None] * plain.images[good], atol=1e-3)
    strengths = np.sqrt(np.mean(mixed.images[~good] ** 2, axis=(1, 2)) / np.mean(plain.images**2))
    assert (strengths == 0).sum() == 2 and np.sort(strengths)[2] >= 0.7 and strengths.max() <= 2.5


def test_idealised_glucagon_is_a_sound_right_handed_helix():
    residues = idealised_glucagon()
    distances = pdist([position for atoms in residues for position in atoms.values()])
    assert sum(map(len, residues)) == 246
    assert distances.min() > 1.2
    assert (distances < 1.9).sum() == 245 + 7  # a tree, and seven rings that close
    for atoms, fourth in zip(residues, residues[4:]):
        assert 2.7 < np.linalg.norm(atoms["O"] - fourth["N"]) < 3.2
    assert dihedral_deg(*(atoms["CA"] for atoms in residues[:4])) == pytest.approx(50, abs=5)


def test_idealised_glucagon_has_the_atoms_and_chirality_of_the_crystal(shared):
    chain = gemmi.read_structure(str(shared / "data/1gcn.pdb"))[0][0]
    for residue, atoms in zip(chain, idealised_glucagon(), strict=True):
        real = {atom.name: atom.pos.tolist() for atom in residue}
        assert real.keys() == atoms.keys()
        for names in (["CA", "N", "C", "CB"], ["CB", "CA", "OG1", "CG2"]):
            if names[2] in real and names[3] in real:
                angles = [dihedral_deg(*(source[name] for name in names)) for source in (real, atoms)]
                assert angles[0] * angles[1] > 0
    assert fitting_box_angstrom(load_hinge(shared / "data/1gcn.pdb", 19)) == 72


def test_the_hinge_changes_one_psi_and_no_bond():
    labels = [(number, name) for number, atoms in enumerate(idealised_glucagon(), 1) for name in atoms]
    before, after = load_hinge(None, 19).conformations(np.array([0, 100]))
    for number in range(1, 29):
        path = [
            labels.index(label) for label in ((number, "N"), (number, "CA"), (number, "C"), (number + 1, "N"))
        ]
        turn = dihedral_deg(*after[path]) - dihedral_deg(*before[path])
        assert turn == pytest.approx(100 * (number == 19), abs=1e-6)
    close = pdist(before) < 2.5
    np.testing.assert_allclose(pdist(after)[close], pdist(before)[close])


@pytest.mark.parametrize("suffix", ["PDB", "cif"])
def test_an_untidy_structure_gives_the_same_hinge(tmp_path, suffix):
    first = chain_lines()
    first[1:2] = [first[1][:16] + "A" + first[1][17:], pdb_line("CA", "HIS", "A", 1, (9, 9, 9), altloc="B")]
    first.insert(3, pdb_line("H", "HIS", "A", 1, (1, 1, 1)))
    others = [pdb_line("K", "K", "A", 90, (3, 3, 3), record="HETATM")]
    others += [pdb_line("O", "HOH", "A", 91, (400, 0, 0), record="HETATM")]
    model = "".join([*first, "TER\n", *chain_lines("B", offset=50), "TER\n", *others])
    path = tmp_path / f"untidy.{suffix}"
    text = f"MODEL        1\n{model}ENDMDL\nMODEL        2\n{model}ENDMDL\nEND\n"
    path.write_text(
        text if suffix == "PDB" else gemmi.read_pdb_string(text).make_mmcif_document().as_string()
    )

    hinge, tidy = load_hinge(path, 19), load_hinge(None, 19)
    assert len(hinge.moving) == 2 * 246 + 1
    np.testing.assert_allclose(
        hinge.atoms_angstrom[hinge.moving], tidy.atoms_angstrom[tidy.moving], atol=2e-3
    )
    images = simulate_images(4, size=96, structure=path).images
    assert images.sum(axis=(1, 2)).std() < 1e-3 * images[0].sum()
    assert np.abs(np.r_[images[:, 0], images[:, :, 0]]).max() < 0.01 * images.max()


def test_point_sets():
    clean, noisy = simulate_points(300), simulate_points(300, snr=10)
    shapes = load_hinge(None, 19).conformations(clean.torsion_deg)
    turns = np.linalg.pinv(shapes) @ clean.points
    np.testing.assert_allclose(shapes @ turns, clean.points, atol=1e-9)
    np.testing.assert_allclose(turns @ turns.swapaxes(1, 2) - np.eye(3), 0, atol=1e-9)
    assert (np.linalg.det(turns) > 0).all() and np.abs(turns.mean(axis=0)).max() < 0.12
    assert np.ptp(clean.torsion_deg) > 350
    assert np.mean(clean.points**2) / np.var(noisy.points - clean.points) == pytest.approx(10, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "n must"),
        ({"size": 4}, "size must"),
        ({"seed": -1}, "seed must"),
        ({"snr": 0}, "power ratio"),
        ({"snr": float("nan")}, "power ratio"),
        ({"max_shift": 40}, "quarter of the box"),
        ({"junk": 5}, "share"),
        ({"contrast": (2, 1)}, "lowest, highest"),
        ({"view": (0, 0, 0)}, "direction"),
        ({"residue": 29}, "between 1 and 28"),
        ({"structure": "absent.pdb"}, "no such file"),
        ({"n": 10**11}, "GB"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        simulate_images(**options)


def test_files_hold_the_simulation_and_keep_the_truth_apart(tmp_path):
    simulation = simulate_images(6, size=16, ctf=True, max_shift=2, junk=0.2)
    write_simulation(simulation, tmp_path)
    with mrcfile.open(tmp_path / "particles.mrcs") as stack:
        assert stack.is_image_stack() and stack.voxel_size.x == 4.5
        np.testing.assert_array_equal(stack.data, simulation.images)
    particles = starfile.read(tmp_path / "particles.star")["particles"].set_index("rlnImageName")
    assert list(particles) == ["rlnOpticsGroup", "rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle"]
    assert particles.index[0] == "000001@particles.mrcs"
    np.testing.assert_allclose(
        np.radians(particles.rlnDefocusAngle), simulation.ctf.defocus_angle_rad, atol=1e-6
    )
    truth = pd.read_csv(tmp_path / "truth.csv")
    np.testing.assert_allclose(truth.torsion_deg, simulation.torsion_deg, atol=1e-6)
    np.testing.assert_allclose(truth[["shift_x_px", "shift_y_px"]], simulation.shift_px, atol=1e-6)
    np.testing.assert_array_equal(truth.is_junk, simulation.is_junk)


@pytest.mark.parametrize("ctf", [False, True])
def test_relion_opens_the_files(tmp_path, relion, ctf):
    simulation = simulate_images(4, size=16, ctf=ctf)
    write_simulation(simulation, tmp_path)
    command = [shutil.which("relion_stack_create"), "--i", "particles.star", "--o", "copy"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    np.testing.assert_allclose(mrcfile.read(tmp_path / "copy.mrcs"), simulation.images)
