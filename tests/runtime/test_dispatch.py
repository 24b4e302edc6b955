"""A race that a real cluster shows only now and then."""

from unittest.mock import Mock

import pytest
from distributed import TimeoutError as DaskTimeout

from aspire_ginv.runtime.dispatch import Dispatch


def test_a_task_that_fails_just_as_a_wait_ends_gives_its_own_error():
    attempt = Mock(status="pending")

    def wait(timeout):
        attempt.status = "error"
        raise DaskTimeout

    attempt.done, attempt.exception = lambda: attempt.status != "pending", wait
    attempt.result.side_effect = ValueError("its own")
    dispatch = Dispatch(Mock(threads={}), print, None)
    dispatch._pending.append(Mock(attempts=[attempt]))
    with pytest.raises(ValueError, match="its own"):
        dispatch._collect()
