"""Imports run one way, as docs/architecture.md says."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

import aspire_ginv

PACKAGE = Path(aspire_ginv.__file__).parent
BASE = {"errors", "labels", "runtime"}
CORE = BASE | {"settings", "io", "images", "points", "graph"}
MAY_IMPORT = {
    "errors": set(),
    "labels": set(),
    "runtime": {"errors"},
    "settings": {"errors"},
    "io": BASE,
    "graph": BASE,
    "report": BASE,
    "images": BASE | {"io.stack", "graph.metric"},
    "points": BASE | {"graph.metric", "graph.euclidean"},
    "simulate": BASE | {"settings", "io", "images.ctf"},
    "spaces": CORE,
    "pipeline": CORE | {"spaces"},
    "diagnosis": CORE | {"spaces", "pipeline"},
    "matrices": CORE | {"spaces"},
    "invariants": CORE | {"spaces"},
    "classifier": CORE | {"spaces"},
    "estimator": BASE | {"settings", "spaces", "pipeline", "diagnosis"},
    "results": CORE | {"spaces", "pipeline", "diagnosis", "report", "simulate"},
    "cli": BASE | {"settings", "io", "simulate", "results"},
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
