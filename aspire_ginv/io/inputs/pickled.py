"""The integers in a pickled array or list, read without running anything that the pickle names."""

from __future__ import annotations

import io
import math
import pickle
import pickletools
import re
from collections.abc import Callable
from typing import Any

import numpy as np


class _Described:
    """Stands in for a NumPy array or type, and only notes what the pickle says of it."""

    def __init__(self, state: Any = None, code: Any = None) -> None:
        self.state, self.code = state, code

    def __setstate__(self, state: Any) -> None:
        self.state = state


_STAND_INS: dict[str, Callable[..., Any]] = {
    "array": lambda values, *_: values,
    "ndarray": lambda *_: None,
    "dtype": lambda code, *_: _Described(code=code),
    "_reconstruct": lambda *_: _Described(),
    "_frombuffer": lambda data, dtype, shape, *_: _Described((1, shape, dtype, False, data)),
    "scalar": lambda dtype, data: _integers(_Described((1, (1,), dtype, False, data)))[0],
    "encode": lambda text, _: text,
    "bytes": lambda: b"",
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] not in ("numpy", "_codecs", "__builtin__") or name not in _STAND_INS:
            raise ValueError(name)
        return lambda *arguments: _STAND_INS[name](*arguments)  # a new object, as a pickle may alter it


def pickled_integers(content: bytes) -> list[int] | None:
    """None unless `content` holds a flat array, list or tuple of integers, and nothing else."""
    try:
        for opcode, argument, _ in pickletools.genops(content):
            # The reader would set aside room for any place in its memo, and extensions bypass find_class.
            if "EXT" in opcode.name or ("PUT" in opcode.name and int(argument or 0) > len(content)):
                return None
        return _integers(_Unpickler(io.BytesIO(content), encoding="latin-1").load())
    except Exception:  # a damaged pickle can raise nearly anything
        return None


def _integers(found: Any) -> list[int]:
    if isinstance(found, list | tuple) and all(type(value) is int for value in found):
        return list(found)
    _, shape, dtype, _, data = found.state
    code = dtype.state[1] + dtype.code
    if not re.fullmatch("[<>|=][iu][1248]", code) or math.prod(shape) != max(shape):
        raise ValueError(code)
    return np.frombuffer(data.encode("latin-1") if isinstance(data, str) else data, code).tolist()
