"""The explanation of a line that is not TOML, and the search for the line of a key."""

import re

from agent.config.characters import CURLY_QUOTES, named, plain_character
from agent.config.normalize import key_types, read_choice
from agent.core.errors import excerpt

_STRING = r"""(?<!\\)"(?:[^"\\]|\\.)*"|'[^']*'"""


def explain_syntax(text: str, complaint: str) -> str:
    """The parser's complaint, or the line's number with the likely mistake and its fix."""
    lines = text.rstrip("\n").split("\n")
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", complaint)
    if place is None:
        return excerpt(complaint, 200)
    number = min(int(place[1] or len(lines)), len(lines))
    if place[1] is None:  # a single quote that is never closed runs to the end
        number = next((n for n, line in enumerate(lines, 1) if "'" in _bare(line)), number)
    complaint = complaint[: place.start()]
    return f"line {number}: {_mistake(lines[number - 1], complaint) or excerpt(complaint, 200)}"


def line_of(text: str, section: str, key: str) -> int | None:
    table = ""
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*\[\s*([\w-]+)\s*\]", line):
            table = f"{header[1]}."
        elif pair := re.match(r"\s*([\w.-]+)\s*=", line):
            wanted = f"{section}.{key}"
            if read_choice(table + pair[1], [wanted]) == wanted:
                return number
    return None


def _bare(line: str) -> str:
    """A line without its comment, and with nothing inside its strings."""
    return re.sub(rf"{_STRING}|#.*", lambda found: "" if found[0][0] == "#" else "\0", line)


def _mistake(line: str, complaint: str) -> str | None:
    if line.lstrip().startswith("```"):
        return "the three backticks were copied along with an example; delete this line"
    for character in _bare(line):
        if character in CURLY_QUOTES:
            return f'the character {named(character)} is no quote in TOML; type the straight quote " in its place'
        if character != "\t" and (plain := plain_character(character)) != character:
            fix = {"": "delete it", " ": "type a plain space in its place"}.get(plain, f"type {plain} in its place")
            return f"it holds the character {named(character)}; {fix}"
    if control := re.search(r"[\x00-\x08\x0b-\x1f\x7f]", line):
        return f"it holds the character {named(control[0])}; delete it"
    if re.match(r"Cannot (overwrite|declare)", complaint):
        return "this key or section is there already; keep one of the two"
    if re.match(r"\s*(;|//)", line):
        return "a comment begins with #"
    if line.lstrip().startswith("["):
        return "a section's name stands alone between brackets, like [market]"
    pair = re.fullmatch(r"\s*([\w.-]+)\s*([=:])\s*(.*?)(?:\s+#.*|\s*)", line[:1000])
    if pair is None:
        return 'it is not of the form key = "value"; if it is a comment, begin it with #'
    return _mistake_in_value(pair[1], pair[2], pair[3])


def _mistake_in_value(key: str, sign: str, value: str) -> str | None:
    key, inner = excerpt(key), value.strip("\"'")
    known = any(key.rpartition(".")[2] in keys for keys in key_types().values())
    may_be_secret = not known or key.endswith(("_env", "url")) or "@" in value
    shown = "..." if may_be_secret else excerpt(inner, 200)
    if sign == ":":
        return f'a key is followed by = and not by a colon; write {key} = "{shown}"'
    if not value or value.startswith("#"):
        return f"{key} has no value; give it one, or delete the line"
    if "\\" in value and not value.startswith("'"):
        return (
            "a backslash (\\) is read as the start of an escape; "
            f"put a Windows path in single quotes, like {key} = '{shown}', or write / for each \\"
        )
    if value[0] in "[{":
        return None
    if value[0] in "\"'":
        if re.match(_STRING, value):
            return f"something follows the value of {key}; put it inside the quotes, or begin a comment with #"
        return f"the quote ({value[0]}) before the value of {key} is not closed; type another at its end"
    if re.fullmatch(r"[-+]?[\d.]*,[\d.,]*", value):
        return f"a number cannot hold a comma (,); write {key} with a decimal point and no separators, like 1250.5"
    if value.lower() in ("true", "false"):
        return f"write {key} = {value.lower()}, in small letters"
    return f'the value needs quotes; write {key} = "{shown}"'
