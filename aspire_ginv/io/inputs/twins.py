"""Rows that show one particle: one stored image, picks that nearly coincide, or images of the same noise.

A twin on the other side of a split confirms whatever was fitted to its noise, so twins must stay together.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...labels import factorize
from .micrographs import filament_codes, recorded_columns
from .particles import Particles
from .speckle import same_noise
from .stack import Stack
from .table import as_numbers

_NEAR = 0.1  # of the box: a particle fills a third of it or more, so two cannot lie so close
_MOST_PICKS = 8  # of one particle. More in one place are placeholders, or blank images.
_FEWEST_BLOCKS = 20  # a filament that holds more than one such share is divided, or folds would be uneven
_RUNS, _RUN = 8, 256  # of rows, in which twins are first looked for: enough to meet one twin in 200


def particle_owners(stack: Stack) -> np.ndarray:
    """`(n,)` integers from 0, which are equal where rows show one particle.

    A sample of the images is read, and the rest only if that holds twins which the table does not show.
    """
    _, first, images = np.unique(stack.image_ids(), return_index=True, return_inverse=True)
    count = len(first)
    links, filaments = [np.empty((0, 2), int)], filament_codes(stack)

    def credible(pairs: np.ndarray) -> np.ndarray:
        return _credible(
            count, pairs if filaments is None else pairs[~_overlap_by_design(stack, first[pairs], filaments)]
        )

    if isinstance(stack, Particles):
        links += map(credible, _near_picks(stack, first))
        if (originals := stack.table.columns.get("rlnImageOriginalName")) is not None:
            codes = factorize(originals[first])[1]  # what a subtraction was made from
            if codes.any():
                links.append(
                    np.column_stack([np.arange(count), np.unique(codes, return_index=True)[1][codes]])
                )
    owners = _linked(count, np.concatenate(links))

    def alike(some: np.ndarray) -> np.ndarray:
        return credible(some[same_noise(stack, first[some])])

    order = sample = _by_defocus(stack, first)
    if count > 2 * _RUNS * _RUN:
        sample = order[(np.linspace(0, count - _RUN, _RUNS).astype(int)[:, None] + np.arange(_RUN)).ravel()]
    pairs = alike(sample)
    if len(sample) < count and (owners[pairs[:, 0]] != owners[pairs[:, 1]]).any():
        pairs = alike(order)
    return _linked(count, np.concatenate([*links, pairs]))[images]


def noise_blocks(stack: Stack, owners: np.ndarray) -> np.ndarray:
    """`(n,)` integers from 0, which are equal where rows share noise: twins, and a filament's segments."""
    if (filaments := filament_codes(stack)) is None:
        return owners
    order, longest = np.argsort(filaments, kind="stable"), -(-len(stack) // _FEWEST_BLOCKS)
    along = np.empty(len(stack), int)
    along[order] = np.arange(len(stack)) - np.searchsorted(filaments[order], filaments[order])
    stretches = np.unique(filaments * _FEWEST_BLOCKS + along // longest, return_inverse=True)[1]
    heads = stretches[np.unique(owners, return_index=True)[1]][owners]
    blocks = _linked(stretches.max() + 1, np.column_stack([stretches, heads]))[stretches]
    # Where many filaments cross, their twins would join them all.
    return blocks if np.bincount(blocks).max() <= 2 * longest else np.unique(heads, return_inverse=True)[1]


def _overlap_by_design(stack: Stack, pairs: np.ndarray, filaments: np.ndarray) -> np.ndarray:
    """`(m,)` true for `(m, 2)` rows that are different segments of one filament."""
    same_place = np.zeros(len(pairs), bool)
    if (picks := _picks(stack)) is not None:
        same_place = np.abs(np.subtract(*picks[1][pairs.T])).max(axis=1) < 1
    return np.equal(*filaments[pairs.T]) & ~same_place


def _by_defocus(stack: Stack, rows: np.ndarray) -> np.ndarray:
    """An order of these rows in which twins lie close, since they share a micrograph."""
    shuffled = np.random.default_rng(0).permutation(len(rows))
    if stack.ctf is None:
        return shuffled
    return np.lexsort((shuffled, stack.ctf.defocus_u_angstrom[rows]))


def _near_picks(particles: Particles, rows: np.ndarray) -> Iterator[np.ndarray]:
    """`(m, 2)` places among `rows` that nearly coincide as picked, and then as centred."""
    from scipy.spatial import cKDTree

    if (picks := _picks(particles)) is None:
        return
    micrographs, places_px = picks
    known = np.flatnonzero(np.isfinite(places_px[rows]).all(axis=1))
    rows = rows[known]
    origins = [] if particles.origins_px is None else [particles.origins_px[rows]]
    for origins_px in [0, *origins] if len(rows) else []:
        across = (places_px[rows] - origins_px) / particles.box_px[rows, None]
        points, first, places = np.unique(
            np.column_stack([micrographs[rows], across]), axis=0, return_index=True, return_inverse=True
        )
        distances, nearest = cKDTree(points).query(points, [2, 3], distance_upper_bound=_NEAR)
        own, rank = np.nonzero(np.isfinite(distances))
        equal = np.column_stack([np.arange(len(rows)), first[places.ravel()]])
        yield known[np.concatenate([equal, first[np.column_stack([own, nearest[own, rank]])]])]


def _picks(particles: Stack) -> tuple[np.ndarray, np.ndarray] | None:
    """`(n,)` each row's micrograph, and `(n, 2)` its (x, y) there, in the pixels of its own image."""
    columns, unknown = recorded_columns(particles), np.full(len(particles), np.nan)
    if (micrographs := columns.get("rlnMicrographName", columns.get("location/micrograph_uid"))) is None:
        return None
    places = np.column_stack([as_numbers(columns.get(f"rlnCoordinate{axis}", unknown)) for axis in "XY"])
    pixel = columns.get("rlnMicrographPixelSize", columns.get("rlnMicrographOriginalPixelSize", unknown))
    with np.errstate(all="ignore"):  # rows that hold no place are left out
        zoom = as_numbers(pixel) / (np.nan if particles.pixel_angstrom is None else particles.pixel_angstrom)
        # Images are no finer than their micrograph, so a zoom of 1 can only overstate a distance.
        return factorize(micrographs)[1], places * np.where(zoom > 0, zoom, 1)[:, None]


def _credible(count: int, pairs: np.ndarray) -> np.ndarray:
    groups = _linked(count, pairs)
    return pairs[np.bincount(groups)[groups[pairs[:, 0]]] <= _MOST_PICKS]


def _linked(count: int, pairs: np.ndarray) -> np.ndarray:
    """`(count,)` the group of each item, where `(m, 2)` pairs share one."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T.astype(np.int32))), (count, count))
    return connected_components(graph, directed=False)[1].astype(np.intp)
