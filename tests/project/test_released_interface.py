"""What a release offered stays. support/interface.py printed each file in released/, on that release."""

import json
from pathlib import Path

import interface
import pytest

RECORDS = sorted((Path(__file__).parent / "released").glob("*.json"))


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_every_name_takes_the_arguments_that_it_took(released):
    today = interface.python_names()
    for name, old in released["python"].items():
        new = today[name]
        positional = [argument for argument in old if argument[1] != "KEYWORD_ONLY"]
        assert new[: len(positional)] == positional, name
        assert all(argument in new for argument in old), name
        assert all(argument in old for argument in new if argument[2] == "required"), name


def test_results_keep_their_fields_in_order(released):
    today = interface.returned_fields()
    for name, old in released["fields"].items():
        assert today[name][: len(old)] == old, name


def test_every_command_keeps_its_flags(released):
    today, commands = interface.flags(), {flag.split()[0] for flag in released["flags"]}
    for flag, old in released["flags"].items():
        new = today[flag]
        assert (new["switch"], new["default"]) == (old["switch"], old["default"]), flag
        assert new["required"] <= old["required"] and set(old["choices"]) <= set(new["choices"]), flag
    added = [flag for flag in today if flag not in released["flags"] and flag.split()[0] in commands]
    assert not [flag for flag in added if today[flag]["required"]]
    assert set(released["programs"]) <= set(interface.programs())
