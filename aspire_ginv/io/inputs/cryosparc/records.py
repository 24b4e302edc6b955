"""One `.cs` file, plain or compressed, as a structured array."""

from __future__ import annotations

import io
import json
from pathlib import Path

import numpy as np

from ....errors import InputError
from ..npy import read_npy_header
from ..text import open_binary

_COMPRESSED = b"CSDAT"  # after one byte, which tells the version
_MOST_SHRINKAGE = 255  # of LZ4


def read_records(path: Path) -> np.ndarray:
    with open_binary(path) as file:
        compressed = file.read(6)[1:] == _COMPRESSED
    records = _read_compressed(path) if compressed else _read_plain(path)
    if not len(records):
        raise InputError(f"{path} lists no particles: it has no rows. Give a table that does.")
    return records


def uids(path: Path, records: np.ndarray) -> np.ndarray:
    if "uid" not in (records.dtype.names or ()) or records.dtype["uid"].kind not in "iu":
        raise InputError(f"{path} has no uid field, by which a passthrough file is joined. Export it again.")
    return records["uid"].astype(np.uint64)


def as_records(fields: dict[str, np.ndarray]) -> np.ndarray:
    n = len(next(iter(fields.values())))
    records = np.empty(n, [(name, values.dtype, values.shape[1:]) for name, values in fields.items()])
    for name, values in fields.items():
        records[name] = values
    return records


def as_fields(records: np.ndarray) -> dict[str, np.ndarray]:
    return {name: records[name] for name in records.dtype.names or ()}


def rescaled_records(records: np.ndarray, pixel_angstrom: float, box_px: np.ndarray) -> np.ndarray:
    """With another pixel size and `(n,)` box. Shifts keep their length in Å."""
    fields, n = as_fields(records), len(records)
    old = fields.get("blob/psize_A", np.zeros(n, np.float32))
    for prefix in [name.removesuffix("/shift") for name in fields if name.endswith("/shift")]:
        own = fields.get(f"{prefix}/psize_A", np.zeros(n, np.float32))
        fields[f"{prefix}/psize_A"] = np.where(own.T > 0, own.T, old).T
    fields["blob/psize_A"] = np.full(n, pixel_angstrom, np.float32)
    fields["blob/shape"] = np.column_stack([box_px, box_px]).astype(np.uint32)
    return as_records(fields)


def _read_plain(path: Path) -> np.ndarray:
    shape, _, dtype, offset = read_npy_header(path)
    if not dtype.names or not dtype.itemsize or len(shape) != 1:
        raise InputError(f"{path} holds an array without named fields. Give a cryoSPARC particle table.")
    with open_binary(path) as file:
        return np.fromfile(file, dtype, shape[0], offset=offset)


def _read_compressed(path: Path) -> np.ndarray:
    from cryosparc.dataset import Dataset

    with open_binary(path) as file:
        content = file.read()
    try:
        text_fields, heap = _check_layout(content)
        dataset = Dataset.load(io.BytesIO(content), cstrs=True)
        fields = {name: np.asarray(dataset[name]) for name in dataset.fields()}
        return as_records(fields | {name: _texts(fields[name], heap) for name in text_fields})
    except Exception:  # the library passes on whatever went wrong
        raise InputError(
            f"{path} is in cryoSPARC's compressed format, and is cut short, damaged or of an unknown "
            "version. Copy it again, or export the particles from cryoSPARC."
        ) from None


def _check_layout(content: bytes) -> tuple[list[str], bytes]:
    """The names of the fields of text, and the heap of their values.

    The file has a header, a block for each field, and then the heap. The library's C code trusts them.
    """
    place = 6

    def block() -> bytes:
        nonlocal place
        start = place + 4
        place = start + int.from_bytes(content[place:start], "little")
        if place > len(content):
            raise ValueError("cut short")
        return content[start:place]

    header = json.loads(block())
    for _, code, *shape in header["dtype"] if header["length"] else []:
        if header["length"] * np.dtype((code, tuple(*shape))).itemsize > _MOST_SHRINKAGE * len(block()):
            raise ValueError("too many rows")
    return [name for name, code, *_ in header["dtype"] if np.dtype(code).hasobject], content[place:]


def _texts(starts: np.ndarray, heap: bytes) -> np.ndarray:
    """The texts that start at these places. The library would read past the end of a cut file."""
    distinct, places = np.unique(starts, return_inverse=True)
    texts = [heap[start : heap.index(0, start)] for start in distinct.tolist()]
    return np.array(texts, "S")[places].reshape(starts.shape)
