"""Jobs that run beside the caller."""

import threading
from functools import partial

import pytest

from aspire_ginv.runtime.background import in_background
from aspire_ginv.runtime.threads import thread_limit


@pytest.mark.parametrize("threads", [1, 2])
def test_jobs_run_in_order_with_few_waiting_and_all_by_the_end(threads):
    done = []
    with thread_limit(threads), in_background(3) as later:
        for number in range(20):
            later(partial(done.append, number))
            assert len(done) > number - 3
    assert done == list(range(20))


def test_a_job_runs_beside_the_caller_and_its_error_is_raised():
    begun = threading.Event()

    def fail():
        assert begun.wait(60)
        raise OSError("the disk is full")

    with pytest.raises(OSError, match="disk is full"), thread_limit(2), in_background(3) as later:
        later(fail)
        begun.set()


def test_no_job_runs_on_after_the_callers_error():
    begun, done = threading.Event(), []

    def slow():
        begun.set()
        threading.Event().wait(0.05)
        done.append("slow")

    with pytest.raises(KeyboardInterrupt), thread_limit(2), in_background(3) as later:
        later(slow)
        begun.wait(60)
        raise KeyboardInterrupt
    assert done == ["slow"]
