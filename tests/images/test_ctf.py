import subprocess

import mrcfile
import numpy as np
import scipy.fft
from stacks import save_star

from aspire_ginv import read_particles
from aspire_ginv.images.ctf import evaluate_ctf
from aspire_ginv.images.frame import choose_frame, frequency_radii, read_spectra

SIZE, PIXEL = 48, 3.0
OPTICS = {
    "rlnDefocusU": [9000.0, 15000, 7000],
    "rlnDefocusV": [6000.0, 14000, 9500],
    "rlnDefocusAngle": [30.0, 115, -70],
    "rlnPhaseShift": [0.0, 70, 135],
    "rlnCtfBfactor": [0.0, 0, 80],
}


def test_ctf_and_origins_are_those_of_relion_project(relion, tmp_path):
    volume = np.zeros((SIZE,) * 3, np.float32)
    volume[24, 24, 24], volume[22, 26, 27] = 1, 0.4
    mrcfile.write(tmp_path / "volume.mrc", volume, voxel_size=PIXEL)
    poses = dict.fromkeys(["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"], 0.0)
    blank = np.zeros((3, SIZE, SIZE), np.float32)

    def project(name, flags, x=0.0, y=0.0):
        star = save_star(
            tmp_path / name, blank, PIXEL, **OPTICS, **poses, rlnOriginXAngst=x, rlnOriginYAngst=y
        )
        words = [
            "relion_project",
            "--i",
            "../volume.mrc",
            "--o",
            "stack",
            "--ang",
            star,
            "--angpix",
            str(PIXEL),
        ]
        subprocess.run(words + flags, cwd=star.parent, check=True, capture_output=True)
        return read_particles(star)

    plain, filtered, moved = (
        project("plain", []),
        project("ctf", ["--ctf"]),
        project("moved", ["--ctf"], 6.0, -9.0),
    )
    rows, inside = np.arange(3), frequency_radii(SIZE) < SIZE / 2 - 1
    ratio = scipy.fft.rfft2(filtered.read(rows))[:, inside] / scipy.fft.rfft2(plain.read(rows))[:, inside]
    np.testing.assert_allclose(ratio, evaluate_ctf(filtered.ctf, SIZE, PIXEL)[:, inside], atol=2e-3)
    centred, recentred = (read_spectra(stack, rows, choose_frame(stack, None)) for stack in (filtered, moved))
    np.testing.assert_allclose(recentred[:, inside], centred[:, inside], atol=0.02)
