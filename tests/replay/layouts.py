"""Writes one known series in a random layout, locale and encoding. The words here are not taken from the reader's."""

import bz2
import csv
import gzip
import io
import json
import lzma
import random
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import openpyxl

from agent.core.times import to_us
from agent.tables.unpack import zstd

# The time, open, high, low, close, volume and change; the encodings; and whether numbers have a decimal comma.
LOCALES = {
    "English": ("Date|Open|High|Low|Close|Volume|Change %", "utf-8 cp1252", False),
    "English, with a price": ("Date|Open|High|Low|Price|Vol.|Change %", "utf-8-sig utf-16", False),
    "German": ("Datum|Eröffn.|Hoch|Tief|Zuletzt|Vol.|+/- %", "utf-8 cp1252", True),
    "Spanish": ("Fecha|Apertura|Máximo|Mínimo|Último|Vol.|% var.", "utf-8 cp1252", True),
    "French": ("Date|Ouv.|Plus Haut|Plus Bas|Dernier|Vol.|Variation %", "utf-8 cp1252", True),
    "Turkish": ("Tarih|Açılış|Yüksek|Düşük|Şimdi|Hac.|Fark %", "utf-8 cp1254", True),
    "Russian": ("Дата|Откр.|Макс.|Мин.|Цена|Объём|Изм. %", "utf-8 cp1251", True),
    "Indonesian": ("Tanggal|Pembukaan|Tertinggi|Terendah|Terakhir|Vol.|Perubahan%", "utf-8-sig", True),
    "Vietnamese": ("Ngày|Giá mở cửa|Giá cao nhất|Giá thấp nhất|Giá đóng cửa|KL|% Thay đổi", "utf-8 utf-16", True),
    "Korean": ("날짜|시가|고가|저가|종가|거래량|변동 %", "utf-8 cp949", False),
    "Japanese": ("日付け|始値|高値|安値|終値|出来高|変化率 %", "utf-8 cp932 euc_jp", False),
    "Chinese": ("日期|开盘价|最高价|最低价|收盘价|成交量|涨跌幅", "utf-8 gbk", False),
    "Thai": ("วันเดือนปี|ราคาเปิด|สูงสุด|ต่ำสุด|ล่าสุด|ปริมาณ|% เปลี่ยน", "utf-8", False),
    "unknown": ("Qoph|Zarn|Ulth|Brev|Xilo|Wemp|Yarg", "utf-8 utf-16", False),
    "unknown, with a comma": ("Þula|Ærið|Öxar|Ýsan|Óðal|Úlfa|Íshe", "utf-8 cp1252", True),
    "no header": ("||||||", "utf-8", False),
}
ORDERS = ["ohlc", "ohlc", "cohl", "chlo", "ochl", "lhoc", "c"]
DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%b %d, %Y", "%Y%m%d", "s", "ms", "days", "parts"]
ZONES = {"America/New_York": "ET", "Asia/Tokyo": "JST", "Europe/Berlin": "Europe/Berlin", "Asia/Kolkata": "UTC+05:30"}
PACKERS = [bytes, bytes, bytes, gzip.compress, bz2.compress, lzma.compress, zstd.compress]


@dataclass
class Case:
    content: bytes
    times_us: list
    prices: list
    flags: dict = field(default_factory=dict)  # the options that say the truth
    about: str = ""


def _bars(draw, count):
    """Rows of open, high, low and close, and their number of decimals. Some cross 1,000, and some are whole."""
    level, decimals = draw.choice([(0.0512, 6), (2.85, 3), (416, 2), (995, 2), (990, 0), (8700, 0), (61240, 2)])
    gap, close, bars = draw.choice([0, 0, 0.002, 0.012]), level, []
    for _ in range(count):
        opening = round(close * (1 + draw.gauss(0, gap)), decimals)
        close = round(opening * (1 + draw.gauss(0, 0.01)), decimals)
        high, low = max(opening, close) * (1 + draw.random() / 99), min(opening, close) * (1 - draw.random() / 99)
        bars.append({"o": opening, "h": round(high, decimals), "l": round(low, decimals), "c": close})
    return bars, decimals


def _time_cells(moment, form, clock, is_typed):
    local = moment.replace(tzinfo=None)
    if form in ("s", "ms"):
        return [int(moment.timestamp()) * (1000 if form == "ms" else 1)]
    if form == "days":
        return [f"{(local - datetime.fromisoformat('1899-12-30')) / timedelta(days=1):.8f}".rstrip("0").rstrip(".")]
    if form == "parts":
        return [moment.year, moment.month, moment.day, *([moment.hour, moment.minute] if clock else [])]
    if is_typed:
        return [local.date(), local.time()] if clock == "apart" else [local]
    date = f"{moment:{form}}"
    return [date, f"{moment:%H:%M}"] if clock == "apart" else [f"{date} {moment:%H:%M:%S}" if clock else date]


def make_case(seed):
    draw = random.Random(seed)
    locale, form, order = draw.choice(list(LOCALES)), draw.choice(DATES), draw.choice(ORDERS)
    words, encodings, has_comma = LOCALES[locale]
    names, has_header = dict(zip("tohlcvp", words.split("|"), strict=True)), locale != "no header"
    kind = draw.choice(["text"] * 5 + ["excel", "json"])
    step = timedelta(minutes=draw.choice([5, 60, 1440, 1440]))
    clock = draw.choice(["joined", "apart"]) if step < timedelta(days=1) else None
    first = datetime(2024, 1, 1, tzinfo=UTC) + timedelta(days=draw.randrange(330))
    moments = [first + step * index for index in range(draw.choice([6, 20, 60, 340]))]
    bars, decimals = _bars(draw, len(moments))
    if not has_header and order not in ("ohlc", "ochl", "lhoc", "c") and bars[1]["o"] != bars[0]["c"]:
        order = "ohlc"  # with no name and no link from bar to bar, nothing could tell that the close comes first
    zone = (
        draw.choice(list(ZONES)) if clock and has_header and form not in ("s", "ms") and draw.random() < 0.4 else None
    )
    titles, time_names = [], [names["t"], *["Time" * has_header] * (clock == "apart" and "%" in form)]
    if form == "parts":
        time_names = [name * has_header for name in ["Year", "Month", "Day", *["Hour", "Minute"] * bool(clock)]]
    if zone and (form == "parts" or draw.random() < 0.5):
        titles.append(f"Time zone: {zone}")
    elif zone:
        time_names[-1] += f" ({ZONES[zone]})"
    groups, is_written = draw.random() < 0.6, kind == "text"

    def number(value, places=decimals):
        if not is_written:
            return value if places else int(value)
        text = f"{value:{',' * groups}.{places}f}"
        return text.translate(str.maketrans(".,", ",.")) if has_comma else text

    extras = [each for each in ("v", "p", "id", "fetched") if draw.random() < 0.35]
    if has_comma and groups and not decimals and locale.startswith("unknown"):
        extras = list(dict.fromkeys(["p", *extras]))  # or 8.700 could be nothing but 8.7
    names |= {
        "id": draw.choice(["id", "Nr"]) * has_header,
        "fetched": draw.choice(["Downloaded", "timestamp", "Kwib"]) * has_header,
    }
    rows = []
    for index, (moment, bar) in enumerate(zip(moments, bars, strict=True)):
        change = 100 * (bar["c"] / bars[max(0, index - 1)]["c"] - 1)
        cells = {
            "v": number(draw.lognormvariate(9, 1.5), 0),
            "p": f"{change:.2f}%".replace(".", "," if has_comma and is_written else "."),
            "id": 1_900_000_000 + index,
            "fetched": f"2025-06-01 12:00:{index // 100:02}",
        }
        when = _time_cells(moment.astimezone(ZoneInfo(zone or "UTC")), form, clock, kind == "excel")
        rows.append([*when, *(number(bar[part]) for part in order), *map(cells.get, extras)])
    header = [*time_names, *map(names.get, [*order, *extras])]
    rows = rows[:: draw.choice([1, -1])]
    if kind == "json":
        records = [dict(zip(header, row, strict=True)) for row in rows] if has_header else rows
        content = json.dumps(
            {"meta": {"timezone": zone} if titles else {}, "data": records} if has_header else rows
        ).encode()
    else:
        total = [["Total", *[""] * (len(header) - 2), 123456]] * (has_header and draw.random() < 0.2)
        titles += ["Prices of something"] * (has_header and draw.random() < 0.3)
        table = [*([title] for title in titles), *[header] * has_header, *rows, *total]
        content = _workbook(table, draw) if kind == "excel" else _text(table, draw, draw.choice(encodings.split()))
    flags = {
        "price_column": str(len(time_names) + order.index("c") + 1),
        "time_column": "1",
        "decimal": "comma" if has_comma and is_written else "point",
        "date_order": "mdy" if form.startswith("%m") else "dmy",
        "time_unit": "days",
        "timezone": zone,
    }
    about = f"{kind}, {locale}, {form}, {order}, {clock}, {zone}, {extras}, {len(rows)} rows"
    return Case(draw.choice(PACKERS)(content), list(map(to_us, moments)), [bar["c"] for bar in bars], flags, about)


def _text(table, draw, encoding):
    quoting, ending = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), draw.choice(["\n", "\r\n"])
    csv.writer(text := io.StringIO(), delimiter=draw.choice(",,;\t"), quoting=quoting, lineterminator=ending).writerows(
        table
    )
    return text.getvalue().encode(encoding)


def _workbook(table, draw):
    book = openpyxl.Workbook()
    sheet = book.active
    if draw.random() < 0.5:
        sheet.append(["Made on", datetime.fromisoformat("2025-06-01"), 3])
        sheet = book.create_sheet("Data")
    for row in table:
        sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()
