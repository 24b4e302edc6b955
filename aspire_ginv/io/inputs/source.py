"""An ASPIRE `ImageSource` as a stack."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .aberrations import with_aberrations
from .optics import with_corrections
from .stack import ArrayStack, Ctf, Stack, check_finite
from .symmetry import symmetry_name
from .table import Table

_lock = threading.Lock()  # a source's pipeline is not made for threads


def is_source(data: Any) -> bool:
    """Without importing ASPIRE: whoever holds a source has done that."""
    module = sys.modules.get("aspire.source.image")
    return module is not None and isinstance(data, module.ImageSource)


class SourceStack(Stack):
    """The images as the source gives them. As in ASPIRE's own steps, CTF correction is the source's job."""

    def __init__(self, source: Any) -> None:
        self._source = source
        self.name = f"the {type(source).__name__}"
        self.box_px = np.full(source.n, source.L)

    def read(self, indices: np.ndarray) -> np.ndarray:
        with _lock:
            images = np.array(self._source.images[np.asarray(indices)].asnumpy(), np.float32)
        check_finite(images, lambda i: f"{self.name}: image {indices[i]} (counting from 0)")
        return images

    def take(self, indices: np.ndarray) -> ArrayStack:
        return ArrayStack(self.read(indices), self.name)


class PosedSource(SourceStack):
    """A source with its pixel size, offsets, CTFs and Euler angles, which ASPIRE's own 3D steps use too."""

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        # `source.angles` has the type of the pixels, which may be integers.
        rotations = source._rotations
        self.angles_deg = None if rotations is None else np.degrees(rotations.angles.astype(float))
        self.columns = {name.removeprefix("_"): np.asarray(own) for name, own in source._metadata.items()}
        self.symmetry = None if (group := str(source.symmetry_group)) == "C1" else _aspire_symmetry(group)
        if source.pixel_size is not None:
            self.pixel_angstrom = np.full(source.n, float(source.pixel_size))
            self.origins_px = np.broadcast_to(np.asarray(source.offsets, float), (source.n, 2))
            self.ctf = (ctf := _source_ctf(source)) and self._with_ignored_optics(ctf)

    def symmetry_given(self, name: str | None) -> str | None:
        return _aspire_symmetry(name) if name else self.symmetry

    def take(self, indices: np.ndarray) -> ArrayStack:
        return ArrayStack(self.read(indices), self.name, *self._known_about(indices))

    def _with_ignored_optics(self, ctf: Ctf) -> Ctf:
        """ASPIRE keeps these columns of a STAR file, and leaves them out of its filters."""
        places = np.zeros(len(self), int)
        table = Table([Path(self.name)], [], places, places, relion=self.columns)
        ctf = replace(
            ctf,
            phase_shift_rad=np.deg2rad(table.numbers("rlnPhaseShift", 0) % 360),
            b_factor_angstrom2=ctf.b_factor_angstrom2 + table.numbers("rlnCtfBfactor", 0),
        )
        return with_aberrations(with_corrections(ctf, table), table)


def _aspire_symmetry(name: str) -> str:
    """The name for `point_group` of what ASPIRE calls `name`. Its T and its I are not RELION's."""
    ours = symmetry_name(name)
    return {"T": "Txyz", "I": "I1"}.get(name.strip().upper(), ours)


def _source_ctf(source: Any) -> Ctf | None:
    filters = [next(_ctf_filters(each), None) for each in source.unique_filters]
    if not filters or any(each is None for each in filters):
        return None
    names = ("defocus_u", "defocus_v", "defocus_ang", "voltage", "Cs", "alpha", "B")
    table = np.array([[getattr(each, name) for name in names] for each in filters], float)
    *optics, envelope_nm2 = table[np.asarray(source.filter_indices, int)].T
    n = source.n
    return Ctf(*optics, np.zeros(n), 400 * envelope_nm2, np.ones(n, int), np.full(n, _is_flipped(source)))  # type: ignore[call-arg]


def _ctf_filters(whole: Any) -> Iterator[Any]:
    """The CTFs inside a filter. Downsampling and whitening wrap them, and change none of their terms."""
    if hasattr(whole, "defocus_u"):
        yield whole
    for part in getattr(whole, "_components", [whole._filter] if hasattr(whole, "_filter") else []):
        yield from _ctf_filters(part)


def _is_flipped(source: Any) -> bool:
    """`phase_flip` leaves no mark but a step in the pipeline, of this source or of one that it wraps."""
    steps = (
        part for step in source.generation_pipeline.xforms for part in getattr(step, "unique_xforms", [])[:1]
    )
    flips = sum(getattr(getattr(step, "filter", None), "_f", None) is np.sign for step in steps)
    return bool(flips % 2) != (is_source(inner := getattr(source, "src", None)) and _is_flipped(inner))
