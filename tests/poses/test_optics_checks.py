"""Optics that a table declares, or gets wrong, on a molecule that holds still."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.fft
import starfile
from particle_files import cs_fields, write_cs, write_mrc
from scipy.spatial.transform import Rotation
from stacks import embed

from aspire_ginv import read_particles
from aspire_ginv.images.ctf import odd_phases, rfft_frequencies
from aspire_ginv.images.frame import choose_frame
from aspire_ginv.images.masking import Background
from aspire_ginv.poses.consensus import MotionInput, find_consensus
from aspire_ginv.poses.defocus_check import find_wrong_defoci
from aspire_ginv.report.warnings.posing import about_consensus
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.settings import Settings
from aspire_ginv.simulate.all_views import simulate_all_views
from aspire_ginv.simulate.files import write_simulation
from aspire_ginv.simulate.microscope import add_noise, expose, root_mean_square
from aspire_ginv.volumes.posed import Posed
from aspire_ginv.volumes.rotations import random_rotations
from aspire_ginv.volumes.window import Window

N, SIZE = 600, 32


@pytest.fixture(scope="module")
def still():
    return simulate_all_views(N, size=SIZE, snr=0.5, amplitude=0, origin_error_px=0.1)


def consensus_of(path):
    return find_consensus(MotionInput.checked(read_particles(path), Settings(motion=True)), Checkpoints())


def on_micrographs(folder, still, factors):
    """Each holds particles of nearly one defocus, and the table has that times the micrograph's factor."""
    write_simulation(still, folder)
    tables = starfile.read(folder / "refined.star")
    rows = tables["particles"]
    codes = (rows["rlnDefocusU"] + rows["rlnDefocusV"]).to_numpy().argsort().argsort() * len(factors) // N
    rows["rlnMicrographName"] = [f"m{k}.mrc" for k in codes]
    rows[["rlnDefocusU", "rlnDefocusV"]] *= np.array(factors)[codes, None]
    starfile.write(tables, folder / "refined.star")
    return folder / "refined.star", codes


@pytest.mark.slow
def test_micrographs_whose_ctf_fit_failed_are_named_and_left_out(tmp_path, still):
    factors = np.ones(20)
    factors[[3, 9, 12, 17]] = 2, 3, 0.5, 2
    star, codes = on_micrographs(tmp_path, still, factors)
    embed(star, tmp_path / "out", "--motion")
    run = json.loads((tmp_path / "out/run.json").read_text())
    fits = pd.DataFrame(run["motion"]["failed_ctf_fits"]).set_index("micrograph")
    ratios = fits["recorded_defocus_angstrom"] / fits["fitted_defocus_angstrom"]
    assert ratios.to_dict() == pytest.approx({f"m{k}.mrc": factors[k] for k in (3, 9, 12, 17)}, rel=0.15)
    assert run["motion"]["finding"] == "One state, and no motion above the noise."
    assert "wrong for 4 of the micrographs" in " ".join(run["warnings"])
    assert "had failed (120 particles) were left out" in (tmp_path / "out/report.html").read_text()
    table, wrong = pd.read_csv(tmp_path / "out/embedding.csv"), factors[codes] != 1
    assert table["state"][wrong].isna().all() and table["outlier_score"][wrong].min() > 5


def test_real_failed_fits_are_told_by_their_rings_whatever_the_poses(shared, tmp_path):
    folder = shared / "data/betagalactosidase"
    tables, failed = (starfile.read(folder / name) for name in ("particles.star", "failed_ctf_fit.star"))
    codes, labels = pd.factorize(tables["particles"]["rlnMicrographName"])[0], ["rlnDefocusU", "rlnDefocusV"]
    tables["particles"].loc[codes % 4 == 0, labels] = failed["particles"][labels]
    starfile.write(tables, tmp_path / "mixed.star")
    for star, expected in ((tmp_path / "mixed.star", [0, 4, 8]), (folder / "particles.star", [])):
        stack, poses = (
            read_particles(star, datadir=folder),
            random_rotations(np.random.default_rng(0), len(codes)),
        )
        window = Window.tight(choose_frame(stack, 64), Background(26, 0), 16)
        found = find_wrong_defoci(
            Posed(stack, poses, np.zeros((len(codes), 2))), window, np.eye(3)[None], codes, 0
        )
        assert sorted(found.micrographs) == expected and (np.abs(found.fitted_angstrom - 9500) < 2000).all()


@pytest.mark.parametrize("factor", [1, 1.15])
def test_no_micrograph_is_blamed_for_what_all_share(tmp_path, still, factor):
    found = consensus_of(on_micrographs(tmp_path, still, [factor] * 20)[0])
    assert not found.failed_fits and found.used.all()


@pytest.mark.parametrize(
    ("true", "size", "taken", "words"), [(1, 1, 1, ""), (-1, 1, -1, "opposite"), (-1, 1e-3, 1, "not confirm")]
)
def test_the_sign_of_cryosparcs_tilt_is_taken_from_the_particles(tmp_path, still, true, size, taken, words):
    ctf, pixel = still.ctf, still.pixel_angstrom
    fields = cs_fields(N) | {"blob/shape": np.full((N, 2), SIZE), "blob/psize_A": np.full(N, pixel)}
    fields |= {"ctf/df1_A": ctf.defocus_u_angstrom, "ctf/df2_A": ctf.defocus_v_angstrom}
    fields |= {"ctf/df_angle_rad": ctf.defocus_angle_rad, "ctf/tilt_A": [[0, 5e3 * size * pixel**3]] * N}
    fields |= {"alignments3D/pose": Rotation.from_matrix(still.rotations).inv().as_rotvec()}
    write_mrc(tmp_path / "stack.mrc", still.images, pixel=pixel)
    table = write_cs(tmp_path / "particles.cs", fields)
    phases = true * odd_phases(read_particles(table).ctf, rfft_frequencies(SIZE), pixel).reshape(N, SIZE, -1)
    images = scipy.fft.irfft2(scipy.fft.rfft2(still.images) * np.exp(1j * phases))
    write_mrc(tmp_path / "stack.mrc", images, pixel=pixel)
    found = consensus_of(table)
    assert found.posed.stack.odd_phase_sign == taken
    assert [words in text for text in about_consensus(found)] == [True] * bool(words)


def two_collections(folder, still, magnification, scales):
    """The later half of the rows is magnified, and has an optics group that says so."""
    later, rng = np.arange(N) >= N // 2, np.random.default_rng(0)
    rotations = still.rotations * np.where(later, magnification, 1)[:, None, None]
    ctf = replace(still.ctf, magnification=np.where(later, magnification, 1)[:, None, None] * np.eye(2))
    spectra = still.molecule.slices(still.state, rotations, SIZE, None)
    images = expose(spectra, still.origins_px, ctf, SIZE, still.pixel_angstrom) * scales[:, None, None]
    add_noise(images, root_mean_square(images), 0.5, rng)
    write_simulation(replace(still, images=images.astype("f4")), folder)
    optics, rows = starfile.read(folder / "refined.star").values()
    optics = pd.concat([optics, optics.assign(rlnOpticsGroup=2, rlnOpticsGroupName="later")])
    optics = optics.assign(rlnMagMat00=[1, magnification], rlnMagMat11=[1, magnification])
    rows = rows.assign(rlnOpticsGroup=1 + later, rlnCtfScalefactor=scales)
    starfile.write({"optics": optics, "particles": rows}, folder / "refined.star")
    return folder / "refined.star"


@pytest.mark.slow
def test_a_declared_magnification_makes_no_state_and_a_declared_scale_no_junk(tmp_path, still):
    star = two_collections(tmp_path, still, 1.05, np.resize([1.2, 1.2, 0.3], N))
    embed(star, tmp_path / "out", "--motion", "--conditions", "none")
    run = json.loads((tmp_path / "out/run.json").read_text())
    assert run["motion"]["finding"] == "One state, and no motion above the noise."
