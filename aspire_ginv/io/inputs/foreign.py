"""Formats that are not read, told apart so that a refusal can name them."""

from __future__ import annotations

import struct
from pathlib import Path

from ...errors import InputError
from .text import open_binary

_BY_CONTENT = {
    (b"\x89HDF",): "an HDF5 file, as EMAN2 writes",
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): "a TIFF or EER file",
    (b"\x89PNG",): "a PNG picture",
    (b"\xff\xd8\xff",): "a JPEG picture",
    (b"#LS",): "an EMAN2 list of images",
}
_BY_SUFFIX = {
    (".spi", ".spider", ".stk", ".xmp"): "a SPIDER file",
    (".hed", ".img"): "an IMAGIC file",
    (".dm3", ".dm4"): "a Gatan DigitalMicrograph file",
    (".em",): "an EM file of the TOM toolbox",
}
_ARCHIVES = (b"\x1f\x8b\x08", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"PK\x03\x04")
_TABLES = {".par": "a Frealign", ".xmd": "an Xmipp", ".sqlite": "a Scipion", ".db": "a cisTEM"}


def refuse_foreign(path: Path, table: Path | None = None) -> None:
    """Raise InputError if the file is in a known format that is not read. `table` is what named it."""
    with open_binary(path) as file:
        header = file.read(1024)
    suffix = path.suffix.lower()
    if header.startswith(_ARCHIVES):
        raise InputError(f"{path} is compressed. Unpack it first.")
    if suffix in _TABLES:
        raise InputError(
            f"{path} is {_TABLES[suffix]} table, which is not read. Export the particles as a STAR file."
        )
    kinds = [kind for starts, kind in _BY_CONTENT.items() if header.startswith(starts)]
    if spider := _is_spider(header):
        kinds = ["a SPIDER file"]
    kinds += [kind for suffixes, kind in _BY_SUFFIX.items() if suffix in suffixes]
    if kinds:
        remedy = (
            "RELION converts both it and its table: relion_stack_create --i TABLE.star --o converted"
            if spider and table is not None and table.suffix.lower() == ".star"
            else "EMAN2 converts it: e2proc2d.py FILE converted.mrcs"
        )
        raise InputError(f"{path} is {kinds[0]}, and images are read only as MRC or .npy. {remedy}")


def _is_spider(header: bytes) -> bool:
    """Its header is of floats, among them the form, and three lengths that must agree."""
    if len(header) < 1024:
        return False
    for order in "<>":
        words = struct.unpack_from(f"{order}23f", header)
        form, records, header_bytes, record_bytes = words[4], words[12], words[21], words[22]
        if form in (1, 3) and min(records, record_bytes) >= 1 and header_bytes == records * record_bytes:
            return True
    return False
