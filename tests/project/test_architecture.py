"""The code is laid out, and imports run one way, as docs/architecture.md says."""

import ast
import graphlib
import subprocess
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import aspire_ginv

PACKAGE = Path(aspire_ginv.__file__).parent
ROOT = Path(__file__).resolve().parents[2]
TOP_LEVEL = {
    *(".ci", ".gitattributes", ".gitignore", "LICENSE", "README.md", "pyproject.toml", "setup.cfg"),
    *("aspire_ginv", "data", "docs", "scripts", "tests"),
}
BASE = {"errors", "labels", "runtime"}
SOLID = BASE | {"inputs.stack", "inputs.directions", "images", "kernels", "volumes"}
STEPS = {"poses", "modes", "states", "maps", "bodies"}
CORE = SOLID | STEPS | {"settings", "inputs", "averages", "points", "graph"}
MAY_IMPORT = {
    "errors": set(),
    "labels": set(),
    "runtime": {"errors"},
    "settings": {"errors"},
    "inputs": BASE,
    "graph": BASE,
    "report": BASE,
    "outputs": BASE | {"inputs"},
    "kernels": BASE | {"graph.metric"},
    "images": BASE | {"inputs.stack", "kernels"},
    "averages": BASE | {"inputs.stack", "images", "kernels", "graph"},
    "volumes": BASE | {"inputs.stack", "inputs.directions", "images", "kernels"},
    "poses": SOLID,
    "modes": SOLID,
    "states": BASE | {"settings", "volumes", "modes"},
    "maps": SOLID,
    "bodies": SOLID | {"modes", "maps"},
    "points": BASE | {"graph.metric", "graph.euclidean"},
    "simulate": BASE | {"settings", "inputs", "images.ctf"},
    "embedding": CORE,
    "diagnosis": CORE | {"embedding"},
    "contents": CORE | {"embedding", "diagnosis", "outputs", "report"},
    "commands": CORE | {"embedding", "diagnosis", "contents", "outputs", "report", "simulate"},
    "api": CORE | {"embedding", "diagnosis", "commands"},
    "cli": BASE | {"settings", "inputs", "outputs", "simulate", "commands"},
    "__main__": {"cli"},
}


def imports():
    """Each module's imports from the package, by dotted names within it."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if parts != ("__init__",):
            nodes = [
                node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
            ]
            package = ".".join(("aspire_ginv", *parts[:-1]))
            names = {resolve_name("." * node.level + (node.module or ""), package) for node in nodes}
            found[".".join(parts)] = {
                name.split(".", 1)[1] for name in names if name.startswith("aspire_ginv.")
            }
    return found


def test_each_folder_imports_only_what_it_may():
    for module, names in imports().items():
        folder = module.split(".")[0]
        allowed = MAY_IMPORT[folder] | {folder}
        assert {
            name for name in names if name not in allowed and name.split(".")[0] not in allowed
        } == set(), module


def test_no_module_imports_itself_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(imports()).static_order())) > 50


def test_no_folder_imports_itself_in_a_circle():
    folders = {folder: {name.split(".")[0] for name in names} for folder, names in MAY_IMPORT.items()}
    assert set(graphlib.TopologicalSorter(folders).static_order()) == set(MAY_IMPORT)


def test_no_two_functions_or_classes_share_a_name():
    names = Counter(
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
    )
    # Installed launchers call the `main` of each of the two programs.
    assert {name: count for name, count in names.items() if count > 1} == {"main": 2}


def test_the_tests_mirror_the_package():
    folders = {path.relative_to(ROOT / "tests").parts[0] for path in (ROOT / "tests").rglob("test_*.py")}
    assert folders - {"project", "scripts"} <= {path.name for path in PACKAGE.iterdir() if path.is_dir()}


def test_the_top_level_holds_nothing_unknown():
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    paths = subprocess.check_output(listing, cwd=ROOT, text=True).strip("\0").split("\0")
    assert {path.split("/")[0] for path in paths} == TOP_LEVEL
