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
        (b"date,amount\n01/02/2026,1\n01/03/2026,1\n", "line 2: .* could be either way round"),
        (b"date,amount\n15.01.2026,1.250\n", "could be in thousands"),
        (CSV + b"Total,1250.6\n", "line 4: 'Total' is not a time"),
        (CSV + b",1250.6\n", "line 4: '' is not a time"),
        (CSV + b"2026-01-16,\n", "line 4: it needs a time and an amount"),
        (b"Time,Block,Earnings\n2026-01-05,7,0.1\n", "line 1: .* must name the columns time and amount"),
        (b'time,amount,note\n2026-01-05,1,"two\nlines"\n', "line 3: .* line break"),
        (b'time,note,amount\n2026-01-05,"two\nlines",1\n', "line 2: .* line break"),
        (b"time,amount\n46027.25,1\n", "day number, name its column date"),
        ("2026-01-05,10\u00b2".encode(), "is not an amount"),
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
