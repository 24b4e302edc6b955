"""Retrying a read, for a network file system."""

from __future__ import annotations

import errno
import time
from collections.abc import Callable
from typing import TypeVar

from ..errors import InputError

R = TypeVar("R")

PAUSES_SECONDS = (0.2, 0.8, 2, 4, 8)  # short for a stale handle, then long for a slow file server
_PASSING = {errno.ESTALE, errno.EIO, errno.ETIMEDOUT, errno.ENOTCONN, errno.ESHUTDOWN, errno.EAGAIN}


def may_pass(error: BaseException | None) -> bool:
    """Whether this is, or was raised for, an error of the kind that a busy file server gives."""
    return error is not None and (getattr(error, "errno", None) in _PASSING or may_pass(error.__context__))


def with_retries(action: Callable[[], R], worth_retrying: Callable[[BaseException], bool] = may_pass) -> R:
    """Call `action`, and again after each pause for as long as it fails. The last error is raised."""
    for pause in PAUSES_SECONDS:
        try:
            return action()
        except (OSError, InputError) as error:
            if not worth_retrying(error):
                raise
        time.sleep(pause)
    return action()
