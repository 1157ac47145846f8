"""The one reader of TOML, and the limits within which it is quick.

The standard parser takes a time that grows with the square of a key's parts, and recurses into lists and tables. So the
text is first scanned once, in a time that grows only with its length.
"""

import re
import tomllib
from decimal import Decimal
from typing import Any

from agent.core.errors import InputError

MAX_DEPTH = 16  # parts of a dotted key, and levels of lists and inline tables
MAX_ITEMS = 2_000  # keys, sections and values in lists
MAX_TEXT = 4_096  # characters of a string
MAX_WORD = 1_000  # characters of a bare key or of a number. Python refuses to print an integer of over 4,300 digits.

# A string that is not closed matches too, so that no match fails after it has read far.
_TOKEN = re.compile(
    r'''(?P<string>"""(?:[^"\\]+|\\.|"(?!""))*"{0,5}|"(?:[^"\\\n]+|\\.)*"?'''
    r"""|'''(?:[^']+|'(?!''))*'{0,5}|'[^'\n]*'?)"""
    r"|#[^\n]*|(?P<word>[\w+-]+)|(?P<mark>[][{}=,.]|\n+)",
    re.DOTALL,
)


class PastLimit(InputError):
    """The text is past a limit, which the message names."""

    def __init__(self, problem: str, line: int) -> None:
        super().__init__(problem)
        self.line = line


def parse_toml(text: str) -> dict[str, Any]:
    """The tables of a TOML text, with exact numbers. Raises ValueError or ArithmeticError if it is not valid."""
    _check_limits(text)
    return tomllib.loads(text, parse_float=Decimal)


def _check_limits(text: str) -> None:
    dots = depth = items = 0
    for token in _TOKEN.finditer(text):
        if mark := token["mark"]:
            dots = dots + 1 if mark == "." else 0
            depth = max(0, depth + (mark in "[{") - (mark in "]}"))
            items += mark in "[{=" or (mark == "," and depth > 0)
        if dots >= MAX_DEPTH:
            problem = f"a key has more than {MAX_DEPTH} parts"
        elif depth > MAX_DEPTH:
            problem = f"lists or tables are nested more than {MAX_DEPTH} deep"
        elif items > MAX_ITEMS:
            problem = f"there are more than {MAX_ITEMS:,} keys, sections and values in lists"
        elif len(token["word"] or "") > MAX_WORD:
            problem = f"a key or a number is longer than {MAX_WORD:,} characters"
        elif len(token["string"] or "") > MAX_TEXT + 2:
            problem = f"a string is longer than {MAX_TEXT:,} characters, or its quotes are not closed"
        else:
            continue
        raise PastLimit(problem, text.count("\n", 0, token.start()) + 1)
