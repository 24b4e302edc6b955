import mrcfile
import numpy as np
import pandas as pd
import pytest

from aspire_ginv.cli.simulate import simulate
from aspire_ginv.errors import InputError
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
        ("--residue 99", "numbered 99"),
        ("--snr -1", "snr must"),
    ],
)
def test_a_refusal_leaves_nothing(tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path / "out", flags)
    assert not list(tmp_path.iterdir())
