import shutil
from pathlib import Path

import pytest

from aspire_ginv.cli.main import _tune_process
from aspire_ginv.runtime.quiet_aspire import import_aspire

_tune_process()  # as the command does, since most tests call it in this process
import_aspire()  # so that tests which use ASPIRE leave no logs/ behind

# These run whole commands, a browser or a cluster. Single slow tests elsewhere carry the mark themselves.
SLOW = (
    "api/test_aspire",
    "cli/test_relion_job",
    "embedding/test_accuracy",
    "embedding/test_mask",
    "embedding/test_small_copies",
    "io/inputs/test_mutated_input",
    "io/inputs/test_properties",
    "io/inputs/test_whole_runs",
    "project/test_docs",
    "project/test_manners",
    "report/test_report_",
    "runtime/test_cluster",
    "runtime/test_code_cache",
    "runtime/test_file_faults",
    "runtime/test_interruptions",
    "runtime/test_resuming",
    "scripts/",
    "workflows/",
)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return folder


@pytest.fixture(scope="session")
def relion():
    if not shutil.which("relion_star_handler"):
        pytest.skip("RELION is not installed (Debian: apt-get install relion)")
