"""How far coordinates follow the viewing direction, and the warnings about that and about motion."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...embedding.pipeline import Embedding
from ...heterogeneity.motion_space import MotionSpace
from ...io.inputs.directions import ENOUGH_SEEN, seen_share
from ...io.inputs.poses import pose_matrices, recorded_angles
from ...io.inputs.stack import Stack
from ...io.inputs.symmetry import point_group

WHY_NOTHING_MOVES = (
    "No mode of variation held on particles that did not shape it, so the coordinates are noise. "
    "A smaller motion may show with more particles, or with --mask round the part."
)
_SAMPLE = 2000  # particles, all pairs of which are compared
_NEAR = 15  # particles whose directions are nearest
_MOSTLY = 0.7  # half the variance
_FEWEST = 50  # particles: in fewer, the nearest directions are not near


def follows_view(coordinates: np.ndarray, directions: np.ndarray, group: np.ndarray) -> np.ndarray:
    """`(M,)` from 0 to 1: how well the particles of nearly the same view foretell each coordinate."""
    from scipy.spatial import cKDTree

    step = -(-len(directions) // _SAMPLE)
    coordinates, directions = coordinates[::step].astype(float), directions[::step]
    n = len(directions)
    near = cKDTree((directions @ group).reshape(-1, 3)).query(directions, min(_NEAR + 1, n))[1] % n
    others = (near != np.arange(n)[:, None])[:, :, None]
    foretold = (coordinates[near] * others).sum(axis=1) / others.sum(axis=1).clip(1)
    a, b = coordinates - coordinates.mean(axis=0), foretold - foretold.mean(axis=0)
    return np.clip(
        (a * b).sum(axis=0) / (np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0) + 1e-30), 0, 1
    )


def about_motion(embedding: Embedding) -> Iterator[str]:
    if not isinstance(space := embedding.space, MotionSpace):
        return
    if space.search is not None and space.focus is not None:
        yield (
            "The poses were found, so the map lies in an arbitrary orientation, and the mask may miss its "
            "part. Make the mask on this run's mean.mrc, and use it with this run's particles.star."
        )
    directions = space.placed.poses[:, 2]
    # At random, since a stride could meet one copy of each particle in an expanded table.
    some = directions[np.random.default_rng(0).permutation(len(directions))[:_SAMPLE]]
    if (seen := seen_share(some, space.point_group)) < ENOUGH_SEEN:
        yield (
            f"The poses leave {1 - seen:.0%} of Fourier space unseen under the symmetry {space.symmetry}, so "
            "the maps are smeared and the modes may be false. If the particles were refined with a "
            "symmetry, give it with --symmetry: a subset does not record its job's."
        )
    if space.population.closed and space.weighed.likelihoods.breaks_symmetry:
        yield (
            f"The motion breaks the symmetry {space.symmetry}, so its position is rough, and no states "
            "along it are claimed. Expand the symmetry, and embed with --symmetry C1 and a --mask round one "
            "subunit."
        )
    if space.ctf_failed:
        return
    if not space.model.components:
        yield f"Nothing moves above the noise. {WHY_NOTHING_MOVES}"
    elif (share := follows_view(embedding.coordinates, directions, space.point_group)[0]) > _MOSTLY:
        yield (
            f"phi_1 mostly follows the view (correlation {share:.2f}), so it may show faults of the poses or "
            "of the mean map and not a motion. Check the refinement, and --symmetry."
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
    if len(labels := [part.label for part, share in zip(parts, shares) if share > _MOSTLY]):
        named = ", ".join(labels[:10]) + (" and more" if len(labels) > 10 else "")
        yield (
            f"phi_1 mostly follows the view, and not a motion, in {len(labels)} of {len(embedding.parts)} "
            f"groups ({named}; median correlation {np.median(shares[shares > _MOSTLY]):.2f}). To see how "
            "the molecule moves, use --motion."
        )
