"""A file of deposits is read through the same tables, times and numbers as a price file, and no row goes missing."""

import bz2
import gzip
import io
import subprocess
import sys
import zipfile
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import polars as pl
import pytest

from agent.core.errors import InputError
from agent.core.times import parse_time
from agent.tables.deposits import Deposit, read_deposits

CSV = b"time,amount\n2026-01-15 09:30,0.1\n2026-01-05,1250.5\n"
BOTH = [Deposit(parse_time("2026-01-05"), Decimal("1250.5")), Deposit(parse_time("2026-01-15T09:30Z"), Decimal("0.1"))]


def read(data):
    Path("paid.csv").write_bytes(data)
    return read_deposits(Path("paid.csv"))


def parquet():
    times = [datetime.fromisoformat(each) for each in ("2026-01-15 09:30", "2026-01-05")]
    pl.DataFrame({"amount": [0.1, 1250.5], "date": times}).write_parquet(file := io.BytesIO())
    return file.getvalue()


def two_files():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", CSV)
        archive.writestr("b.csv", CSV)
    return file.getvalue()


FORMS = {
    "gzip": gzip.compress(CSV),
    "bzip2": bz2.compress(CSV),
    "Parquet": parquet(),
    "JSON": b'[{"time": "2026-01-15T09:30Z", "amount": 0.1}, {"time": "2026-01-05", "amount": 1250.5}]',
    "day first": b"Date;Amount\n15.01.2026 09:30;0,1\n05.01.2026 00:00;1.250,5\n",
    "month first": b'date,amount\n1/15/2026 9:30 AM,0.1\n1/5/2026 12:00 AM,"1,250.5"\n',
    "a standard form in each row": b"1768469400000,.1\n2026-W02-1,+1.2505e3\n",
    "no-break spaces": "time;amount\n2026-01-15 09:30;0,1\n2026-01-05;1\u202f250,5\n".encode(),
    "full-width digits": "time,amount\n2026-01-15 09:30,\uff10\uff0e\uff11\n2026-01-05,1250.5\n".encode(),
    "day numbers": b"date,amount\n46037.3958333333,0.1\n46027,1250.5\n",
    "a total": CSV + b"Total,1250.6\n",
    "a total with no name": CSV + b",1250.6\n",
    "line breaks in notes": b'time,note,amount\n2026-01-15 09:30,"two\nlines",0.1\n2026-01-05,,1250.5\n',
    "seconds in any order": b"1768469400,0.1\n1767571200,1250.5\n",
    "comments": b"# paid out, by time of day\n2026-01-15 09:30,0.1\n# 2026-01-06,3\n2026-01-05,1250.5\n\x1a",
    "free text": b"time,amount,description\n2026-01-15 09:30,0.1,sale of a bike\n2026-01-05,1250.5,gift\n",
    "short rows": b"time,amount,note\n2026-01-15 09:30,0.1\n2026-01-05,1250.5,Total\n",
    **{title: f"{title} payouts\n".encode() + CSV for title in ("BZh", "PAR1", "Rar!", "[Pool]")},
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_exact_deposits(form):
    assert read(FORMS[form]) == BOTH


def test_an_amount_keeps_more_digits_than_a_float_holds():
    exact = "1234567.123456789012345678"
    for text in (f"2026-01-05,{exact}", f'[{{"time": "2026-01-05", "amount": {exact}}}]'):
        assert str(read(text.encode())[0].amount) == exact


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"date,amount\n01/02/2026,1\n01/03/2026,1\n", "line 2: .* Give --date-order dmy or --date-order mdy"),
        (b"2026-01-05,1\n01/02/2026,1", "line 2: the date '01/02/2026' is ambiguous"),
        (b"date,amount\n15.01.2026,1.250\n", "thousands or decimals. Give --decimal"),
        (b'time,amount\n2026-01-05,"1,000"', "thousands or decimals"),
        (b"time;amount\n2026-01-05;1.000", "thousands or decimals"),
        (b"time,amount\n2026-01-05,1,000", "line 2 has 3 fields where 2 are expected"),
        (CSV + b",0.3\n", "line 4: it has an amount but no time"),
        (CSV + b"soon,0.3\n", "line 4: the time 'soon' cannot be read"),
        (CSV + b"2026-01-16,\n", "line 4: it has a time but no amount"),
        (CSV + b"2026-01-16,NaN\n", "line 4: 'NaN' is not an amount"),
        (CSV + "2026-01-16,10\u00b2".encode(), "line 4: .* is not an amount"),
        (CSV + b"2026-01-16,-1\n", "line 4: .* no sign"),
        (CSV + b"2026-01-16", "line 4 is cut off"),
        (b"time,amount\n46027.25,1\n", "give --time-unit days"),
        (b"2026-01-05,1e16", "over 1e15"),
        (b"0001-01-05,1", "between the years"),
        (b"2026-01-05", "no row has both a time and an amount"),
        (b"time,amount\n", "lists no deposit"),
        (b"", "lists no deposit"),
        (two_files(), "several files"),
        (gzip.compress(b"\n" * (21 << 20)), "past the limit of 20 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_could_be_read_in_two_ways_is_refused(data, words):
    with pytest.raises(InputError, match=words):
        read(data)


def test_the_paper_account_loads_polars_only_for_a_file():
    code = "import sys, agent.executor.paper_account; assert 'polars' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
