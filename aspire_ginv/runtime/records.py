"""Nested records as flat sets of arrays, which an .npz file holds with no pickle.

A record is an object whose constructor takes its attributes, by name and with type annotations. Those are
arrays, numbers, text, other records, optional ones, and tuples, lists or dictionaries of these.
"""

from __future__ import annotations

import inspect
from itertools import repeat
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

Arrays = dict[str, np.ndarray]
_SCALARS = bool, int, float, str


def as_arrays(value: Any, name: str = "") -> Arrays:
    """Each array is named for its path, such as `.model.noise.whitening`."""
    if value is None:
        return {}
    if isinstance(value, (np.ndarray, np.generic, *_SCALARS)):
        return {name: np.asarray(value, order="C")}
    if type(value) in (tuple, list, dict):
        parts = value if isinstance(value, dict) else dict(enumerate(value))
        own = np.array([str(key) for key in parts], str)
    else:
        parts = {key: getattr(value, key) for key in inspect.signature(type(value)).parameters}
        own = np.array([], str)
    nested = (as_arrays(part, f"{name}.{key}") for key, part in parts.items())
    return {f"{name}.": own} | {key: array for arrays in nested for key, array in arrays.items()}


def from_arrays(kind: Any, arrays: Arrays, name: str = "") -> Any:
    """The reverse of `as_arrays`, for a record of this type. Raises KeyError if a part is missing."""
    origin, inner = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        (kind,) = (each for each in inner if each is not NoneType)
        return from_arrays(kind, arrays, name) if name in arrays or f"{name}." in arrays else None
    if kind is np.ndarray or kind in _SCALARS:
        return arrays[name] if kind is np.ndarray else kind(arrays[name])
    if origin in (tuple, list, dict):
        kinds = inner if origin is tuple and ... not in inner else repeat(inner[origin is dict])
        own = zip(arrays[f"{name}."].tolist(), kinds)
        parts = {key: from_arrays(each, arrays, f"{name}.{key}") for key, each in own}
        return parts if origin is dict else origin(parts.values())
    hints, keys = get_type_hints(kind) or get_type_hints(kind.__init__), inspect.signature(kind).parameters
    return kind(**{key: from_arrays(hints[key], arrays, f"{name}.{key}") for key in keys})
