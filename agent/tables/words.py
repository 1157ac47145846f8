"""What a column's name says of it, by the `vocabulary`."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from agent.tables.time_forms import looks_like_time
from agent.tables.vocabulary import ENGLISH, WITH_COMMA, WITH_POINT

TIME = frozenset({"date", "clock", "stamp"})
PRICE = frozenset({"close", "price"})
RANGE = frozenset({"open", "high", "low"})
NO_PRICE = frozenset({"other", "id"})
_INSIDE = ("time", "close", "price", "volume", "adj")  # these also count inside a longer word
_UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af"  # Thai, Japanese, Chinese and Korean
_GLUED = re.compile(r"(?<=[a-z])(?=[A-Z])(?<!\bm)|(?<=[A-Za-z]{2})(?=(?i:amount|currency))")


class Name(NamedTuple):
    """The words of a column's name, and the roles that they suggest."""

    words: frozenset[str]
    roles: frozenset[str]
    is_plain: bool  # every word of it is known
    has_comma: bool  # it is in a language that writes a decimal comma


def folded(text: str) -> str:
    """The text in lower case, and without the accents of European scripts."""
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.lower())))


def word_set(text: str) -> frozenset[str]:
    return frozenset(folded(text).split())


def words_of(text: str) -> list[str]:
    """The words and the signs of currencies in a name or a label, folded."""
    return re.findall(r"[^\W\d_]+|[$€£₿%]", folded(_GLUED.sub(" ", text[:200])))


def _roles_by_word(*languages: dict[str, str]) -> dict[str, set[str]]:
    roles: dict[str, set[str]] = {}
    for language in languages:
        for role, words in language.items():
            for word in folded(words).split():
                roles.setdefault(word, set()).add(role)
    return roles


_ENGLISH, _WITH_COMMA = _roles_by_word(ENGLISH), _roles_by_word(*WITH_COMMA.values())
_ROLES = _roles_by_word(ENGLISH, *WITH_COMMA.values(), *WITH_POINT.values())
_WHOLE = sorted((word for word in _ROLES if re.search(f"[_{_UNSPACED}]", word)), key=len, reverse=True)
_WORD = re.compile(
    "|".join([*(word.replace("_", " ") for word in _WHOLE), rf"(?:[^\W\d_{_UNSPACED}]|[\u0900-\u097f])+"])
)


@lru_cache(maxsize=4096)
def parse_name(name: str) -> Name:
    spaced = folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200])).replace("_", " ")
    words = {word.replace(" ", "_") for word in _WORD.findall(spaced)}
    if len(words) > 1:
        words = {word for word in words if len(word) > 1 or not word.isascii()}
    words |= set(re.findall(r"\.([ohlc])$", name))  # nested JSON, such as mid.c
    words |= {word for word in _INSIDE if any(word in whole for whole in words)}
    is_ticker = bool(re.fullmatch("[A-Z]{1,3}", name))  # which only happens to be a word somewhere
    known = {word: roles for word in words if (roles := (_ENGLISH if is_ticker else _ROLES).get(word))}
    if any(roles & (PRICE | RANGE) for roles in known.values()):  # as in "Day Close" and "52 week high"
        known = {word: set() if "day" in roles else roles for word, roles in known.items()}
    has_comma = any(word in _WITH_COMMA and word not in _ENGLISH and len(word) > 3 for word in known if word != "data")
    return Name(frozenset(words), frozenset().union(*known.values()), len(known) == len(words) > 0, has_comma)


def begins_a_total(cell: str) -> bool:
    words = _WORD.findall(folded(cell[:60]))[:2]
    return cell[:1].isalpha() and any("total" in _ROLES.get(word.replace(" ", "_"), ()) for word in words)


def known_name(name: str, role: str | None = None) -> bool:
    roles = {"time": TIME, "price": PRICE, None: TIME | PRICE | RANGE | {"quote", "year", "month"}}
    return len(name) < 60 and bool(parse_name(name).roles & roles[role]) and not looks_like_time(name)
