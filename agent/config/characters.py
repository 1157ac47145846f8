"""The characters that word processors and web pages put in place of plain ones."""

import unicodedata

CURLY_QUOTES = "\u201c\u201d\u201e\u201f\u2018\u2019\u201a\u201b\u00ab\u00bb\u2039\u203a\u2033\u2032\uff02\uff07\u00b4`"
_INVISIBLE = "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff\u00ad"


def plain_character(character: str) -> str:
    """The space, hyphen or ASCII character that it stands for, nothing for an invisible one, or else itself."""
    kind = unicodedata.category(character)
    if character in _INVISIBLE:
        return ""
    if kind == "Zs" or character == "\t":
        return " "
    if kind == "Pd" or character == "\u2212":
        return "-"
    return chr(ord(character) - 0xFEE0) if "\uff01" <= character <= "\uff5e" else character  # the full-width forms


def plain_text(text: str) -> str:
    """The text with plain characters, single spaces and none at the ends. It is not for paths, names or addresses."""
    return " ".join("".join(map(plain_character, text)).split())


def named(character: str) -> str:
    """A character's code and name, as 'U+00A0 (no-break space)'."""
    return f"U+{ord(character):04X} ({unicodedata.name(character, 'a control character').lower()})"


def odd_one(text: str) -> str:
    """The end of a message, which names the first character that is not ASCII. It is empty if there is none."""
    odd = next((each for each in text if not " " <= each <= "~"), None)
    return f"; it holds the character {named(odd)}" if odd else ""
