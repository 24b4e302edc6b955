import shutil
from pathlib import Path

import pytest

from aspire_ginv.cli.main import _tune_process
from aspire_ginv.runtime.quiet_aspire import import_aspire

_tune_process()  # as the command does, since most tests call it in this process
import_aspire()  # so that tests which use ASPIRE leave no logs/ behind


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
