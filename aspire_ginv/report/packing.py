"""Arrays and labels as text that `data.js` unpacks."""

from __future__ import annotations

import base64
import json
import zlib
from typing import Any

import numpy as np

_BASE64_KEYS = ("bytes", "packed", "vertices", "faces")


def as_base64(content: bytes) -> str:
    return base64.b64encode(content).decode("ascii")


def pack_array(values: np.ndarray, kind: str) -> dict[str, str]:
    """(n,) values as a little-endian typed array; `kind` is u1, u2, u4, f4 or f8."""
    return {"kind": kind, "bytes": as_base64(np.asarray(values, dtype="<" + kind).tobytes())}


def pack_codes(codes: np.ndarray) -> dict[str, str]:
    """(n,) whole numbers from 0, in the narrowest type that holds them."""
    return pack_array(codes, f"u{np.min_scalar_type(int(codes.max(initial=0))).itemsize}")


def pack_labels(labels: list[str]) -> dict[str, str]:
    """Compressed, because file names repeat most of their letters."""
    return {"kind": "labels", "bytes": as_base64(zlib.compress(json.dumps(labels).encode(), 1))}


def packed_size(content: Any) -> int:
    """The bytes that nested content takes on the page, overestimated slightly, without writing it."""
    if isinstance(content, dict):
        return 2 + sum(
            len(key) + len(value) + 7 if key in _BASE64_KEYS else packed_size(key) + packed_size(value)
            for key, value in content.items()
        )
    if isinstance(content, list):
        return 2 + sum(map(packed_size, content))
    return 2 + len(as_json(content))


def as_json(content: Any) -> str:
    """JSON that is safe inside a script element: no text in it can open or close a tag."""
    return json.dumps(content, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")


def pack_steps(values: np.ndarray) -> str:
    """Whole numbers that mostly lie near the one before, in C order, at about a byte each.

    Each step s is stored as 2s, or as -2s - 1 if it is negative, and the like bytes of all steps are
    compressed together.
    """
    steps = np.diff(values.astype("<i4").ravel(), prepend=np.int32(0))
    planes = ((steps << 1) ^ (steps >> 31)).view(np.uint8).reshape(-1, 4).T
    return as_base64(zlib.compress(planes.tobytes(), 1))
