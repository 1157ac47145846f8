"""The decoding of a text file's bytes."""

import codecs
import re
import unicodedata

from agent.tables.evidence import Ballot
from agent.tables.words import parse_name

CODE_PAGES = (
    *("cp1252", "cp932", "cp949", "gb18030", "cp950", "euc_jp"),
    *("cp1251", "cp1250", "cp1254", "cp1253", "cp1256", "cp1255", "cp874", "cp1258", "mac_roman"),
)
_POWER = re.compile(r"[²³¹⁰⁴-⁹](?<=[0-9].)")
_DATE = re.compile(r"\d{4} ?[年년] ?\d\d? ?[月월]")


def as_utf8(data: bytes) -> bytes:
    """The text in plain characters, with lines that end in LF or CRLF."""
    if _encoding(data) == "utf-8" and (bare := data.removeprefix(codecs.BOM_UTF8)).isascii():
        data = bare
    else:
        text = _POWER.sub("^\\g<0>", as_text(data))  # or the normal form would make 102 of 10²
        data = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "").encode()
    if b"\r" in data[:65536] and b"\n" not in data[: min(65536, len(data) - 1)]:
        data = data.replace(b"\r", b"\n")
    return data.replace(b"\r\r\n", b"\r\n") if b"\r\r\n" in data[:65536] else data


def as_text(data: bytes, code_page: str | None = None) -> str:
    """The text as it is written. `code_page` is for one that is not Unicode, and is worked out if it is not given."""
    if (encoding := _encoding(data)) != "utf-8":
        return data.decode(encoding, "replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode(code_page or _code_page(data[:4096]), "replace")


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data[:400].count(0) > len(data[:400]) // 4:
        return "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    return "utf-8"


def _code_page(head: bytes) -> str:
    """The code page in which the most cells have known words.

    Digits read the same in all of them, so a wrong choice only leaves names unknown, and a close result need not be
    refused. UTF-8 with a few bad bytes stands too.
    """
    ballot = Ballot((*CODE_PAGES, "utf-8"))
    for page in ballot.points:
        text = head.decode(page, "replace")
        cells = {cell for cell in re.split(r'[,;\t|"\r\n]', text) if not cell.isascii() and "\ufffd" not in cell}
        known = (name for name in map(parse_name, cells) if name.roles and any(len(word) > 1 for word in name.words))
        ballot.give(page, sum(1 + name.is_plain for name in known) + 2 * bool(_DATE.search(text)))
    return ballot.ranked()[0]
