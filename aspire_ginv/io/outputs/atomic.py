"""Single output files that appear whole or not at all, and never in place of an input."""

from __future__ import annotations

import errno
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...errors import InputError
from ...runtime.retry import may_pass


@contextmanager
def atomic_file(
    path: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str]] = (), overwrite: bool = False
) -> Iterator[Path]:
    """Yield a path to write, with the same suffix, which becomes `path` if the block succeeds."""
    path, protected = Path(path), identities(inputs)

    def check() -> None:
        if identities([path]) & protected:
            raise InputError(f"{path} is an input, and inputs are never replaced. Give -o another name.")
        if os.path.exists(path) and not os.path.isfile(path):
            raise InputError(f"{path} is a folder or a device. Give -o the name of a file.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists. Give -o another name, or add --overwrite to replace it.")

    check()
    draft = path.with_name(f".partial-{secrets.token_hex(4)}{path.suffix}")
    made = missing_folders(path.parent)
    try:
        with writable(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.touch(exist_ok=False)
            draft.unlink()  # some writers refuse a file that exists
        yield draft
        sync(draft)
        check()
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()
        remove_empty(made)


def identities(paths: Iterable[str | os.PathLike[str]]) -> set[tuple[int, int]]:
    """The device and inode of those that exist, which are the same under any name or link."""
    found = set()
    for path in paths:
        with suppress(OSError):
            status = os.stat(path)
            found.add((status.st_dev, status.st_ino))
    return found


@contextmanager
def writable(path: Path) -> Iterator[None]:
    """Turn a failure to start writing into advice. A full or failing disk is not the user's mistake."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT) or may_pass(error):
            raise
        raise InputError(f"{path} cannot be written: {error.strerror}. Give -o another place.") from None


def missing_folders(folder: Path) -> list[Path]:
    """Those of `folder` and its parents that do not exist yet, innermost first."""
    return [level for level in (folder, *folder.parents) if not os.path.lexists(level)]


def remove_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def sync(path: Path) -> None:
    """Push a file or a folder to the disk. Network file systems report a full disk only now."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
            raise
    finally:
        os.close(descriptor)
