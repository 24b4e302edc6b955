import time

import finufft
import numpy as np

from aspire_ginv.runtime.nufft import nufft
from aspire_ginv.runtime.threads import thread_limit, thread_map


def test_threads_never_plan_at_once(monkeypatch):
    inside, most = [], []

    class Watched(finufft.Plan):
        def __init__(self, *arguments, **options):
            inside.append(1)
            time.sleep(0.01)
            super().__init__(*arguments, **options)
            most.append(len(inside))
            inside.pop()

    monkeypatch.setattr(finufft, "Plan", Watched)
    x, modes = np.array([0.3, -1.0]), np.arange(4) + 1j
    with thread_limit(4):
        found = list(thread_map(lambda _: nufft(2, [x], modes, (4,), eps=1e-9, nthreads=1), range(8)))
    assert most == [1] * 8
    np.testing.assert_allclose(found, [np.exp(-1j * np.outer(x, np.arange(-2, 2))) @ modes] * 8, atol=1e-6)
