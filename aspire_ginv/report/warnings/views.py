"""How far coordinates follow the viewing direction, and the warnings about that."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...embedding.pipeline import Embedding
from ...io.inputs.poses import pose_matrices, recorded_angles
from ...io.inputs.stack import Stack
from ...io.inputs.symmetry import point_group

COMPARED_VIEWS = 2000  # particles, all pairs of which are compared
_NEAR = 15  # particles whose directions are nearest
MOSTLY_THE_VIEW = 0.7  # half the variance
_FEWEST = 50  # particles: in fewer, the nearest directions are not near


def follows_view(coordinates: np.ndarray, directions: np.ndarray, group: np.ndarray) -> np.ndarray:
    """`(M,)` from 0 to 1: how well the particles of nearly the same view foretell each coordinate."""
    from scipy.spatial import cKDTree

    step = -(-len(directions) // COMPARED_VIEWS)
    coordinates, directions = coordinates[::step].astype(float), directions[::step]
    n = len(directions)
    near = cKDTree((directions @ group).reshape(-1, 3)).query(directions, min(_NEAR + 1, n))[1] % n
    others = (near != np.arange(n)[:, None])[:, :, None]
    foretold = (coordinates[near] * others).sum(axis=1) / others.sum(axis=1).clip(1)
    a, b = coordinates - coordinates.mean(axis=0), foretold - foretold.mean(axis=0)
    return np.clip(
        (a * b).sum(axis=0) / (np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0) + 1e-30), 0, 1
    )


def about_views(embedding: Embedding, items: Stack | np.ndarray, symmetry: str | None) -> Iterator[str]:
    """For groups that were embedded apart, in the hope that the view is fixed within each."""
    parts = [part for part in embedding.parts if part.placement and len(part.rows) >= _FEWEST]
    if len(embedding.parts) < 2 or not parts or not isinstance(items, Stack):
        return
    angles_deg = recorded_angles(items)
    if angles_deg is None or not angles_deg[:, :2].any():
        yield (
            "Within a class the view still varies, and phi_1 usually follows that and not a motion. There "
            "are no poses here by which to tell. To see how the molecule moves, use --motion."
        )
        return
    group = point_group(items.symmetry_given(symmetry) or "C1")
    if embedding.space.group == "o2":
        group = np.concatenate([group, -group])
    shares = np.array(
        [
            follows_view(
                embedding.coordinates[part.rows, :1], pose_matrices(angles_deg[part.rows])[:, 2], group
            )[0]
            for part in parts
        ]
    )
    if len(labels := [part.label for part, share in zip(parts, shares) if share > MOSTLY_THE_VIEW]):
        named = ", ".join(labels[:10]) + (" and more" if len(labels) > 10 else "")
        yield (
            f"phi_1 mostly follows the view, and not a motion, in {len(labels)} of {len(embedding.parts)} "
            f"groups ({named}; median correlation {np.median(shares[shares > MOSTLY_THE_VIEW]):.2f}). To see "
            "how the molecule moves, use --motion."
        )
