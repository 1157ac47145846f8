import gzip
import io
import json
import zipfile
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from agent.core.errors import InputError
from agent.core.times import HOUR, to_us
from agent.daemon.recorder import Recorder
from replay.read import ReadOptions, read_history, read_surveyed
from tests.support import BTC, ota, ota_json, shared, shared_json

TIMES = [datetime(2024, 1, 10, 9, tzinfo=UTC) + timedelta(hours=7 * step) for step in range(30)]
PRICES = [1200.25 + 7.5 * (step * 5 % 11) for step in range(30)]
OPENS = [1200.0, *PRICES[:-1]]
BARS = [
    (t, o, max(o, c) + 1, min(o, c) - 1, c, 3.5 ** (i % 7))
    for i, (t, o, c) in enumerate(zip(TIMES, OPENS, PRICES, strict=True))
]


def lines(form, header="", bars=BARS):
    rows = [
        form.format(t=t, s=int(t.timestamp()), o=o, h=h, l=low, c=c, v=v, i=i)
        for i, (t, o, h, low, c, v) in enumerate(bars)
    ]
    return "\n".join([header, *rows] if header else rows) + "\n"


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(f"{name}.csv", text)
    return content.getvalue()


def framed(write, **columns):
    write(pl.DataFrame(columns), content := io.BytesIO())
    return content.getvalue()


def read(content, name="prices", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_surveyed([Path(name)], ReadOptions(**options))


PLAIN = lines("{t:%Y-%m-%d %H:%M},{c}", "Date,Close")
SECONDS = [int(t.timestamp()) for t in TIMES]
LAYOUTS = {
    "upper case": lines("{s}\t{c}", "TIMESTAMP\tCLOSE"),
    "no final newline": PLAIN.rstrip(),
    "title and note": f"My prices\nExported,2026-01-05,30\n\n{PLAIN}\nSource: somewhere\n",
    "header again": PLAIN.replace("\n2024-01-15", "\nDate,Close\n2024-01-15", 1),
    "unknown names": lines("{t:%d.%m.%Y %H:%M};{c}", "Päivä;Hinta").encode("cp1252"),
    "nanoseconds": lines("{s}000000000,{c}", "ts,price"),
    "float seconds": lines("{s}.0,{c}", "ts,price"),
    "mixed units": lines("{s}000,{c}", "ts,price", BARS[:9])
    + lines("{s}000000,{c}", "", BARS[9:20])
    + lines("{s},{c}", "", BARS[20:]),
    "offsets": "time,price\n"
    + "".join(
        f"{t.astimezone(timezone(timedelta(hours=-5.5))).isoformat()},{c}\n" for t, c in zip(TIMES, PRICES, strict=True)
    ),
    "month first, am and pm": lines('{t:%m/%d/%Y %I:%M %p},"${c:,}"', "Date,Close/Last"),
    "two-digit years": lines("{t:%d/%m/%y %H:%M},{c}", "Date,Price"),
    "month names": lines('"{t:%b %d, %Y %H:%M}",{c}', "Date,Price"),
    "two columns": lines("{t:%Y.%m.%d},{t:%H:%M},{o},{h},{l},{c},{v}"),
    "compact": lines("X,{t:%Y%m%d},{t:%H%M%S},{c}", "<TICKER>,<DATE>,<TIME>,<CLOSE>"),
    "decimal commas": lines("{t:%Y-%m-%d %H:%M};{c:_}", "Datum;Schluss").replace(".", ",").replace("_", "."),
    "spaces": lines("{t:%Y-%m-%d %H:%M}   {c}", "date price"),
    "index column": lines("{i},{t:%Y-%m-%dT%H:%M:%SZ},{c}", ",time,btc"),
    "utf-16": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-le"),
    "old mac": PLAIN.replace("\n", "\r"),
    "NaN rows": lines("{s},{o},{h},{l},{c}\n{s}001,NaN,NaN,NaN,NaN", "Timestamp,Open,High,Low,Close"),
    "binance spot": zipped(a=lines("{s}000000,{o},{h},{l},{c},{v},{s}999999,{v},{i},{v},{v},0")),
    "binance trades": lines("31{i:08},{c},{v},{v},{s}000,True,True"),
    "trades": lines("{s},{c},{v}"),
    "coinbase": json.dumps([[int(t.timestamp()), low, h, o, c, v] for t, o, h, low, c, v in BARS][::-1]),
    "close first": lines("{s},{c},{h},{l},{o}"),
    "nested objects": json.dumps(
        {
            "data": {
                "pair": "X",
                "ohlc": [{"timestamp": str(s), "close": str(c)} for s, c in zip(SECONDS, PRICES, strict=True)],
            }
        }
    ),
    "several arrays": json.dumps(
        {key: list(zip(SECONDS, values, strict=True)) for key, values in [("market_caps", OPENS), ("prices", PRICES)]}
    ),
    "json columns": json.dumps({"s": "ok", "t": SECONDS, "o": OPENS, "c": PRICES}),
    "pandas": json.dumps(
        {name: dict(zip(SECONDS, values, strict=True)) for name, values in [("Open", OPENS), ("Close", PRICES)]}
    ),
    "json lines": gzip.compress(lines('{{"time": {s}, "price": {c}}}').encode()),
    "parquet": framed(
        pl.DataFrame.write_parquet, when=pl.Series(TIMES).dt.convert_time_zone("Asia/Tokyo"), Close=PRICES
    ),
    "feather": framed(pl.DataFrame.write_ipc, time=SECONDS, price=pl.Series(PRICES, dtype=pl.Float32)),
    "columns named by number": lines("{i},{s}000,{o},{h},{l},{c},{v}", ",0,1,2,3,4,5"),
    "pandas series": lines("{t:%F %T},{c}", ",0"),
    "numpy header": lines("{s} {c} {o}", "# time close open"),
    "bare clock": lines("{t:%Y%m%d},{t:%H%M%S},{o},{h},{l},{c},{v}"),
    "dotted clock": lines("{t:%F},{t:%H.%M.%S},{c}", "Datum,Uhrzeit,Kurs"),
    "clock in utc": lines("{t:%Y%m%d},{t:%H%M},{c}", "Date,Time (UTC),Close"),
    "midnight and clock": lines("{t:%F} 00:00:00,{t:%T},{c}", "date,time,close"),
    "clock as a duration": framed(
        pl.DataFrame.write_parquet,
        date=[t.date() for t in TIMES],
        time=[timedelta(hours=t.hour) for t in TIMES],
        id=[b"\xff"] * 30,
        close=PRICES,
    ),
    "float nanoseconds": framed(pl.DataFrame.write_parquet, time=[s * 1e9 for s in SECONDS], close=PRICES),
    "utc beside local": lines("{t:%F %H}:30,{t:%F %T},{c}", "time,time_utc,close"),
    "day close": lines("{s},{c},{o}", "Date,Day Close,Day Open"),
    "base amount": lines("{s},{c} SEK,{v}", "time,price,base"),
    "close first, day first": lines("{t:%d/%m/%Y %H:%M},{c},{h},{l},{o}", "", BARS[::-1]),
    "leading NaN, no header": "2023-01-01,NaN\n" * 900 + lines("{t:%F %T},{c}"),
    "leading empty cells": "date,close\n" + ",\n" * 900 + lines("{s},{c}"),
    "leading empty clocks": "date,time,close\n" + "2023-01-01,,\n" * 900 + lines("{t:%F},{t:%T},{c}"),
    "leading nulls": framed(pl.DataFrame.write_ipc, time=SECONDS[:1] * 900 + SECONDS, btc=[None] * 900 + PRICES),
    "a lone quote in the last note": lines('{s},{c},5" x', "time,close,note").rstrip(),
    "a coarser last time": lines("{c},{s}000", "close,time")[:-4],
    "zero padding": PLAIN + "\0" * 99,
    "trade stream": lines('{{"t":3{i:09},"p":"{c}","T":{s}000,"s":{i},"c":["@"]}}'),
    "nested candle": lines('{{"time":{s},"mid":{{"o":{o},"h":{h},"l":{l},"c":{c}}}}}'),
    "time as id": lines('{{"id":{s},"open":{o},"close":{c}}}'),
    "trades with letters": json.dumps([[str(c), s, "b", "l"] for s, c in zip(SECONDS, PRICES, strict=True)]),
    "lists by time": json.dumps({int(t.timestamp()): bar for t, *bar in BARS}),
    "rows by number": json.dumps({i: {"time": SECONDS[i], "close": c} for i, c in enumerate(PRICES)}),
    "names beside rows": json.dumps(
        {"column_names": ["Date", "Last", "Bid"], "data": list(zip(SECONDS, PRICES, OPENS, strict=True))}
    ),
    "yahoo chart": json.dumps(
        {
            "result": [
                {
                    "meta": {"time": SECONDS[0], "price": 5},
                    "timestamp": SECONDS,
                    "indicators": {"quote": [{"open": OPENS, "close": PRICES}], "adjclose": [{"adjclose": OPENS}]},
                }
            ]
        }
    ),
    **{
        form: lines(form + ",{c}", "time,close")
        for form in (
            "{t:%a %b %d %Y %T} GMT+0000 (Coordinated Universal Time)",
            "{t:%a %b %d %T %Y}",
            "{t:%F %T} +0000 UTC",
            "{t:%FD%T}.000000000",
            "{t:%Y%m%d  %T}",
            "{t:%Y%m%d %H%M%S}000",
            "{t:%d%b%Y %T}",
            '="{t:%F %T}"',
        )
    },
    "overlapping": zipped(
        b=lines("{s},{c}", "time,close", BARS[:20]), a=lines("{s}000,{c}", "time,close", BARS[10:][::-1])
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_made_up_layouts(layout):
    history, _ = read(LAYOUTS[layout])
    assert (history.times_us.tolist(), history.prices.tolist()) == ([to_us(t) for t in TIMES], PRICES)


def test_real_layouts():
    expected = shared_json("layouts/expected.json")
    assert len(expected) == 19
    for name, facts in expected.items():
        if facts.get("refused"):
            assert "line 2" in ota("inspect", shared(f"layouts/{name}"), status=2).stderr
        else:
            found = read_surveyed([shared(f"layouts/{name}")])[1].document()
            assert {key: found[key] for key in facts} == facts, name


@pytest.mark.parametrize(
    ("name", "ticks", "first", "bar_s"),
    [
        (BTC, 527_572, "2015-10-01T00:00:00Z", 300),
        ("history/bitfinex-ethusd-5min-2016-2020.csv.gz", 447_944, "2016-03-09T16:00:00Z", 300),
        ("history/gemini-btcusd-1h-2015-2021.csv.gz", 49_353, "2015-10-08T13:00:00Z", 3600),
        ("history/eurusd-1h-2015-2018.csv.gz", 22_245, "2015-01-01T00:00:00Z", 3600),
    ],
)
def test_real_histories(name, ticks, first, bar_s):
    found = ota_json("inspect", shared(name))
    assert (found["ticks"], found["first_time"], found["bar_seconds"]) == (ticks, first, bar_s)


@pytest.mark.parametrize(
    ("text", "flag", "value", "time", "price"),
    [
        ("date,close\n01/02/2024,5\n02/02/2024,6\n", "--date-order", "dmy", "2024-02-01T00", 5),
        ("date,close\n01/02/2024,5\n02/02/2024,6\n", "--date-order", "mdy", "2024-01-02T00", 5),
        ('date,close\n2024-01-01,"1,234"\n', "--decimal", "comma", "2024-01-01T00", 1.234),
        ('date,close\n2024-01-01,"1,234"\n', "--decimal", "point", "2024-01-01T00", 1234),
        ("date,symbol,close\n2024-01-01,BTC-USD,5\n2024-01-02,ETH-USD,6\n", "--symbol", "eth/usd", "2024-01-02T00", 6),
        ("date;close\n2024-01-01;43.210\n", "--decimal", "comma", "2024-01-01T00", 43210),
        ("date,bid,ask\n2024-01-01,5,6\n", "--price-column", "ask", "2024-01-01T00", 6),
        ("date,btc,eth\n2024-01-01,5,6\n", "--price-column", "3", "2024-01-01T00", 6),
        ("Price,Close,Close\nTicker,A,B\nDate,,\n2024-01-01,5,6\n", "--price-column", "Close B", "2024-01-01T00", 6),
        ("date,close\n31/12/20,5\n31/12/21,6\n", "--date-order", "dmy", "2020-12-31T00", 5),
        ("Time (CET),close\n2024-07-01 09:00,5\n", "--timezone", "Europe/Berlin", "2024-07-01T07", 5),
        ("date,code,price\n2024-01-01,btc,5\n2024-01-01,eth,6\n", "--symbol", "eth", "2024-01-01T00", 6),
        ("date,close\n2024-01-01,5\n2024-01-01,6\n", "--price-column", "close", "2024-01-01T00", 5),
        ("2024-01-01,42,162.5\n" * 12, "--price-column", "2", "2024-01-01T00", 42),
        ("time,price\n3600,5\n7200,6\n", "--time-unit", "s", "1970-01-01T01", 5),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_flag_that_settles_it(text, flag, value, time, price):
    with pytest.raises(InputError, match=flag):
        read(text)
    found = ota_json("inspect", "prices", flag, value)
    assert (found["first_time"][:13], found["first_price"]) == (time, price)


@pytest.mark.parametrize(
    "row",
    [
        "2024-01-15,12x4",
        "2024-01-15,1.2.3",
        "2024-01-15,-5",
        "2024-01-15,inf",
        "2024-01-15,1,234.5",
        "2024-13-45,5",
        "2024-01-15",
        ",5",
        '2024-01-15,"1,5"',
        "#VALUE!,5",
        "2024-01-15 10:00 EST,5",
        '2024-01-15,"5',
    ],
)
@pytest.mark.parametrize("line", [2, 6])
def test_damage_is_refused_with_its_line(row, line):
    rows = PLAIN.splitlines()
    rows.insert(line - 1, row)
    with pytest.raises(InputError, match=f"line {line}\\b"):
        read("\n".join(rows))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("date,close\n", "empty"),
        ("[]", "empty"),
        ("date,price\nSat Jan 20 0", "empty"),
        (lines("{c},{t:%F %T}", "close,time")[:-10], "line 31.*cut off"),
        (lines("{c},{s}000", "close,time")[:-2], "line 31.*cut off"),
        (lines('"{s}","{c}"', "time,close") + '"', "line 32 is cut off"),
        (PLAIN + "2024-01-20 1,5\n", "line 32.*no minutes"),
        (lines("{s},{c}", "time,close") + "170900000,1200\n", "line 32.*damaged"),
        (lines("{s},{c}", "time,close\n17x4877200,4x"), "line 2"),
        (lines("{s},{c}", "17x4877200,4x"), "line 1"),
        (lines("{s},{c},{v}", "time,price,v", BARS * 20) + "1800000000,5,1\0\0\n", "line 602.*zero bytes"),
        (json.dumps({"t": SECONDS, "c": PRICES[1:]}), "differ in length"),
        (json.dumps({"columns": ["close"], "index": SECONDS[1:], "data": PRICES}), "differ in length"),
        (framed(pl.DataFrame.write_ipc, time=pl.Series(SECONDS, dtype=pl.Float32), close=PRICES), "32-bit"),
        (zipped(a=lines("{s}.1,{c}", "time,price"), b=lines("{s}.5,{v}", "time,price")), "different markets"),
        (PLAIN[:-6], "cut off"),
        (lines("{s},{o},{h},{l},{c},{v}")[:-12], "cut off"),
        (LAYOUTS["coinbase"][:-9], "cut off"),
        (LAYOUTS["parquet"][:-9], "cut off"),
        (LAYOUTS["feather"][:-9], "cut off"),
        (LAYOUTS["binance spot"][:-30], "cut off"),
        ("<html><body>Not found</body></html>", "price file"),
        (bytes(range(256)), "price file"),
        ("[" * 100_000, "nested"),
        (PLAIN + "9" * 70_000, "line 32 is longer than the limit"),
        (lambda: gzip.compress(b"\n" * (70 << 20)), "past the limit"),
        (lambda: zipped(a=b"\n" * (70 << 20)), "past the limit"),
        (zipped(a=PLAIN, b=lines("{t:%Y-%m-%d %H:%M},{o}", "Date,Close")), "disagree"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_bad_files(content, cause):
    content = content() if callable(content) else content  # the large ones, which every worker would otherwise make
    with pytest.raises(InputError, match=cause):
        read(content)


def test_trades_that_share_a_time_are_kept_in_file_order():
    first, second = (
        "time,price\n1700000001,7\n1700000000,6\n1700000000,5\n1700000000,5\n",
        "time,price\n1700000001,7\n1700000001,8\n",
    )
    assert read(first)[0].prices.tolist() == [6, 5, 5, 7]
    assert read(zipped(a=first, b=second))[0].prices.tolist() == [6, 5, 5, 7, 7, 8]
    assert read(zipped(a=first, b=first))[0].prices.tolist() == [6, 5, 5, 7]


def test_trades_a_second_apart_are_not_taken_for_bars():
    files = zipped(a="time,price\n1700000000,5\n1700000001,6\n", b="time,price\n1700000001,7\n1700000002,8\n")
    assert read(files)[0].prices.tolist() == [5, 6, 7, 8]


@pytest.mark.parametrize(
    ("dates", "first"),
    [
        ("01-Jan-24,01-Feb-24", "2024-01-01"),
        ("24-01-30,24-01-31,24-02-01", "2024-01-30"),
        ("1/20/62,1/21/62", "1962-01-20"),
        ("2024-03,2024-04", "2024-03-01"),
        ("Mar 2024,Apr 2024", "2024-03-01"),
    ],
)
def test_short_dates(dates, first):
    _, survey = read("date,close\n" + "".join(f"{date},5\n" for date in dates.split(",")))
    assert survey.document()["first_time"][:10] == first


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("minutes", [20, 60])
def test_the_hour_that_comes_twice(minutes, direction):
    times = [datetime(2024, 10, 26, 22, tzinfo=UTC) + timedelta(minutes=minutes * step) for step in range(20)]
    rows = [f"{t.astimezone(ZoneInfo('Europe/Berlin')):%F %T},{100 + i}\n" for i, t in enumerate(times)]
    history, _ = read("time,close\n" + "".join(rows[::direction]), timezone="Europe/Berlin")
    assert (history.times_us.tolist(), history.prices.tolist()) == ([to_us(t) for t in times], list(range(100, 120)))


def test_compact_dates_stored_as_floats():
    _, survey = read(framed(pl.DataFrame.write_parquet, date=[20240131.0, None], close=[5.0, None]))
    assert survey.document()["first_time"][:10] == "2024-01-31"


def test_a_zone_for_local_times():
    assert read(PLAIN, timezone="Europe/Berlin")[0].times_us[0] == to_us(TIMES[0]) - HOUR


def test_inspect_and_replay_tell_of_holes_skipped_rows_and_jumps():
    read(
        lines("{s},{c}", "time,close", BARS[:10] + BARS[14:])
        + f"{SECONDS[-1] + 25200},9000\n{SECONDS[-1] + 50400},NaN\n"
    )
    text = ota("inspect", "prices").stdout
    for words in (
        "time (seconds)",
        "close (decimal point)",
        "bar size   7h",
        "holes      1",
        "1 row: no price",
        "to 9000",
    ):
        assert words in text
    assert (
        "rows skipped: 1; holes: 1, the longest 35h; suspicious jumps: 1"
        in ota("replay", "prices", "--broker", "none").stdout
    )


def test_a_recording_is_bounded_and_readable_after_a_crash():
    recorder = Recorder(Path("ticks"), 20_000)
    for step in range(5000):
        recorder.add(1_700_000_000_000_000 + step, 1000.25 + step)
    recorder.flush()
    files = sorted(Path("ticks").iterdir())
    assert 15_000 < sum(file.stat().st_size for file in files) <= 20_000
    files[-1].write_bytes(files[-1].read_bytes()[:-3])
    Path("ticks/ticks-1800000000000000.csv").touch()
    prices = read_history([Path("ticks")]).prices.tolist()
    assert prices == [5998.25 - back for back in range(len(prices))][::-1]
