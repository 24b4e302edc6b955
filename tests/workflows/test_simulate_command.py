import mrcfile
import numpy as np
import pandas as pd
import pytest

from aspire_ginv.cli.simulate import simulate
from aspire_ginv.errors import InputError
from aspire_ginv.simulate.all_views import simulate_all_views
from aspire_ginv.simulate.point_sets import simulate_points
from aspire_ginv.simulate.projections import simulate_images


def run(folder, flags):
    simulate.main(["-o", str(folder), *flags.split()], standalone_mode=False)


def visible(folder):
    return sorted(path.name for path in folder.glob("[!.]*"))


def test_every_flag_reaches_the_images(tmp_path, capsys):
    run(tmp_path, "--n 5 --size 17 --snr 2 --max-shift 1.5 --ctf --residue 12 --seed 3")
    expected = simulate_images(5, size=17, snr=2, max_shift=1.5, ctf=True, residue=12, seed=3)
    assert visible(tmp_path) == ["particles.mrcs", "particles.star", "truth.csv"]
    np.testing.assert_allclose(mrcfile.read(tmp_path / "particles.mrcs"), expected.images, atol=1e-4)
    printed = capsys.readouterr()
    assert not printed.out and "idealised Glucagon" in printed.err


@pytest.mark.parametrize(
    ("flags", "residue", "molecule"),
    [("", None, "invented assembly"), ("--residue 12 --ctf", 12, "Glucagon")],
)
def test_every_flag_reaches_all_views(tmp_path, capsys, flags, residue, molecule):
    run(tmp_path, f"--all-views --n 5 --size 17 --snr 2 --max-shift 1.5 --seed 3 {flags}")
    expected = simulate_all_views(5, size=17, snr=2, max_shift=1.5, residue=residue, seed=3)
    assert visible(tmp_path) == ["particles.mrcs", "particles.star", "refined.star", "truth.csv"]
    np.testing.assert_allclose(mrcfile.read(tmp_path / "particles.mrcs"), expected.images, atol=1e-4)
    assert molecule in capsys.readouterr().err


def test_all_views_of_a_given_structure(tmp_path, shared):
    run(tmp_path, f"--all-views --n 3 --size 16 --structure {shared}/data/1gcn.pdb")
    expected = simulate_all_views(3, size=16, structure=shared / "data/1gcn.pdb", residue=19)
    assert len(expected.molecule.hinge.atoms_angstrom) == 246
    np.testing.assert_allclose(mrcfile.read(tmp_path / "particles.mrcs"), expected.images, atol=1e-4)


def test_points_of_a_given_structure(tmp_path, shared):
    run(tmp_path, f"--points --n 7 --snr 10 --structure {shared}/data/1gcn.pdb")
    expected = simulate_points(7, snr=10, structure=shared / "data/1gcn.pdb")
    assert visible(tmp_path) == ["points.npy", "truth.csv"]
    np.testing.assert_array_equal(np.load(tmp_path / "points.npy"), expected.points)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "truth.csv").torsion_deg, expected.torsion_deg, atol=1e-6
    )


def test_only_overwrite_replaces_a_different_simulation(tmp_path, capsys):
    run(tmp_path, "--points --n 4")
    run(tmp_path, "--points --n 4")
    assert "already" in capsys.readouterr().err
    with pytest.raises(InputError, match="--overwrite"):
        run(tmp_path, "--points --n 5")
    assert len(np.load(tmp_path / "points.npy")) == 4
    run(tmp_path, "--n 2 --size 8 --overwrite")
    assert visible(tmp_path) == ["particles.mrcs", "particles.star", "truth.csv"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--points --size 64", "--size is for images"),
        ("--points --all-views", "--all-views is for images"),
        ("--all-views --residue 99", "numbered 99"),
        ("--residue 99", "numbered 99"),
        ("--snr -1", "snr must"),
    ],
)
def test_a_refusal_leaves_nothing(tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path / "out", flags)
    assert not list(tmp_path.iterdir())
