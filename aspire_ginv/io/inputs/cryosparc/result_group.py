"""`.csg` files, which say in which `.cs` file each part of a job's output is."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ....errors import InputError
from ..locate import locate_companion
from ..text import create_text, excerpt, text_lines


def read_result_group(path: Path) -> dict[str, Path]:
    """The file that holds the fields of each prefix, such as `blob` and `ctf`."""
    import yaml

    text = "\n".join(line for _, line in text_lines(path, keep_indents=True))
    text = text.encode(errors="replace").decode()  # a title in an old code page does no harm
    try:
        content = yaml.load(text, yaml.BaseLoader)  # which makes nothing but text, lists and dictionaries
        kind = content.get("group", {}).get("type", "particle")
        names = {
            prefix: result["metafile"].removeprefix(">") for prefix, result in content["results"].items()
        }
    except (yaml.YAMLError, AttributeError, LookupError, TypeError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{path}{f', line {mark.line + 1}' if mark else ''} is not a cryoSPARC result group, which is "
            "YAML with a metafile for each of its results. Give the particles' .cs file."
        ) from None
    if kind != "particle" or not names:
        found = excerpt(kind) if names else "nothing"
        raise InputError(f"{path} is a group of {found}. Give the .csg or .cs file of the job's particles.")
    files = {name: locate_companion(name, path) for name in names.values()}
    return {prefix: files[name] for prefix, name in names.items()}


def write_result_group(path: Path, table_name: str, records: np.ndarray) -> None:
    """What Import Result Group needs to import the `.cs` file `table_name`, beside `path`."""
    import yaml

    prefixes = dict.fromkeys(name.partition("/")[0] for name in records.dtype.names or () if "/" in name)
    results = {
        prefix: {"metafile": f">{table_name}", "num_items": len(records), "type": _result_type(prefix)}
        for prefix in prefixes
    }
    title = "Particles selected with aspire-ginv"
    group = {"description": title, "name": "particles", "title": title, "type": "particle"}
    with create_text(path) as file:
        yaml.safe_dump({"group": group, "results": results}, file)


def _result_type(prefix: str) -> str:
    """Numbered results share one type."""
    for start, kind in (("alignments_class_", "alignments3D"), ("components_mode_", "components")):
        if prefix.startswith(start):
            return f"particle.{kind}"
    return f"particle.{prefix}"
