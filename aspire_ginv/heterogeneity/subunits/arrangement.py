"""Where a molecule's subunits lie, how its point group permutes them, and which are neighbours.

A pattern is a row of the g subunits' states, from 0. Patterns that the group makes alike form an orbit.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...settings import MOST_STATES

_RIGHT_ANGLE = 0.02  # a cosine: the diagonal of a square is no pair of neighbours, whatever the rounding


@dataclass(frozen=True)
class Arrangement:
    """Attributes:
    group: `(G, 3, 3)` the point group, with the identity first.
    site: `(3,)` x, y and z of the part of the first subunit that changes, from the molecule's centre.
    fixed: `(G,)` true for the rotations that leave that part in its place. On no axis, only the identity.
    """

    group: np.ndarray
    site: np.ndarray
    fixed: np.ndarray

    @cached_property
    def _products(self) -> np.ndarray:
        """`(G, G)` the number of `group[a] @ group[b]`."""
        return np.array([self.nearest(each @ self.group) for each in self.group])

    @cached_property
    def _cosets(self) -> tuple[np.ndarray, np.ndarray]:
        """The first rotation that takes the site to each subunit, and the subunit of each rotation."""
        return np.unique(self._products[:, self.fixed].min(axis=1), return_inverse=True)

    @property
    def count(self) -> int:
        return len(self._cosets[0])

    @property
    def rotations(self) -> np.ndarray:
        """`(g, 3, 3)` subunit j is at `rotations[j] @ site`, and pose `A @ rotations[j]` shows it first."""
        return self.group[self._cosets[0]]

    def nearest(self, rotations: np.ndarray) -> np.ndarray:
        """`(n,)` the elements of the group that are nearest to `(n, 3, 3)` rotations."""
        return (rotations.reshape(-1, 9) @ self.group.reshape(-1, 9).T).argmax(axis=1)

    def subunits_of(self, rotations: np.ndarray) -> np.ndarray:
        """`(n,)` those that `(n, 3, 3)` rotations of the group take the first to."""
        return self._cosets[1][self.nearest(rotations)]

    @cached_property
    def permutations(self) -> np.ndarray:
        """`(G, g)` a particle with a pattern in pose A has `pattern[permutations[t]]` in `A @ group[t]`."""
        return self._cosets[1][self._products[:, self._cosets[0]]]

    @cached_property
    def places(self) -> np.ndarray:
        """`(g, 3)`."""
        return self.rotations @ (self.group[self.fixed] @ self.site).mean(axis=0)

    @cached_property
    def pairs(self) -> list[np.ndarray]:
        """For each kind of neighbouring pair, from the closest, its `(pairs, 2)` subunits.

        Two are neighbours if no third lies in the ball that has them at its poles, which is Gabriel's graph,
        or if they are the closest to follow each other round some kind of axis.
        """
        places, kinds = self.places, {}
        distances = np.linalg.norm(places - places[0], axis=1).round(3)
        in_rings = [ring[distances[ring].argmin()] for ring in (r[r > 0] for r in self._rings()) if len(ring)]
        for other in np.argsort(distances, kind="stable"):
            thirds = np.delete(places, [0, other], axis=0)
            a, b = places[0] - thirds, places[other] - thirds
            lengths = np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
            if other and (other in in_rings or ((a * b).sum(axis=1) >= _RIGHT_ANGLE * lengths).all()):
                kind = np.unique(np.sort(self.permutations[:, [0, other]], axis=1), axis=0)
                kinds[kind.tobytes()] = kind
        return list(kinds.values())

    def describe_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """For each kind, the least rotation in degrees that takes one to the other, and their distance."""
        others = [kind[0, 1] for kind in self.pairs]
        turns = [self._angles_deg[self._cosets[1] == other].min() for other in others]
        return np.round(turns, 1), np.linalg.norm(self.places[others] - self.places[0], axis=1)

    def canonical(self, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `(n, g)` patterns, the one that stands for each orbit, and `(n,)` the rotations that give it.

        That is the last in dictionary order, so it starts with a changed subunit.
        """
        best, mates, rows = patterns.copy(), np.zeros(len(patterns), np.int16), np.arange(len(patterns))
        for mate, order in enumerate(self.permutations):
            turned = patterns[:, order]
            first = (turned != best).argmax(axis=1)
            later = turned[rows, first] > best[rows, first]
            best[later], mates[later] = turned[later], mate
        return best, mates

    def orbits(self, patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Of all `(t, g)` patterns: one for each orbit, and `(t,)` their orbits. None if too many."""
        if len(patterns) > MOST_STATES * len(self.group):
            return None
        canonical, orbits = np.unique(self.canonical(patterns)[0], axis=0, return_inverse=True)
        return (canonical, orbits.ravel()) if len(canonical) <= MOST_STATES else None

    def _rings(self) -> list[np.ndarray]:
        """For each kind of axis, the subunits that one step about such an axis takes the first one to."""
        products, found = self._products, {}
        inverses, angles = products.argmin(axis=1), self._angles_deg
        for turn in range(1, len(products)):
            about_its_axis = np.abs(self._axes @ self._axes[turn]) > 0.999
            if angles[turn] < angles[1:][about_its_axis[1:]].min() + 0.5:
                alike = products[products[:, turn], inverses]
                found[min(alike.min(), inverses[alike].min())] = self._cosets[1][alike]
        return list(found.values())

    @cached_property
    def _axes(self) -> np.ndarray:
        """`(G, 3)` unit vectors."""
        return np.linalg.eigh(self.group + self.group.swapaxes(1, 2))[1][..., -1]

    @cached_property
    def _angles_deg(self) -> np.ndarray:
        return np.degrees(np.arccos(((np.einsum("taa->t", self.group.astype(float)) - 1) / 2).clip(-1, 1)))
