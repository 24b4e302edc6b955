"""The layout of a STAR file: its blocks, column names and rows, with every value kept as its text."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from ....errors import InputError
from ..text import create_text, excerpt, text_lines

# A quote closes a value only before a blank, and # starts a comment only after one.
_TOKEN = re.compile(r"""#.*|".*?"(?=[ \t]|$)|'.*?'(?=[ \t]|$)|[^ \t]+""")


@dataclass
class Block:
    """One table. A list of name-value pairs is a table of one row that is not a `loop`.

    Attributes:
        name: what follows `data_`; None for a further table under the previous heading.
        comments: the lines before the heading, where RELION keeps the format's version.
        rows: each row's values as they were written, quotes included, joined by spaces.
    """

    name: str | None
    labels: list[str] = field(default_factory=list)
    rows: list[str] = field(default_factory=list)
    loop: bool = True
    comments: list[str] = field(default_factory=list)


def split_row(line: str) -> list[str]:
    """The values on a line, with their quotes and without any comment."""
    if line.isascii() and '"' not in line and "'" not in line and "#" not in line:
        return line.split()
    return [token for token in _TOKEN.findall(line) if token[0] != "#"]


def unquote(token: str) -> str:
    if len(token) > 1 and token[0] in "\"'" and token[-1] == token[0]:
        return token[1:-1].replace("\a", "")
    return token


def quote(value: str) -> str:
    """`value` as one STAR token."""
    if value and not re.search(r"""[\s#]|^(["'_;$]|data_|loop_)""", value):
        return value
    value = re.sub(r"[\r\n]", " ", value)
    mark = "'" if '"' in value and "'" not in value else '"'
    # RELION's escape for a quote that would otherwise close the value is a bell character after it.
    return mark + re.sub(f"{mark}(?=[ \t])", mark + "\a", value) + mark


def read_star(path: Path) -> list[Block]:
    blocks: list[Block] = []
    comments: list[str] = []
    for number, line in text_lines(path):
        tokens = split_row(line)
        if not tokens:
            comments += [line] if line.startswith("#") else []
        elif len(tokens) == 1 and tokens[0][:5].lower() == "data_":
            blocks.append(Block(tokens[0][5:], loop=False, comments=comments))
            comments = []
        # Like RELION, pass over whatever comes before the first block.
        elif blocks and (problem := _add_line(blocks, tokens)):
            raise InputError(f"{path}, line {number}: {problem}")
    if not blocks:
        raise InputError(f"{path} has no line that starts with data_. Give a STAR file.")
    return blocks


def _add_line(blocks: list[Block], tokens: list[str]) -> str | None:
    """Add a line to the last block. Returns what is wrong with the line, if anything is."""
    block, first = blocks[-1], tokens[0]
    if len(tokens) == 1 and first.lower() == "loop_":
        if block.labels:
            blocks.append(Block(None))
        blocks[-1].loop = True
    elif first[0] == "_" and not (block.loop and block.rows and len(tokens) == len(block.labels) > 2):
        if block.loop and block.rows:
            blocks.append(block := Block(None, loop=False))
        if first[1:] in block.labels:
            return f"the column {excerpt(first)} is named twice. Remove or rename one."
        block.labels.append(first[1:])
        if not block.loop:
            if len(tokens) != 2:
                return f"{excerpt(first)} needs one value. Quote a value with spaces, or add the line loop_."
            block.rows = [" ".join([*block.rows, tokens[1]])]
    elif not block.loop or not block.labels:
        return f"{excerpt(' '.join(tokens))} is outside any table. Remove it, or start it with #."
    elif len(tokens) == len(block.labels):
        block.rows.append(" ".join(tokens))
    else:
        remedy = (
            "The file may be cut short: copy it again, or mend the row."
            if len(tokens) < len(block.labels)
            else "Put quotes around names that have spaces."
        )
        return (
            f"row {len(block.rows) + 1} has {len(tokens)} values, and its table has "
            f"{len(block.labels)} columns. {remedy}"
        )
    return None


def write_star(path: Path, blocks: Iterable[Block]) -> None:
    with create_text(path) as file:
        for block in blocks:
            file.writelines(f"{comment}\n" for comment in block.comments)
            if block.name is not None:
                file.write(f"\ndata_{block.name}\n\n")
            if block.loop:
                file.write("loop_\n")
                file.writelines(f"_{label} #{i}\n" for i, label in enumerate(block.labels, 1))
                file.writelines(f"{row}\n" for row in block.rows)
            elif block.rows:
                pairs = zip(block.labels, split_row(block.rows[0]))
                file.writelines(f"_{label} {value}\n" for label, value in pairs)
            file.write("\n")
