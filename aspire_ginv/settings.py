"""The settings of an embedding, checked before any long work."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from .errors import InputError

KERNELS = ("min", "integral", "bispectrum", "gram", "euclidean")
SEARCHES = ("auto", "exact", "approximate")
SMALLEST_SIZE_PX, LARGEST_SIZE_PX = 8, 256  # under it no shape is left, and over it the basis is too slow
FEWEST_ITEMS = 4  # two coordinates need two rows more
MOST_STATES = 32  # more than a paper could show
DEFAULT_COMPONENTS = 8  # room for a few motions and their harmonics
DEFAULT_NEIGHBOURS = 30  # enough to keep a noisy graph connected, and few enough to keep it local


@dataclass(frozen=True)
class Settings:
    """As the arguments of `InvariantEmbedding`. None leaves a choice to the data."""

    kernel: Any = "min"
    group: Any = None
    n_components: int | None = None
    n_neighbors: int | None = None
    epsilon: float | None = None
    plain: bool = False
    size: int | None = None
    max_shift: float | None = None
    quadrature: int | None = None
    search: str = "auto"
    seed: int = 0
    diameter: float | None = None
    symmetry: str | None = None
    motion: bool = False
    mask: Any = None
    find_poses: bool = False
    states: int | None = None
    conditions: Any = None
    model: Any = None
    focus: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.kernel) and self.kernel not in KERNELS:
            raise InputError(
                f"kernel must be one of {', '.join(KERNELS)}, or a function, not {self.kernel!r}."
            )
        if self.search not in SEARCHES:
            raise InputError(f"search must be one of {', '.join(SEARCHES)}, not {self.search!r}.")
        check_whole("n_components (--dims)", self.n_components, 1)
        check_whole("n_neighbors (--neighbors)", self.n_neighbors, 2)
        check_whole("size (--size)", self.size, SMALLEST_SIZE_PX, LARGEST_SIZE_PX)
        check_whole("states (--states)", self.states, 1, MOST_STATES)
        check_whole("random_state (--seed)", self.seed, 0)
        if self.epsilon is not None and not (_is_finite(self.epsilon) and self.epsilon > 0):
            raise InputError(
                f"epsilon must be a positive number, not {self.epsilon!r}. Leave it out to have it chosen."
            )
        if self.max_shift is not None and not (_is_finite(self.max_shift) and self.max_shift >= 0):
            raise InputError(f"max_shift (--max-shift) must be 0 or more pixels, not {self.max_shift!r}.")
        if self.diameter is not None and not (_is_finite(self.diameter) and self.diameter > 0):
            raise InputError(f"diameter (--diameter) must be a positive number of Å, not {self.diameter!r}.")
        if self.plain and self.diameter:
            raise InputError("--plain masks nothing, so --diameter contradicts it. Leave one of them out.")
        if self.plain and self.max_shift:
            raise InputError(
                "--plain does no centring, so --max-shift contradicts it. Leave one of them out."
            )
        if self.plain and self.search == "approximate":
            raise InputError(
                "--plain compares all pairs, so --search approximate contradicts it. Leave one of them out."
            )
        self._check_motion()

    def _check_motion(self) -> None:
        if not self.motion:
            flags = {
                "--mask": self.mask is not None,
                "--find-poses": self.find_poses,
                "--states": self.states,
                "--conditions": self.conditions is not None,
                "--model": self.model is not None,
                "--focus": self.focus is not None,
            }
            for flag, given in flags.items():
                if given:
                    raise InputError(f"{flag} goes with --motion (motion=True). Add that, or leave it out.")
            return
        self._check_model()
        in_two_dimensions = {
            "--kernel": self.kernel != "min",
            "--group": self.group is not None,
            "--epsilon": self.epsilon is not None,
            "--plain": self.plain,
            "--search approximate": self.search == "approximate",
            "quadrature": self.quadrature is not None,
        }
        for flag in filter(in_two_dimensions.__getitem__, in_two_dimensions):
            raise InputError(
                f"{flag} does not apply to --motion, which has a kernel of its own. Leave it out."
            )

    def _check_model(self) -> None:
        if self.model is not None and not isinstance(self.model, str | os.PathLike):
            raise InputError(f"model must be the path of a PDB or mmCIF file, not {self.model!r:.80}.")
        if self.focus is None:
            return
        if not isinstance(self.focus, str):
            raise InputError(f"focus must be text, such as 'A:986-995', not {self.focus!r:.80}.")
        if self.model is None:
            raise InputError("--focus names residues of an atomic model. Give that with --model.")
        if self.mask is not None:
            raise InputError("--focus makes a mask, so --mask contradicts it. Leave one of them out.")

    def components_for(self, n: int, name: str) -> int:
        """The number of coordinates for `n` items, which `name` holds."""
        if n < FEWEST_ITEMS:
            raise InputError(
                f"Too few to embed: {name} holds {n}, and {FEWEST_ITEMS} is the least. Give more particles."
            )
        if self.n_components is not None and self.n_components > n - 2:
            raise InputError(
                f"Too few to embed in {self.n_components} coordinates: {name} holds {n}. "
                f"Give more particles, or set n_components (--dims) to {n - 2} or less."
            )
        return self.n_components or min(DEFAULT_COMPONENTS, n - 2)

    def neighbours_for(self, n: int) -> int:
        return min(self.n_neighbors or min(DEFAULT_NEIGHBOURS, max(6, n // 4)), n - 1)


def check_whole(name: str, value: Any, least: int, most: float = math.inf) -> None:
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most
    ):
        span = f"{least} or more" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number, {span}, not {value!r}.")


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)
