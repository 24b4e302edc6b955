"""Which of a cryoSPARC table's several alignments count, and what they are in RELION's terms."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

_DEGREES = 180 / np.pi
_MULTI = "alignments3D_multi"
_NUMBERS = {"class": 1, "split": 1, "psize_A": 1, "alpha": 1, "shift": 2, "pose": 3}  # in each row


class JobResult(NamedTuple):
    """One job's result. `values` are `(n,)`, but for the `(n, 2)` shift and the `(n, 3)` pose."""

    name: str
    values: dict[str, np.ndarray]


def alignments_in(fields: dict[str, np.ndarray]) -> list[JobResult]:
    """Those of one file, the likeliest to be the latest first."""
    found = [
        JobResult(_MULTI, _best_of_multi(_under(_MULTI, fields))),
        JobResult("alignments_class_K", _best_of_numbered(fields)),
        *(JobResult(name, _under(name, fields)) for name in ("alignments3D", "alignments2D")),
    ]
    found = [JobResult(name, _well_formed(values)) for name, values in found]
    return [alignment for alignment in found if alignment.values]


def alignment_columns(files: list[list[JobResult]], blob_pixel: np.ndarray) -> dict[str, np.ndarray]:
    """RELION's columns from each file's alignments. Those of the first file that has any come first."""
    everything = [alignment.values for alignments in files for alignment in alignments]
    relion = {}
    if classified := next(filter(None, map(_with_classes, files)), None):
        relion["rlnClassNumber"] = classified[0].values["class"].astype(np.int64) + 1
    split = next((values["split"] for values in everything if "split" in values), None)
    if split is not None and (split != split[0]).any():
        relion["rlnRandomSubset"] = split.astype(np.int64) + 1
    # A pose is right only with the shift that was found with it.
    placed = next((values for values in everything if "pose" in values or "shift" in values), {})
    if "pose" in placed:
        relion |= _euler_angles(placed["pose"].T.astype(float))
    if "shift" in placed:
        relion |= _origins(placed, blob_pixel)
    if "pose" in placed and "alpha" in placed:
        alpha = np.nan_to_num(placed["alpha"].astype(float), posinf=0)  # 0 where a job has fitted none
        if np.median(alpha) > 0:
            relion["rlnCtfScalefactor"] = np.where(alpha == 0, 1, alpha.clip(0))
    return relion


def latest_poses(fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """RELION's three angles, or nothing."""
    poses = [alignment.values["pose"] for alignment in alignments_in(fields) if "pose" in alignment.values]
    return _euler_angles(poses[0].T.astype(float)) if poses else {}


def telling_classes(files: list[list[JobResult]]) -> JobResult | None:
    """The first alignment that has several classes, or else the first that has one."""
    return next(iter(_with_classes([alignment for alignments in files for alignment in alignments])), None)


def about_rival_poses(path: Path, alignments: list[JobResult]) -> list[str]:
    """Within one file, nothing shows which job ran last."""
    posed = [alignment for alignment in alignments if "pose" in alignment.values]
    if len(posed) < 2 or np.allclose(posed[0].values["pose"], posed[1].values["pose"], atol=1e-3):
        return []
    return [
        f"{path} has different poses in {posed[0].name} and {posed[1].name}, and the former were used. "
        "If they are the older ones, give the later job's own .cs file."
    ]


def _with_classes(alignments: list[JobResult]) -> list[JobResult]:
    """A refinement puts every particle in class 0, so such alignments come last."""
    classified = [alignment for alignment in alignments if "class" in alignment.values]
    return sorted(classified, key=lambda found: (found.values["class"] == found.values["class"][0]).all())


def _under(prefix: str, fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        name.partition("/")[2]: values
        for name, values in fields.items()
        if name.startswith(f"{prefix}/") and values.dtype.kind in "biuf"
    }


def _well_formed(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A 2D pose, which is one angle, is among what this leaves out."""
    sized = {
        key: values[key] for key, size in _NUMBERS.items() if key in values and values[key][0].size == size
    }
    return {key: v.reshape((len(v), -1) if _NUMBERS[key] > 1 else len(v)) for key, v in sized.items()}


def _best_of_multi(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Fields are `(n, classes, ...)`, but for those that all classes share."""
    posterior = values.get("class_posterior")
    if posterior is None or posterior.ndim != 2 or not posterior.size:
        return {}
    rows, best = np.arange(len(posterior)), np.nan_to_num(posterior, nan=-1).argmax(axis=1)
    chosen = {"class": best}
    for key in values.keys() & _NUMBERS.keys():
        for_each = values[key].shape[:2] == posterior.shape and values[key][0, 0].size == _NUMBERS[key]
        chosen[key] = values[key][rows, best] if for_each else values[key]
    return chosen


def _best_of_numbered(fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    matches = (re.fullmatch("(alignments_class_([0-9]{1,6}))/class_posterior", name) for name in fields)
    each = dict(sorted((int(match[2]), match[1]) for match in matches if match))
    classes = [_under(prefix, fields) for prefix in each.values()]
    stacked = {
        key: np.stack([values[key] for values in classes], axis=1)
        for key in ("class_posterior", *_NUMBERS)
        if len(shapes := {values[key].shape if key in values else None for values in classes}) == 1
        and None not in shapes
    }
    if "class_posterior" not in stacked:
        return {}
    return _best_of_multi(stacked | {"class": np.tile(list(each), (len(stacked["class_posterior"]), 1))})


def _origins(values: dict[str, np.ndarray], blob_pixel: np.ndarray) -> dict[str, np.ndarray]:
    """Shifts are in the pixels of the alignment, which may be older than the extraction."""
    pixel = values.get("psize_A", np.zeros(1))
    pixel = np.where(pixel > 0, pixel, blob_pixel).astype(float)
    unit, scale = ("Angst", pixel) if (pixel > 0).all() else ("", 1.0)
    return {
        f"rlnOrigin{axis}{unit}": values["shift"][:, i].astype(float) * scale for i, axis in enumerate("XY")
    }


def _euler_angles(poses: np.ndarray) -> dict[str, np.ndarray]:
    """RELION's angles from `(3, n)` rotation vectors, whose matrices are the transposes of RELION's."""
    angle = np.linalg.norm(poses, axis=0)
    w, (x, y, z) = np.cos(angle / 2), poses * np.sinc(angle / (2 * np.pi)) / 2
    # From the quaternion, which leaves no special case at the poles.
    half_sum, half_difference = np.arctan2(z, w), np.arctan2(-x, y)
    return {
        "rlnAngleRot": (_DEGREES * (half_sum + half_difference) + 180) % 360 - 180,
        "rlnAngleTilt": _DEGREES * 2 * np.arctan2(np.hypot(x, y), np.hypot(w, z)),
        "rlnAnglePsi": (_DEGREES * (half_sum - half_difference) + 180) % 360 - 180,
    }
