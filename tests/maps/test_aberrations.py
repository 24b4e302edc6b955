"""The optics that matter at high resolution, against RELION, and from cryoSPARC's tables."""

import subprocess

import mrcfile
import numpy as np
import pytest
import starfile
from particle_files import cs_fields, images, publish, write_cs, write_mrc
from stacks import save_star

from aspire_ginv import read_particles
from aspire_ginv.images.ctf import ctf_at, odd_phases
from aspire_ginv.images.frame import choose_frame
from aspire_ginv.images.masking import Background
from aspire_ginv.io.inputs.poses import recorded_poses
from aspire_ginv.io.outputs.results import reopen_input
from aspire_ginv.maps.halves import reconstruct_map
from aspire_ginv.volumes.posed import Posed
from aspire_ginv.volumes.window import FullWindow
from scripts.benchmarks.motion_scores import shell_correlations

N, SIZE = 600, 24
OF_A_GROUP = {
    "tilt": {"rlnBeamTiltX": 4.0, "rlnBeamTiltY": -2.5},
    "odd": {"rlnOddZernike": "[3,-2,90,20,-30,-60]"},
    "even": {"rlnEvenZernike": "[0.3,12,5,-9,200,-20,10,15,-300]"},
    "magnification": {"rlnMagMat00": 1.05, "rlnMagMat01": 0.04, "rlnMagMat10": -0.01, "rlnMagMat11": 0.96},
}
OF_A_GROUP["together"] = {label: value for part in OF_A_GROUP.values() for label, value in part.items()}
OF_A_GROUP["together"]["rlnOddZernike"] = "[3,-2,90,0,0,-60]"  # beside a tilt, RELION writes no coma
OF_A_PARTICLE = {
    "scale": {"rlnCtfScalefactor": np.resize([1.5, 0.2, 0.3], N)},
    "b_factor": {"rlnCtfBfactor": np.resize([0.0, 200, 400], N)},
}


def our_map(star):
    stack = read_particles(star)
    reader = FullWindow.of(choose_frame(stack, SIZE), Background(SIZE / 2, 0))
    return reconstruct_map(reader, Posed(stack, recorded_poses(stack), np.zeros((N, 2))), np.arange(N))


@pytest.mark.parametrize("name", [*OF_A_GROUP, *OF_A_PARTICLE])
def test_each_acts_as_in_relion_reconstruct(relion, tmp_path, name):
    """The images are noise, so two maps of them agree only if every phase and weight does."""
    rng = np.random.default_rng(0)
    noise, defocus = rng.standard_normal((N, SIZE, SIZE), "f4"), rng.uniform(3000, 6000, N)
    rows = {label: rng.uniform(-180, 180, N) for label in ("rlnAngleRot", "rlnAnglePsi", "rlnDefocusAngle")}
    rows |= {label: rng.uniform(-3, 3, N) for label in ("rlnOriginXAngst", "rlnOriginYAngst")}
    rows |= {"rlnAngleTilt": np.degrees(np.arccos(rng.uniform(-1, 1, N)))}
    rows |= {"rlnDefocusU": defocus + 500, "rlnDefocusV": defocus}
    plain = save_star(tmp_path / "plain", noise, 1.2, **rows)
    star = save_star(tmp_path, noise, 1.2, OF_A_GROUP.get(name), **rows, **OF_A_PARTICLE.get(name, {}))
    words = "relion_reconstruct --i input.star --o theirs.mrc --ctf --skip_gridding"
    subprocess.run(words.split(), cwd=tmp_path, check=True, capture_output=True)
    theirs = mrcfile.read(tmp_path / "theirs.mrc")
    ball = np.linalg.norm(np.indices(theirs.shape) - SIZE // 2, axis=0) < SIZE / 2 - 3  # inside their mask
    right, wrong = (shell_correlations(our_map(table) * ball, theirs * ball)[6:11] for table in (star, plain))
    assert right.mean() > 0.95 and wrong.mean() < 0.85


@pytest.fixture
def exposures(tmp_path):
    """A cryoSPARC table of four exposure groups, each with aberrations of its own, and its fields."""
    rng, groups = np.random.default_rng(0), np.arange(12) % 4
    sizes = {"tilt_A": (2, 4e4), "shift_A": (2, 0.3), "trefoil_A": (2, 4e4), "tetra_A": (4, 1e6)}
    fields = cs_fields(12) | {"ctf/exp_group_id": groups, "alignments3D/split": np.arange(12) // 5 % 2}
    fields |= {
        f"ctf/{name}": rng.normal(0, size, (4, width))[groups] for name, (width, size) in sizes.items()
    }
    fields |= {"ctf/anisomag": rng.normal(0, 0.005, (4, 4))[groups]}
    fields |= {"ctf/scale": rng.uniform(0.5, 1, 12), "ctf/bfactor": rng.uniform(0, 30, 12)}
    write_mrc(tmp_path / "stack.mrc", images(12))
    return read_particles(write_cs(tmp_path / "particles.cs", fields)), fields


FREQUENCIES = np.random.default_rng(1).uniform(-0.5, 0.5, (2, 40))


def test_cryosparcs_terms_give_their_phases(exposures):
    particles, fields = exposures
    kx, ky = np.moveaxis((fields["ctf/anisomag"].reshape(-1, 2, 2) + np.eye(2)) @ FREQUENCIES / 2, 1, 0)
    k, angle, wavelength = np.hypot(kx, ky), np.arctan2(ky, kx), particles.ctf.wavelength_angstrom[0]

    def wave(name, order, first=0):
        cosine, sine = fields[f"ctf/{name}_A"].T[first : first + 2, :, None]
        return cosine * np.cos(order * angle) + sine * np.sin(order * angle)

    odd = -k * wave("shift", 1) + wavelength**2 * k**3 * (wave("tilt", 1) + wave("trefoil", 3) / 3)
    np.testing.assert_allclose(odd_phases(particles.ctf, FREQUENCIES, 2), 2 * np.pi * odd, atol=1e-4)
    defocus = fields["ctf/df1_A"][:, None] - 500 + 500 * np.cos(2 * angle - np.pi / 3)
    fourth = 2.7e7 / 4 + wave("tetra", 2) + wave("tetra", 4, 2) / 4
    phases = np.pi * wavelength * defocus * k**2 - 2 * np.pi * wavelength**3 * fourth * k**4 + np.arcsin(0.1)
    expected = np.sin(phases) * np.exp(-fields["ctf/bfactor"][:, None] * k**2 / 4)
    np.testing.assert_allclose(ctf_at(particles.ctf, FREQUENCIES, 2), expected, atol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_real_tables_shift_and_tilt_oppose(tmp_path, sign):
    """The values are EMPIAR-11377's, whose alignment has absorbed the linear part of the coma."""
    write_mrc(tmp_path / "stack.mrc", images())
    fields = {"ctf/shift_A": [[0.071, 0.217]] * 6, "ctf/tilt_A": [[2941.0, 8577]] * 6}
    particles = read_particles(write_cs(tmp_path / "a.cs", cs_fields() | fields))
    particles.set_odd_phase_sign(sign)
    out, along_tilt = publish(tmp_path / "out", particles), np.outer([0.324, 0.946], [1 / 3, 1 / 3.85])
    for stack in (particles, reopen_input(out), read_particles(out / "particles.star")):
        phases_deg = np.degrees(odd_phases(stack.ctf, along_tilt, 1))
        np.testing.assert_allclose(phases_deg[0], [19 * sign, 0], atol=1)


def test_our_table_of_a_cryosparc_job_loses_nothing_that_relion_can_hold(exposures, tmp_path, relion):
    particles, fields = exposures
    star = publish(tmp_path / "out", particles) / "particles.star"
    subprocess.run(["relion_star_handler", "--i", star, "--o", "a.star"], cwd=tmp_path, check=True)
    optics, rows = starfile.read(tmp_path / "a.star").values()
    assert len(optics) == 4 and {"rlnBeamTiltX", "rlnMagMat01", "rlnOddZernike"} <= set(optics)
    assert list(rows["rlnOpticsGroup"] - 1) == list(fields["ctf/exp_group_id"])
    assert list(rows["rlnRandomSubset"] - 1) == list(fields["alignments3D/split"])
    ours, theirs = particles.ctf, read_particles(tmp_path / "a.star").ctf
    np.testing.assert_allclose(theirs.scale, fields["ctf/scale"], atol=1e-5)
    for function in (ctf_at, odd_phases):
        np.testing.assert_allclose(
            function(theirs, FREQUENCIES, 2), function(ours, FREQUENCIES, 2), atol=1e-3
        )


@pytest.mark.parametrize(
    "optics", [{"rlnOddZernike": "[1,x]"}, {"rlnBeamTiltX": np.inf}, {"rlnMagMat00": 2.0}], ids=str
)
def test_one_that_cannot_be_read_is_left_out_and_named(tmp_path, optics):
    particles = read_particles(save_star(tmp_path, images(), optics=optics, rlnDefocusU=9000.0))
    assert particles.ctf.odd_zernike is None and particles.ctf.magnification is None
    assert any(f"{next(iter(optics))} is not" in warning for warning in particles.warnings)
