"""Each kind of file that could be misread in silence, and each ordinary kind that is easily refused."""

import bz2
import io
import json
import lzma
import tarfile
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import openpyxl
import pytest
import xlwt

from agent.core.errors import InputError
from agent.core.times import to_us
from agent.tables.evidence import LEAD, Ballot
from agent.tables.unpack import zstd
from replay.read import ReadOptions, read_history, read_surveyed
from tests.replay.test_reading import BARS, PLAIN, PRICES, SECONDS, TIMES, lines, read, zipped
from tests.support import ota, ota_json

MADE = Path(__file__).with_name("made")  # layouts of real files, filled with invented numbers
EXPECTED = json.loads((MADE / "expected.json").read_text())
SUMMER = [(t + timedelta(days=180), *rest) for t, *rest in BARS]


def ticks(content, **options):
    history, _ = read(content, **options)
    return history.times_us.tolist(), history.prices.tolist()


def right(bars=BARS):
    return [to_us(bar[0]) for bar in bars], [bar[4] for bar in bars]


def local(zone, bars=BARS):
    return [(t.astimezone(ZoneInfo(zone)), *rest) for t, *rest in bars]


def daily(*prices, header="Date,Close", form="{}"):
    return f"{header}\n" + "".join(f"2024-01-{day:02},{form.format(price)}\n" for day, price in enumerate(prices, 1))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def old_workbook():
    book = xlwt.Workbook()
    sheet = book.add_sheet("Prices")
    for number, (time, price) in enumerate([("Date", "Close"), *SHEET[1:]]):
        sheet.write(number, 0, time, xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm"))
        sheet.write(number, 1, price)
    book.save(content := io.BytesIO())
    return content.getvalue()


def tarred(text):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w:gz") as archive:
        (entry := tarfile.TarInfo("prices.csv")).size = len(text)
        archive.addfile(entry, io.BytesIO(text.encode()))
    return content.getvalue()


def day_numbers(form, header):
    rows = (form.format(d=25_569 + second / 86_400, c=price) for second, price in zip(SECONDS, PRICES, strict=True))
    return "\n".join([header, *rows, ""])


SHEET = [["Date", "Close"], *([t.replace(tzinfo=None), c] for t, c in zip(TIMES, PRICES, strict=True))]
ORDINARY = {
    "unknown words, close first": lines("{s},{c},{o},{h},{l}", "Qoph,Xilo,Zarn,Ulth,Brev"),
    "unknown words, open first": lines("{s},{o},{c},{h},{l}", "Qoph,Xilo,Zarn,Ulth,Brev", BARS[::-1]),
    "an unknown close": lines("{s},{o},{h},{l},{c},{v}", "Date,Open,High,Low,Xilo,Wemp"),
    "the previous close": lines("{s},{o},{c}", "日期,前收盘,收盘价").encode("gbk"),
    "a market cap in Korean": lines("{t:%Y년 %m월 %d일 %H:%M},{o},{c}", "일자,시가총액,종가").encode("cp949"),
    "Japanese dates": lines("{t:%Y年%m月%d日}(月) {t:%H:%M},{c},{o}", "日時,終値,始値").encode("cp932"),
    "Spanish months": lines("{t:%d} ene {t:%Y %H:%M};{c}", "Fecha;Cierre"),
    "a ticker that is a word elsewhere": lines("{s},{c}", "Date,MO"),
    "xz": lzma.compress(PLAIN.encode()),
    "bz2 in two streams": bz2.compress(PLAIN[:99].encode()) + bz2.compress(PLAIN[99:].encode()),
    "zstd in two frames": zstd.compress(PLAIN[:99].encode()) + zstd.compress(PLAIN[99:].encode()),
    "tar": tarred(PLAIN),
    "a workbook with titles": workbook(
        Notes=[["Made", SHEET[1][0], 3]], Data=[["Prices"], [], *([None, *r] for r in SHEET)]
    ),
    "a sheet for each part": workbook(Later=SHEET[:1] + SHEET[15:], Earlier=SHEET[:15], Empty=[]),
    "an old workbook": old_workbook(),
    "day numbers": day_numbers("{d:.6f},{c}", "Fecha,Cierre"),
    "day numbers with a comma": day_numbers("{d:.8f};{c}", "Zeit;Kurs").replace(".", ","),
    "a day number and a fraction": "Date,Time,Close\n"
    + "".join(f"{25_569 + s // 86_400},{s % 86_400 / 86_400:.9f},{c}\n" for s, c in zip(SECONDS, PRICES, strict=True)),
    "an id that passes for seconds": lines("17000000{i:02},{s}000,{v},{c}"),
    "an id that passes for milliseconds": lines("17000000000{i:02},{s},{c},{v}"),
    "an id that passes for a price": lines("{s},812{i:02},{c},{v}"),
    "a trade's value": lines("{s},{c},{v}", "time,price,value"),
    "day, month and year": lines("{t.day},{t.month},{t.year},{t.hour},{c}", "Tag,Monat,Jahr,Stunde,Schluss"),
    "unnamed parts": lines("{t.year} {t.month} {t.day} {t.hour} {t.minute} {o} {h} {l} {c}"),
    "parts and a clock": lines("{t:%Y},{t:%b},{t:%d},{t:%H:%M},{c}", "Year,Month,Day,Time,Price"),
    "a close of zeros": lines("{s},0.00,{c}", "Date,Close,Price"),
    "a close that is mostly empty": lines("{s},,{c}", "Date,Close,Price").replace(",,", ",7,", 2),
    "a total": f"{PLAIN}Total,37000.5\n",
    "totals and a note": f'{PLAIN}\n合計,1700000000\n"Highest: 1,275","Lowest: 1,200"\nSource: somewhere',
    "a symbol called TOTAL": lines("TOTAL,{s},{c}", "symbol,time,close"),
    "when it was downloaded": lines("2025-06-01 12:00:00.{i:06},{t:%F %H:%M},{c}", "timestamp,date,close"),
    "when each row was downloaded": lines("{t:%F} 23:59:00,{t:%F %H:%M},{c}", "fetched_at,date,close"),
    "only when it was polled": lines("2024-01-01,{t:%F %T},{c}", "date,fetched_at,price"),
    "a zone in the header": lines("{t:%F %T},{c}", "time_jst,close", local("Asia/Tokyo")),
    "a zone on the clock": lines("{t:%F},{t:%H%M},{c}", "Date,Time (UTC+5:30),Close", local("Asia/Kolkata")),
    "a winter's zone in winter": lines("{t:%F %T},{c}", "Time (EST),close", local("America/New_York")),
    "a zone in a title": lines("{t:%F %T},{c}", "All times are Pacific Time\ntime,close", local("America/Los_Angeles")),
    "a zone below": lines("{t:%F %T},{c}", "time,close", local("Asia/Seoul")) + "# tz=Asia/Seoul\n",
    "a zone in a column": lines("{t:%F %T},Asia/Dubai,{c}", "time,timezone,close", local("Asia/Dubai")),
    "a zone on another sheet": workbook(
        About=[["Time zone", "UTC-1"]], Data=[SHEET[0], *([t - timedelta(hours=1), c] for t, c in SHEET[1:])]
    ),
    "the zone of an export": f"Exported at time 2025-06-01 10:00 EST\nPT Bank ET Tbk\n{PLAIN}",
    "a zone that times since 1970 do not need": lines("{s},{c}", "Timezone: Asia/Tokyo\ntime,close"),
    "UTC beside the exchange's zone": lines("{t:%F %T},{c}", "Timezone: Asia/Tokyo\ntime_utc,close"),
    "a scale in the name": "time,price_e4\n"
    + "".join(f"{s},{c * 1e4:.0f}\n" for s, c in zip(SECONDS, PRICES, strict=True)),
    "a scale in a column": "time,price,expo\n"
    + "".join(f"{s},{c * 1e8:.0f},-8\n" for s, c in zip(SECONDS, PRICES, strict=True)),
    **{
        title: f"{title}\n{PLAIN}"
        for title in (
            "Tokyo Stock Exchange, times in UTC",
            "European Central Bank time series",
            "From the New York Times",
        )
    },
    "a French word that is no zone": lines("{t:%F %T},{c}", "Date et heure,Cours"),
    "a zone as Windows names it": lines(
        "{t:%F %T},{c}", "Zone: (UTC-05:00) Eastern Time\ntime,close", local("America/New_York")
    ),
    "a zone in each cell": lines("{t:%Y%m%d %T} US/Eastern,{c}", "date,close", local("America/New_York")),
    "a clock for each date": lines(
        "2030-01-01,03:07,{t:%F},{t:%H:%M},{c}",
        "Local Date,Local Time,GMT Date,GMT Time,Close",
    ),
    "an id called tid": lines("17100000{i:02},{s},{c}", "tid,date,price"),
    "trades with letters for names": lines("{c},{i},{s}000", "p,l,T"),
    "a coin's own decimals": lines("{s},8,{c}", "time,decimals,price"),
    "when each row was created": lines("{t:%F %H:%M},{c},2024-03-{t.day} 09:00:00", "date,close,created_at"),
    "an average before the close": lines(
        "{s},{o},{h},{l},{v},{c}",
        "Qoph,Zarn,Ulth,Brev,Wemp,Xilo",
        [(*bar[:5], 0.7 * bar[1] + 0.3 * bar[4]) for bar in BARS],
    ),
    "a footnote in a sheet": workbook(
        Data=[*SHEET, [], ["Average", 1230], ["1) provisional"], ["2024 was a leap year."]]
    ),
    "a date beside its month": lines("{t.year},{t.month},{t:%F %H:%M},{c}", "Year,Month,Date,Close"),
    "a clock beside its parts": lines("{t:%F},{t:%T},{t.hour},7,{c}", "Date,Time,Hour,Minute,Close"),
    "a day's volume": lines("{t:%F %H:%M},30007,{c}", "Date,Day Volume,Close"),
    "a close that begins late": "Date,Close,Qoph\n" + "2023-01-01,0,5.5\n" * 310 + lines("{t:%F %T},{c},5.5"),
    "a file that fills another's hole": zipped(
        a=lines("{s},{c}", "time,close", BARS[:9] + BARS[14:]), b=lines("{s},{c}", "time,close", BARS[9:14])
    ),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_the_made_files(name):
    facts = dict(EXPECTED[name])
    flag, value = facts.pop("flags", (None, None))
    try:
        found = read_surveyed([MADE / name])[1].document()
    except InputError as error:
        assert flag and flag in str(error)
    else:
        assert found.items() >= facts.items()
    if flag:
        assert ota_json("inspect", MADE / name, flag, value).items() >= facts.items()


@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_files(kind):
    assert ticks(ORDINARY[kind]) == right()


@pytest.mark.parametrize(
    ("text", "prices"),
    [
        (daily("985", "995", "1.005", "1.020"), [985, 995, 1005, 1020]),
        (daily("985", "995", '"1,005"', '"1,020"'), [985, 995, 1005, 1020]),
        (daily("9", "8.700", "8.650"), [9, 8.7, 8.65]),
        (daily("2.850", "2.875"), [2.85, 2.875]),
        (daily("8.700", "8.650", header="Date,Close,Volume", form="{},1.234.567"), [8700, 8650]),
        (daily("8.700", "8.650", header="Date,Close,Change", form='{},"-0,57%"'), [8700, 8650]),
        (daily("8.700", "8.650", header="Fecha,Cierre,Var", form="{},-0.57%"), [8.7, 8.65]),
        (daily("72,300", "72,500", header="날짜,종가,거래량", form='"{}",12.5M'), [72300, 72500]),
        (daily(1_050_123_000, 1_051_001_000, 1_049_870_000), [1_050_123_000, 1_051_001_000, 1_049_870_000]),
        (lines("{s},999", "time,close", BARS[:1] * 400) + "1800000000,1.001\n", [999, 1001]),
    ],
)
def test_the_whole_file_says_what_a_mark_means(text, prices):
    assert ticks(text)[1] == prices


def test_a_code_after_the_date_is_no_time_of_day():
    assert ticks(daily(5, 6, header="Date,Qoph,Close", form="0700,{}")) == ticks(daily(5, 6))


def test_a_workbook_keeps_every_digit():
    tiny = [[t, c / 123_456_789] for t, c in SHEET[1:]]
    assert ticks(workbook(Data=[SHEET[0], *tiny]))[1] == pytest.approx([c for _, c in tiny], rel=1e-14)


UNLINKED = [(t, c + (3 if i % 4 < 2 else -3), c + 9, c - 9, c, v) for i, (t, _, _, _, c, v) in enumerate(BARS[:8])]
TWO_SHEETS = workbook(BTC=SHEET, ETH=[SHEET[0], *([t, 5] for t, _ in SHEET[1:])])
IN_NEW_YORK = local("America/New_York", SUMMER)
TWO_COINS = lines("{s},Bitcoin,{c}\n{s},Ether,5.{i}", "time,Qoph,price")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (lines("{s},{c},{o},{h},{l}", "Qoph,Xilo,Zarn,Ulth,Brev", UNLINKED), {"price_column": "2"}, right(UNLINKED)),
        (lines("{t:%F %T},{c}", "Time (EST),close", IN_NEW_YORK), {"timezone": "America/New_York"}, right(SUMMER)),
        (
            lines("{t:%F %T},{c}", "Time zone: ours\ntime,close", IN_NEW_YORK),
            {"timezone": "America/New_York"},
            right(SUMMER),
        ),
        (lines("{t:%F %T},{c}", "Time (IST),close", local("Asia/Kolkata")), {"timezone": "Asia/Kolkata"}, right()),
        (lines("{s},{c:.2f}000000", "time,price").replace(".", ""), {"price_scale": 1e-8}, right()),
        (lines("{t:%y%m%d},{t:%H%M%S},{c}", "<DATE>,<TIME>,<CLOSE>"), {"date_order": "ymd"}, right()),
        (lines("{s},{c:.2f}", "time,closeEp").replace(".", ""), {"price_scale": 0.01}, right()),
        (lines("2023-01-{t.day},5.{i},{t:%F %H:%M},{c}", "Date,WTI,Date,Brent"), {"price_column": "Brent"}, right()),
        (lines("{t:%F %T},{c}", "Time (NPT),close", local("Asia/Kathmandu")), {"timezone": "Asia/Kathmandu"}, right()),
        (TWO_SHEETS, {"sheet": "btc"}, right()),
        (TWO_COINS, {"symbol": "bitcoin"}, right()),
        (lines("{t:%F %T},{t:2025-%m-%d %T},{c}", "date a,date b,close"), {"time_column": "1"}, right()),
        ("time,close\n45292,5\n45293,6\n", {"time_unit": "days"}, ([1704067200 * 10**6, 1704153600 * 10**6], [5, 6])),
        (daily("8.700", header="Tanggal,Terakhir"), {"decimal": "comma"}, ([1704067200 * 10**6], [8700])),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_the_flag_that_a_refusal_advises_works(content, options, expected):
    (flag,) = options
    with pytest.raises(InputError, match=f"--{flag.replace('_', '-')}"):
        read(content)
    assert ticks(content, **options) == expected


def far_corner():
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(content := io.BytesIO())
    return content.getvalue()


HOURS = [(datetime(2024, 1, 12, 1, tzinfo=UTC) + timedelta(hours=i), *bar[1:]) for i, bar in enumerate(BARS[:20])]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (daily("998.5,", "1,002.5", "999,", header="Date,Close,Note"), "line 3: the price 1,002.5 has spilled"),
        (daily("998.5,7,", "1,002.5,7,", "999,7,", header="Date,Close,Volume,Note"), "line 3 has 5 fields"),
        (daily("1,002.5", "1,010.5", header="Date,Close,Volume"), "line 2: 1,002.5 may be one number or two"),
        (daily("1,102.5", "1,110.5"), "line 2 has 3 fields"),
        (daily("5,6,7", "5,6", "5,6,7,8", "5,6,7", header="Date,Open,Close,Volume"), "line 3 is cut off"),
        (daily("995.0", "1.005", "1.02"), "line 3: .* has been taken for a decimal point"),
        (zipped(a=daily(*PRICES), b=lines("{s},{c}", "time,close", HOURS)), "inside the 1d bars"),
        (zipped(a=daily(*PRICES[:12]), b=lines("{s},{c}", "time,close", HOURS)), "inside the 1d bars"),
        (lines("{s},{o},{h},{l},,{c}", "Date,Open,High,Low,Close,VWAP"), "no column holds closing prices"),
        (lines("{s},{o},{h},{l},{v}", "Date,Open,High,Low,Xilo"), "no column holds closing prices"),
        (lines("{s},{o},{h},{l},", "Date,Open,High,Low,Close"), "Close is blank or 0 in all 30"),
        (lines("{s},{c}\n{s},5.{i}", "time,price"), "several series; save each by itself"),
        (lines("2025-06-01 12:00,{c}", "time,price"), "may not be the whole time"),
        ("date,close\n240131,5\n240201,6\n", "give --date-order"),
        ("date,close\nJan thirty 1,5 x\n", "line 2|Jan thirty"),
        ('{"Note": "Thank you for using our service. The limit is 5 calls."}', "It says: Note: Thank you"),
        (PLAIN.replace("\n2024-01-15", "\nTotal,5\n2024-01-15", 1), "line 18: the time 'Total'"),
        (workbook(Data=[*SHEET[:5], [SHEET[5][0], "oops"], *SHEET[6:]]), "sheet Data, row 6: the price 'oops'"),
        (
            workbook(A=SHEET, B=[SHEET[0], *([t + timedelta(days=99), 5] for t, _ in SHEET[1:])]),
            "choose one with --sheet",
        ),
        (lines("{s},,50004{i}", "Date,Close,Outstanding"), "no column holds closing prices"),
        (daily("4,806.39", "4,790.10", header=""), "may be one number or two"),
        (daily("Rp 15.953", "Rp 15.960"), "--decimal comma"),
        ("Date,Close\n2024-11-01,5\n2024-12-01,6\n13/01/2024,7\n", "swapped the day and the month"),
        (lines("{s},A,{c}\n{s},C,{c}", "ts_event,action,price"), "no trades"),
        (workbook(Data=SHEET)[:-99], "cut off or damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "no Excel workbook"),
        (old_workbook()[:4567], "no Excel workbook"),
        (workbook(Data=SHEET)[:300] + workbook(Data=SHEET)[305:], "cut off or damaged"),
        (far_corner(), "past the limit of 50,000,000"),
        (zstd.compress(PLAIN.encode())[:-9], "cut off"),
        (bz2.compress(PLAIN.encode())[:-9], "cut off"),
        (lzma.compress(PLAIN.encode())[:-9], "cut off"),
        (zstd.compress(b"\n" * (70 << 20)), "past the limit"),
    ],
    ids=lambda value: str(value)[:14],
)
def test_refusals_name_their_cause(content, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(content)
    assert "it is empty" not in str(refusal.value)


def test_a_replay_says_in_one_line_what_it_took_and_that_a_symbol_was_not_used():
    done = ota("replay", MADE / "alpha_vantage_eastern.json", "--broker", "none", "--symbol", "ETH")
    (line,) = (line for line in done.stdout.splitlines() if "zone" in line)
    assert "time = time (dates, year first); zone = US/Eastern, as the file states; price = 4. close" in line
    assert "--symbol is ignored" in done.stderr


def test_a_symbol_can_name_a_sheet_and_a_folder_includes_the_new_formats():
    Path("folder").mkdir()
    Path("folder/a.csv.xz").write_bytes(lzma.compress(lines("{s},{c}", "time,close", BARS[:9]).encode()))
    Path("folder/b.xlsx").write_bytes(workbook(Data=SHEET[:1] + SHEET[10:]))
    Path("folder/~$b.xlsx").write_bytes(b"a lock")
    assert read_history([Path("folder")], ReadOptions()).prices.tolist() == PRICES
    assert ticks(TWO_SHEETS, symbol="BTC") == right()


def test_a_reading_wins_only_by_a_clear_lead_over_those_that_differ():
    ballot = Ballot("abc")
    ballot.give("b", LEAD)
    ballot.give("c", 1)
    assert ballot.front() == ["b", "c"] and ballot.front(lambda best, other: other == "c") == ["b"]
