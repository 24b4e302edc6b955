import os
import pickle

import numpy as np
import pytest

from aspire_ginv.errors import InputError
from aspire_ginv.io.inputs.indices import read_indices

CHOSEN = [1, 200, 3]


@pytest.mark.parametrize("protocol", range(6))
@pytest.mark.parametrize(
    "indices",
    [np.array(CHOSEN), np.array(CHOSEN, ">u2"), np.repeat(CHOSEN, 2)[::2], CHOSEN, list(np.array(CHOSEN))],
)
def test_pickled_integers(tmp_path, indices, protocol):
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(indices, protocol))
    assert np.flatnonzero(read_indices(tmp_path / "a.pkl", 300)).tolist() == sorted(CHOSEN)
    with pytest.raises(InputError, match="a.pkl: index '200' is not among"):
        read_indices(tmp_path / "a.pkl", 200)


def test_other_pickles_are_named_and_never_run(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    others = [
        MakesAFolder(),
        np.array([MakesAFolder()]),
        np.ones(3),
        np.ones(3, bool),
        np.eye(2, dtype=int),
        {},
    ]
    for content in [*map(pickle.dumps, others), pickle.dumps(np.arange(3))[:-9]]:
        (tmp_path / "a.ind").write_bytes(content)
        with pytest.raises(InputError, match="a.ind is a pickle.*Give a text file"):
            read_indices(tmp_path / "a.ind", 6)
    assert not (tmp_path / "made").exists()


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", CHOSEN)
    assert np.flatnonzero(read_indices(tmp_path / "a.npy", 300)).tolist() == sorted(CHOSEN)
    np.save(tmp_path / "a.npy", [True, False])
    with pytest.raises(InputError, match="holds bool values"):
        read_indices(tmp_path / "a.npy", 2)
