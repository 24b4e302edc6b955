"""The conditions of `select --where`, which are parsed here and never run as Python.

    either     = both {"or" both}
    both       = negation {"and" negation}
    negation   = "not" negation | "(" either ")" | comparison
    comparison = value ["not"] "in" "(" value {"," value} ")" | value relation value {relation value}
    value      = number | quoted text | name | "-" value | "abs" "(" value ")"

As in SQL, a comparison with a missing value is neither true nor false, and so is its negation.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import InputError
from ..inputs.table import as_numbers
from ..inputs.text import excerpt

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<text>"[^"]*"|'[^']*'|“[^”]*”|‘[^’]*’)
    |(?P<name>[^\W\d][\w/]*(?:\[[0-9]+\])?)
    |(?P<sign>[<>=!]=|\S)""",
    re.VERBOSE,
)
_RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "=": operator.eq,
    "!=": operator.ne,
}
_KEYWORDS = ("and", "or", "not", "in")
_DEEPEST = 50  # brackets: well within Python's limit on recursion
# A truth is the least of its parts under "and", the greatest under "or", and negated under "not".
_TRUE, _UNKNOWN, _FALSE = np.int8(1), np.int8(0), np.int8(-1)


def evaluate_where(condition: str, column: Callable[[str], np.ndarray], n: int) -> np.ndarray:
    """`(n,)` mask of the rows where `condition` is true. `column` gives a name's `(n,)` values."""
    if not isinstance(condition, str):
        raise InputError(
            f'where must be a condition as text, such as "index in (3, 7)", not {type(condition).__name__}.'
        )
    parser = _Parser(condition, column)
    with np.errstate(all="ignore"):
        truth = parser.either(0)
    if parser.tokens:
        raise parser.error("'and', 'or' or the end")
    return np.broadcast_to(truth == _TRUE, n).copy()


def names_a_subunit(condition: str) -> bool:
    """Whether it chooses by a subunit's number, which holds only in the pose that the input gave."""
    names = (token["name"] or "" for token in _TOKEN.finditer(condition))
    return any(re.fullmatch("(subunit_|_?ginvSubunit)[0-9]+", name) for name in names)


def check_syntax(condition: str) -> None:
    """Refuse a malformed condition before there is a result to apply it to."""
    evaluate_where(condition, lambda name: np.empty(0, object), 0)


class _Parser:
    """Evaluates as it parses. A value is a number, a `str`, or an `(n,)` array of either."""

    def __init__(self, condition: str, column: Callable[[str], np.ndarray]) -> None:
        self.column = column
        self.tokens = list(_TOKEN.finditer(condition.replace("−", "-")))[::-1]

    def accept(self, *words: str) -> str | None:
        if self.tokens and self.tokens[-1][0].lower() in words:
            return self.tokens.pop()[0].lower()
        return None

    def expect(self, *words: str) -> str:
        if (word := self.accept(*words)) is None:
            raise self.error(" or ".join(map(repr, words)))
        return word

    def error(self, expected: str) -> InputError:
        found = "the end"
        if self.tokens:
            found = f"{excerpt(self.tokens[-1][0])} at character {self.tokens[-1].start() + 1}"
        return InputError(
            f"--where: expected {expected}, and found {found}. "
            'Write a condition such as "phi_1 > 0 and outlier_score < 3".'
        )

    def either(self, depth: int) -> Any:
        truth = self.both(depth)
        while self.accept("or"):
            truth = np.maximum(truth, self.both(depth))
        return truth

    def both(self, depth: int) -> Any:
        truth = self.negation(depth)
        while self.accept("and"):
            truth = np.minimum(truth, self.negation(depth))
        return truth

    def negation(self, depth: int) -> Any:
        _check_depth(depth)
        if self.accept("not"):
            return -self.negation(depth + 1)
        if self.accept("("):
            truth = self.either(depth + 1)
            self.expect(")")
            return truth
        return self.comparison(depth)

    def comparison(self, depth: int) -> Any:
        left = self.value(depth)
        if word := self.accept("in", "not"):
            if word == "not":
                self.expect("in")
            closing = {"(": ")", "[": "]"}[self.expect("(", "[")]
            truth = _compare(left, "==", self.value(depth))
            while self.expect(",", closing) == "," and not self.accept(closing):
                truth = np.maximum(truth, _compare(left, "==", self.value(depth)))
            return truth if word == "in" else -truth
        if (relation := self.accept(*_RELATIONS)) is None:
            raise self.error("one of < <= > >= == != in")
        truth = _TRUE
        while relation:
            right = self.value(depth)
            truth = np.minimum(truth, _compare(left, relation, right))
            left, relation = right, self.accept(*_RELATIONS)
        return truth

    def value(self, depth: int) -> Any:
        _check_depth(depth)
        if sign := self.accept("-", "+"):
            number = _signed(self.value(depth + 1))
            return -number if sign == "-" else number
        if self.accept("abs"):
            self.expect("(")
            number = _signed(self.value(depth + 1))
            self.expect(")")
            return abs(number)
        if not self.tokens or self.tokens[-1].lastgroup == "sign" or self.tokens[-1][0].lower() in _KEYWORDS:
            raise self.error("a name, a number or quoted text")
        token = self.tokens.pop()
        if token.lastgroup == "name":
            return self.column(token[0])
        return token[0][1:-1] if token.lastgroup == "text" else _number(token[0])


def _check_depth(depth: int) -> None:
    if depth > _DEEPEST:
        raise InputError(f"--where is nested more than {_DEEPEST} deep. Write it with fewer brackets.")


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, np.ndarray) and value.dtype.kind in "OU")


def _number(value: Any) -> Any:
    """`value` as numbers. Whole numbers stay whole, since a float cannot hold cryoSPARC's uids."""
    if not _is_text(value):
        return value
    if isinstance(value, str) and len(value) <= 20 and value.isdecimal():
        return int(value)
    numbers = as_numbers(np.array(value, object, ndmin=1))
    if numbers.size and np.isnan(numbers).all():
        raise InputError(
            f"--where: {excerpt(value if isinstance(value, str) else value[0])} is text, and is used as a "
            "number. Compare text with quoted text, by == or != or in."
        )
    return float(numbers[0]) if isinstance(value, str) else numbers


def _signed(value: Any) -> Any:
    value = _number(value)
    return value.astype(float) if isinstance(value, np.ndarray) and value.dtype.kind in "bu" else value


def _compare(left: Any, relation: str, right: Any) -> Any:
    compare = _RELATIONS[relation]
    if _is_text(left) and _is_text(right) and compare in (operator.eq, operator.ne):
        return np.where(compare(left, right), _TRUE, _FALSE)
    # Beside a number, a label that is no number is unequal to it, and not missing.
    labels = compare in (operator.eq, operator.ne) and (_is_text(left) or _is_text(right))
    left, right = (_number(v) for v in (left, right))
    left, right = (_signed(v) if np.asarray(v).dtype.kind == "b" else v for v in (left, right))
    truth = np.where(compare(left, right), _TRUE, _FALSE)
    return truth if labels else np.where((left != left) | (right != right), _UNKNOWN, truth)
