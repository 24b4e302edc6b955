import numpy as np
import pytest
from stacks import save_star

from aspire_ginv import read_particles
from aspire_ginv.images.ctf_check import CtfFit
from aspire_ginv.poses.ab_initio import AbInitio
from aspire_ginv.poses.consensus import MotionInput, find_consensus
from aspire_ginv.report.warnings.inputs import about_input
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.settings import Settings


@pytest.mark.parametrize(("name", "failed"), [("failed_ctf_fit", True), ("particles", False)])
def test_a_real_failed_fit_is_blamed_on_the_defocus(shared, monkeypatch, name, failed):
    particles = read_particles(shared / f"data/betagalactosidase/{name}.star")
    monkeypatch.setattr(AbInitio, "run", lambda *_: (None, None))
    monkeypatch.setattr("aspire_ginv.poses.consensus._check_optics", lambda found, _: found)
    consensus = find_consensus(
        MotionInput.checked(particles, Settings(motion=True, symmetry="C1")), Checkpoints()
    )
    warned = " ".join(about_input(particles))
    assert consensus.ctf_failed is failed and bool(warned) == failed
    assert (warned.startswith("The defocus or") and "figure of merit is only 0.03" in warned) == failed


@pytest.mark.parametrize(("merit", "doubted"), [(0.02, True), (0.2, False), (0, False), (-999, False)])
def test_a_poor_figure_of_merit_alone_raises_a_doubt(tmp_path, merit, doubted):
    images = np.random.default_rng(0).standard_normal((80, 32, 32), "f4")
    ctf = {"rlnDefocusU": 1e4, "rlnDefocusV": 1e4, "rlnDefocusAngle": 0, "rlnCtfFigureOfMerit": merit}
    warned = " ".join(about_input(read_particles(save_star(tmp_path, images, 5.0, **ctf))))
    assert ("no Thon rings that confirm" in warned) == doubted


def test_a_ctf_fails_only_where_its_phase_is_off():
    slightly_off = CtfFit(1.1, np.nan, 2, first_zero_angstrom=20)
    assert slightly_off.fails_within(10) and not slightly_off.fails_within(15)
    assert slightly_off._replace(merit=0.02).fails_within(15) and not CtfFit(None, 0.02, 2, 20).fails_within(
        5
    )
