"""The bodies and their joints: all that is needed to turn a particle's amplitudes into moves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .moves import as_moves, follow_twists


class Joint(NamedTuple):
    """One way in which a body moves against the first. An amplitude of 1 moves it by one voxel, RMS."""

    body: int
    twist: np.ndarray  # (6,)
    drift: np.ndarray  # (6,) the first body's own twist: a refinement's poses follow the whole mass
    reach: float  # amplitudes lie within ± this
    closed: bool  # and there they meet


@dataclass(frozen=True)
class Skeleton:
    """Amplitudes are `(n, slots)`.

    Attributes:
        copies: for each body, the `(c, 3, 3)` rotations that give its distinct copies, the identity first.
        groups: for each body, the rotations that leave it as it is, whatever its move.
    """

    copies: list[np.ndarray]
    groups: list[np.ndarray]
    joints: list[Joint]

    @cached_property
    def slots(self) -> list[tuple[int, int]]:
        """Each joint's number, with each of its body's copies."""
        return [(j, c) for j, joint in enumerate(self.joints) for c in range(len(self.copies[joint.body]))]

    @cached_property
    def placed(self) -> list[tuple[int, int]]:
        """Each body's number, with each of its copies."""
        return [(body, c) for body, copies in enumerate(self.copies) for c in range(len(copies))]

    def columns(self, joint: int) -> list[int]:
        """The slots of one joint."""
        return [slot for slot, (j, _) in enumerate(self.slots) if j == joint]

    def moves(self, amplitudes: np.ndarray, body: int, copy: int = 0) -> np.ndarray:
        """`(n, 4, 4)` `exp(Σ amplitude × drift) · copy · Π exp(amplitude × twist)`."""
        before, after = self.around(amplitudes, body, copy, None)
        return before @ after

    def around(
        self, amplitudes: np.ndarray, body: int, copy: int, slot: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The factors of `moves` that stand before and after that of one slot."""
        drifts = np.array([self.joints[j].drift for j, _ in self.slots]).reshape(-1, 6)
        before = follow_twists(amplitudes @ drifts) @ as_moves(self.copies[body][[copy]])
        factors, side = [before, np.tile(np.eye(4), (len(amplitudes), 1, 1))], 0
        for own, (j, c) in enumerate(self.slots):
            if own == slot:
                side = 1
            elif (self.joints[j].body, c) == (body, copy):
                factors[side] = factors[side] @ follow_twists(amplitudes[:, [own]] * self.joints[j].twist)
        return factors[0], factors[1]
