from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aspire_ginv.runtime.records import as_arrays, from_arrays


class Inner(NamedTuple):
    values: np.ndarray
    closed: bool
    name: str


@dataclass
class Outer:
    parts: tuple[Inner, ...]
    none: list[Inner]
    table: dict[str, np.ndarray] | None
    absent: Inner | None
    count: int


def test_a_nested_record_comes_back_from_a_file_with_no_pickle(tmp_path):
    parts = Inner(np.arange(3.0), True, "Å"), Inner(np.zeros((0, 2), "f4"), False, "")
    np.savez(tmp_path / "a.npz", **as_arrays(Outer(parts, [], {"z": np.ones(2), "a.b": np.ones(1)}, None, 3)))
    with np.load(tmp_path / "a.npz", allow_pickle=False) as saved:
        found = from_arrays(Outer, dict(saved))
    np.testing.assert_equal(found.parts, parts)
    assert (found.none, list(found.table), found.absent, found.count) == ([], ["z", "a.b"], None, 3)
    assert found.parts[0].closed is True and found.parts[1].values.dtype == "f4"
