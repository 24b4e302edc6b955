"""What every kind of particle table is reduced to, before any stack is opened."""

from __future__ import annotations

import difflib
import hashlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...errors import InputError
from .relion.star import Block
from .text import excerpt

# Columns of our own, for what RELION's particle tables cannot say.
SIGN, FLIPPED = "ginvSign", "ginvPhaseFlipped"


@dataclass(frozen=True)
class JobFacts:
    """What a job knows, and its table does not. `symmetry` is a name for `point_group`."""

    symmetry: str | None = None
    diameter_angstrom: float | None = None
    phase_flipped: bool = False


@dataclass
class Table:
    """One row a particle.

    Attributes:
        files: the table's own file, then any others that its rows come from.
        stack_names: the distinct stacks, as the table spells them.
        stack_of_row: `(n,)` index into `stack_names`.
        image_of_row: `(n,)` place in the stack, from 0; -1 where a row names a file of one image.
        columns: `(n,)` arrays under the input's own names: numbers, or `str` objects.
        relion: the columns that RELION has names for, under those names and in its units.
        blocks: the whole of a STAR file.
        records: the whole of a cryoSPARC file, joined with its passthrough file.
        job: what the files of the job that wrote the table add to it.
        passthrough: the file among `files` that was given or found as such.
        own_names: what another program's table calls the `relion` columns, for messages.
        classes: the name of a cryoSPARC table's classification, and its `(n,)` classes, from 0.
    """

    files: list[Path]
    stack_names: list[str]
    stack_of_row: np.ndarray
    image_of_row: np.ndarray
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    relion: dict[str, np.ndarray] = field(default_factory=dict)
    blocks: list[Block] | None = None
    records: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)
    job: JobFacts = field(default_factory=JobFacts)
    passthrough: Path | None = None
    own_names: dict[str, str] = field(default_factory=dict)
    classes: tuple[str, np.ndarray] | None = None

    def __len__(self) -> int:
        return len(self.stack_of_row)

    def where(self, row: int | np.integer) -> str:
        return f"{self.files[0]}, row {row + 1}"

    def name_of(self, label: str) -> str:
        return self.own_names.get(label, label)

    def numbers(self, label: str, default: float = np.nan) -> np.ndarray:
        """`(n,)` finite values of a RELION column, or `default` throughout if there is none."""
        if label not in self.relion:
            return np.full(len(self), default)
        values = self.relion[label]
        numbers = as_numbers(values)
        self.require(np.isfinite(numbers), label, "a number")
        return numbers

    def require(self, valid: np.ndarray, label: str, expected: str) -> None:
        """Refuse the first row of a RELION column that is not `valid`."""
        if not valid.all():
            row = valid.argmin()
            raise InputError(
                f"{self.where(row)}: {self.name_of(label)} is {excerpt(self.relion[label][row])}, and must "
                f"be {expected}. Correct the value, or remove the row."
            )

    def rows_digest(self) -> str:
        """Identifies which images the rows name, in order, wherever the stacks are kept."""
        names = "\n".join(name.rpartition("/")[2] for name in self.stack_names)
        digest = hashlib.sha256(names.encode(errors="surrogatepass"))
        digest.update(np.stack([self.stack_of_row, self.image_of_row]).astype("<i8").tobytes())
        return digest.hexdigest()


def as_numbers(values: np.ndarray) -> np.ndarray:
    """`(n,)` floats, with NaN for text that is not a number."""
    if values.dtype.kind in "biuf":
        with np.errstate(invalid="ignore"):
            return values.astype(float)
    numbers = np.full(len(values), np.nan)
    for i, value in enumerate(values):
        try:
            numbers[i] = float(value)
        except ValueError:
            continue
    return numbers


def no_such_column(name: str, known: list[str]) -> str:
    """The end of a message about a name that is not among the `known` columns."""
    close = difflib.get_close_matches(name[:100], known, 1)
    guess = f" Did you mean {close[0]}?" if close else ""
    return f"has no column {excerpt(name)}.{guess} Choose from {', '.join(known)}."
