"""Import ASPIRE without its side effects.

A plain `import aspire` makes `logs/` in the working folder and a settings folder in the home folder,
reconfigures the root logger and replaces `sys.excepthook`. Call `import_aspire()` before any
`from aspire... import`. A program that has imported ASPIRE itself keeps what it chose.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

_lock = threading.Lock()


def import_aspire() -> ModuleType:
    """Return the `aspire` module, imported quietly if this is the first import."""
    with _lock, ExitStack() as undo:
        if "aspire" not in sys.modules:
            _disarm(undo)
        import aspire
    return aspire


@contextmanager
def without_aspire_bars() -> Iterator[None]:
    """Hide ASPIRE's own progress bars inside."""
    setting = import_aspire().config["logging"]["tqdm_disable"]
    before = setting.get()
    setting.set(True)
    try:
        yield
    finally:
        setting.set(before)


def _disarm(undo: ExitStack) -> None:
    import logging.config
    from unittest import mock

    import confuse

    def unless_from(module: str, original: Any) -> Any:
        def guarded(*args: Any, **kwargs: Any) -> Any:
            if sys._getframe(1).f_globals.get("__name__") != module:
                return original(*args, **kwargs)

        return guarded

    undo.enter_context(mock.patch.object(Path, "mkdir", unless_from("aspire", Path.mkdir)))
    undo.enter_context(
        mock.patch("os.makedirs", unless_from(confuse.core.__name__, confuse.core.os.makedirs))
    )
    undo.enter_context(
        mock.patch("logging.config.fileConfig", unless_from("aspire", logging.config.fileConfig))
    )
    # The module-level logging.debug would give the root logger a handler.
    undo.enter_context(mock.patch("logging.debug", unless_from("aspire", logging.debug)))
    undo.callback(setattr, sys, "excepthook", sys.excepthook)
    logging.getLogger("aspire").addHandler(logging.NullHandler())
