"""The decoding of a config's bytes into text, whichever way an editor saved it."""

import codecs
import os
import re
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN, _OTHER_LATIN = "cp1252", ("cp1250", "cp1254")


def decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed. Raises UnicodeDecodeError for a broken UTF-16 file."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    if encoding:
        text, guessed = data.decode(encoding), False
    else:  # line by line, since one pasted line must not spoil the others
        lines = [_line(line) for line in data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)]
        text, guessed = "".join(line for line, _ in lines), any(guess for _, guess in lines)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\x00"), guessed


def _line(data: bytes) -> tuple[str, bool]:
    try:
        return data.decode(), False
    except UnicodeDecodeError:
        return data.decode(_WESTERN, errors="replace"), True


def is_binary(text: str) -> bool:
    """Whether it has too many control characters for a text into which a few have strayed."""
    return len(re.findall(r"[\x00-\x08\x0e-\x1f]", text)) > 10 + len(text) // 50


def reads_one_way(text: str) -> bool:
    """Whether a name from a file in an unknown code page is surely the one meant.

    It is if its odd letters stand in Latin words, and are the same in the Latin code pages, as in "Jürgen".
    """
    for word in re.findall(r"[A-Za-z\x80-\U0010ffff]+", text):
        if not word.isascii():
            data = word.encode(_WESTERN, errors="replace")
            latin = word.isalpha() and 2 * len(re.findall("[A-Za-z]", word)) > len(word)
            if not latin or any(data.decode(page, errors="replace") != word for page in _OTHER_LATIN):
                return False
    return True


def is_on_disk(path: str) -> bool:
    """Whether the path exists as far as its last part that is not ASCII, which shows that it was read as meant."""
    whole = Path(path)
    deepest = next((part for part in (whole, *whole.parents) if not part.name.isascii()), None)
    return deepest is not None and os.path.exists(deepest)
