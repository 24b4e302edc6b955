"""Opening users' files, and decoding text however it was saved."""

from __future__ import annotations

import codecs
import io
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, BinaryIO

from ...errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def open_binary(path: Path) -> Iterator[BinaryIO]:
    """Open a file to read. Failures to open or read it become InputError."""
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise InputError(f"{path} is {kind}. Give a file.")
        if status.st_size == 0:
            raise InputError(f"{path} is empty. Copy or write it again.")
        with open(path, "rb") as file:
            yield file
    except FileNotFoundError:
        cause = "is a link to a file that does not exist" if os.path.islink(path) else "does not exist"
        raise InputError(f"{path} {cause}. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path and its rights.") from None


def text_lines(path: Path, keep_indents: bool = False) -> Iterator[tuple[int, str]]:
    """Each line's number, from 1, and its text without the blanks around it.

    Bytes that are not UTF-8 are carried along undecoded, so no code page is guessed.
    """
    with open_binary(path) as file:
        start = file.read(4)
        file.seek(0)
        encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8")
        try:
            with io.TextIOWrapper(file, encoding, "surrogateescape") as lines:
                for number, line in enumerate(lines, 1):
                    if "\0" in line:
                        raise InputError(f"{path}, line {number}: this is not text. Save the file as UTF-8.")
                    # Files that were joined end to end have byte-order marks in the middle.
                    text = line.strip().strip("\ufeff\u200b\x1a").strip()
                    indent = len(line) - len(line.lstrip(" ")) if keep_indents else 0
                    yield number, " " * indent + text
        except UnicodeError:
            raise InputError(f"{path} is not valid {encoding} text. Save it as UTF-8.") from None


def is_utf8(text: str) -> bool:
    """Whether text from `text_lines` was decoded in full."""
    return text.isascii() or not re.search("[\udc80-\udcff]", text)


def create_text(path: Path) -> IO[str]:
    """Open a file to write UTF-8 with LF line ends. Undecoded bytes go out as they came in."""
    return open(path, "w", encoding="utf-8", errors="surrogateescape", newline="\n")


def excerpt(text: object) -> str:
    """Users' text, quoted and cut short, for a message."""
    text = str(text)
    return repr(text if len(text) <= 80 else text[:77] + "...")
