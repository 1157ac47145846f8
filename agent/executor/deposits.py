"""Reads a CSV file of deposits: a time and an amount on each line."""

import csv
import re
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from agent.core.errors import InputError, excerpt
from agent.core.money import LARGEST_AMOUNT
from agent.core.times import SECOND, parse_time

MAX_BYTES = 20 << 20
_TIME_NAMES, _AMOUNT_NAMES = ("time", "timestamp", "date", "datetime"), ("amount", "quantity", "deposit")
_FIRST_US, _LAST_US = parse_time("1900-01-01"), parse_time("2200-01-01")


class Deposit(NamedTuple):
    time_us: int
    amount: Decimal


def read_deposits(path: Path) -> list[Deposit]:
    """Oldest first. A line that is not surely understood stops the reading, since it would change what is sold."""
    lines = _text(path).replace("\r\n", "\n").replace("\r", "\n").split("\n")
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip(' \t,;|"\x1a\xa0')]
    rows = [(number, line) for number, line in filled if not line.lstrip().startswith("#")]
    delimiter, columns, width, rows = _layout(rows)
    deposits = []
    for number, line in rows:
        try:
            cells = _cells(line, delimiter)
            if any(cells[width:]):
                raise ValueError(f"it has more than {width} columns. Write an amount with a point, as in 1000.5")
            if len(cells) <= max(columns):
                raise ValueError("it needs a time and an amount, as in 2026-01-05T09:30:00Z,0.25")
            deposits.append(Deposit(_time(cells[columns[0]]), _amount(cells[columns[1]], delimiter)))
        except (ValueError, csv.Error) as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    if not deposits:
        raise InputError(f"{path} lists no deposit. It needs lines of time,amount, as in 2026-01-05T09:30:00Z,0.25")
    return sorted(deposits)


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the deposits in {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: a file of deposits may be at most {MAX_BYTES >> 20} MiB")
    # Times and amounts are ASCII, so another code page can spoil only the columns that are not read.
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")


def _layout(rows: list[tuple[int, str]]) -> tuple[str, tuple[int, int], int, list[tuple[int, str]]]:
    """The delimiter, the columns of time and amount, how many columns there are, and the rows below the header."""
    for index, (_, line) in enumerate(rows[:10]):
        if re.match(r"\W*\d", line):  # the deposits have begun, so no title may be skipped from here on
            break
        for delimiter in ",;\t|":
            names = [name.lower() for name in _cells(line[:1000], delimiter)]
            times = [names.index(name) for name in _TIME_NAMES if name in names]
            amounts = [names.index(name) for name in _AMOUNT_NAMES if name in names]
            if times and amounts:
                return delimiter, (times[0], amounts[0]), len(names), rows[index + 1 :]
    delimiter = next((each for each in ";\t|" if rows and each in rows[0][1]), ",")
    return delimiter, (0, 1), 2, rows


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _time(text: str) -> int:
    if re.fullmatch(r"[0-9]{9,10}(\.[0-9]{1,9})?", text):
        time_us = int(Decimal(text) * SECOND)
    elif re.fullmatch(r"[0-9]{12,13}", text):
        time_us = int(text) * 1000
    else:
        try:
            time_us = parse_time(text.removesuffix(" UTC"))
        except ValueError:
            raise ValueError(
                f"{excerpt(text)!r} is not a time such as 2026-01-05 or 2026-01-05T09:30:00Z, or seconds since 1970. "
                "A header must name the columns time and amount"
            ) from None
    if not _FIRST_US <= time_us < _LAST_US:
        raise ValueError(f"the time {excerpt(text)} is not between the years 1900 and 2200")
    return time_us


def _amount(text: str, delimiter: str) -> Decimal:
    """A decimal comma is taken only where it cannot be one that groups thousands."""
    if re.fullmatch(r"[0-9]+,[0-9]+", text) and not re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", text):
        text = text.replace(",", ".")
    elif delimiter == ";" and re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", text):
        raise ValueError(
            f"in a file with semicolons, {text} could be in thousands. Write {text}0 or {text.replace('.', '')}"
        )
    if not re.fullmatch(r"\+?([0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})([eE][-+]?[0-9]{1,2})?", text):
        raise ValueError(
            f"{excerpt(text)!r} is not an amount such as 0.25, with no sign, unit or grouping of thousands"
        )
    if (amount := Decimal(text)) > LARGEST_AMOUNT:
        raise ValueError(f"the amount {excerpt(text)} is over 1e15")
    return amount
