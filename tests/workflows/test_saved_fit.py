"""The fit that a result saves, and the report that is made from it."""

import numpy as np
import pytest
from stacks import command

from aspire_ginv import InputError
from aspire_ginv.heterogeneity.result import MotionResult
from aspire_ginv.report.page import write_page
from aspire_ginv.runtime.checkpoints import Checkpoints
from aspire_ginv.runtime.threads import serial_blas
from aspire_ginv.simulate.all_views import simulate_all_views
from aspire_ginv.simulate.files import write_simulation
from aspire_ginv.workflows.fitting import report_page


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    write_simulation(simulate_all_views(500, size=16, snr=1, origin_error_px=0.1), folder)
    assert command("embed", folder / "refined.star", "--motion", "-o", folder / "out") == 0
    return folder / "out"


def test_a_loaded_fit_gives_any_particles_likelihood_and_place(out):
    result, rows = MotionResult(out), np.arange(100, 400)
    posed = result.at_size(16)[1].take(rows)
    with serial_blas():
        likelihoods, placed = (
            result.fit.fit_particles(posed).likelihoods,
            result.fit.place(posed, Checkpoints()),
        )
    np.testing.assert_allclose(placed.coordinates, result.result.coordinates[rows], atol=1e-3)
    position = result.fit.population.findings(likelihoods)[:, 2]
    assert np.corrcoef(position, result.own["position_1"][rows])[0, 1] > 0.98


def test_the_report_follows_from_the_saved_result_alone(out, tmp_path):
    write_page(tmp_path / "again.html", report_page(MotionResult(out)))
    assert (tmp_path / "again.html").read_bytes() == (out / "report.html").read_bytes()


def test_a_damaged_fit_is_named(out, tmp_path):
    (tmp_path / "fit.npz").write_bytes((out / "fit.npz").read_bytes()[:999])
    result = MotionResult(tmp_path, result=MotionResult(out).result)
    with pytest.raises(InputError, match="fit.npz is not as embed wrote it"):
        result.at_size(16)
