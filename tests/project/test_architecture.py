"""The code is laid out, and imports run one way, as docs/architecture.md says."""

import ast
import graphlib
import re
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
BASE = {"errors", "labels", "settings", "runtime"}
PIXELS = BASE | {"compiled", "io.inputs", "images"}
IN_3D = PIXELS | {"volumes"}
EMBEDDING = PIXELS | {"embedding.kernels", "embedding.graph"}
ANALYSIS = IN_3D | {"poses", "maps", "atoms", "heterogeneity"}
BOTH = ANALYSIS | {"embedding"}
MODEL = IN_3D | {
    f"heterogeneity.{name}"
    for name in ("differences", "intervals", "forward", "likelihoods", "thresholds", "weights")
}
# A module's rule is that of the innermost folder that has one.
MAY_IMPORT = {
    "errors": set(),
    "labels": set(),
    "settings": {"errors"},
    "runtime": {"errors"},
    "compiled": {"runtime"},
    "io": BASE,
    "io.inputs": BASE,
    "io.outputs": BASE | {"io.inputs"},
    "images": PIXELS - {"images"},
    "embedding": PIXELS,
    "embedding.graph": BASE,
    "embedding.kernels": BASE | {"compiled", "embedding.graph.metric"},
    "embedding.points": BASE | {"embedding.graph.metric", "embedding.graph.euclidean"},
    "embedding.images": PIXELS | {"embedding.kernels"},
    "embedding.averages": EMBEDDING | {"embedding.images"},
    "volumes": PIXELS,
    "poses": IN_3D | {"embedding.kernels", "atoms"},
    "maps": IN_3D,
    "atoms": IN_3D | {"maps"},
    "heterogeneity": IN_3D | {"io.outputs", "poses", "maps", "atoms"},
    "heterogeneity.modes": MODEL,
    "heterogeneity.states": MODEL | {"heterogeneity.modes"},
    "heterogeneity.subunits": MODEL | {"heterogeneity.modes", "heterogeneity.states"},
    "heterogeneity.localized": MODEL
    | {"heterogeneity.modes", "heterogeneity.states", "heterogeneity.subunits"},
    "heterogeneity.residues": MODEL | {"maps", "atoms"},
    "heterogeneity.bodies": MODEL | {"maps"},
    "heterogeneity.flex": MODEL | {"maps"},
    "simulate": BASE | {"io.inputs", "images.ctf"},
    "report": BOTH | {"io"},
    "workflows": BOTH | {"io", "report", "simulate"},
    "api": BOTH | {"report.warnings", "workflows"},
    "cli": BASE | {"io", "heterogeneity.result", "simulate", "workflows"},
    "__main__": {"cli"},
}


def within(name, folders):
    return [folder for folder in folders if f"{name}.".startswith(f"{folder}.")]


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
        folder = max(within(module, MAY_IMPORT), key=len)
        assert {name for name in names if not within(name, MAY_IMPORT[folder] | {folder})} == set(), module


def test_no_module_imports_itself_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(imports()).static_order())) > 50


def test_no_folder_imports_itself_in_a_circle():
    tops = {folder: names for folder, names in MAY_IMPORT.items() if "." not in folder}
    folders = {folder: {name.split(".")[0] for name in names} for folder, names in tops.items()}
    assert set(graphlib.TopologicalSorter(folders).static_order()) == set(tops)


def test_no_two_functions_or_classes_share_a_name():
    names = Counter(
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
    )
    # Installed launchers call the `main` of each of the two programs.
    assert {name: count for name, count in names.items() if count > 1} == {"main": 2}


def test_no_two_of_the_pages_scripts_declare_one_name():
    """They are joined into one, in which a later function silently replaces an earlier."""
    text = "".join(path.read_text() for path in (PACKAGE / "report/browser").glob("*.js"))
    names = Counter(re.findall(r"^(?:async )?(?:function|class|const|let) (\w+)", text, re.MULTILINE))
    assert len(names) > 50 and [name for name, count in names.items() if count > 1] == []


def test_the_tests_mirror_the_package():
    folders = {path.relative_to(ROOT / "tests").parts[0] for path in (ROOT / "tests").rglob("test_*.py")}
    assert folders - {"project", "scripts"} <= {path.name for path in PACKAGE.iterdir() if path.is_dir()}


def test_the_top_level_holds_nothing_unknown():
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    paths = subprocess.check_output(listing, cwd=ROOT, text=True).strip("\0").split("\0")
    assert {path.split("/")[0] for path in paths} == TOP_LEVEL
