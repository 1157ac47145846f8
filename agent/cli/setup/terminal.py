"""Questions that are repeated until an answer will do, and the printing of sentences."""

import re
import shutil
import sys
import textwrap
from collections.abc import Callable, Mapping
from typing import TypeVar

from agent.config.characters import plain_text
from agent.core.errors import InputError, excerpt

T = TypeVar("T")


def choose(question: str, choices: Mapping[str, T], default: str | None = None) -> T:
    """Asks for one of the choices."""
    return until_valid(question, default, lambda text: chosen(choices, text))


def chosen(choices: Mapping[str, T], text: str) -> T:
    """The choice that an answer names. Its beginning is enough."""
    for word, value in choices.items():
        if word.startswith(text.lower()):
            return value
    *most, last = choices
    raise InputError(f"{excerpt(text)!r} is not {', '.join(most)} or {last}")


def until_valid(question: str, default: str | None, take: Callable[[str], T]) -> T:
    while True:
        print()
        say(question)
        text = plain_text(input(f"[{default}] > " if default else "> ")).strip("\"'") or default
        try:
            if not text:
                raise InputError("this question needs an answer")
            return take(text)
        except InputError as error:
            say_cause(error)


def say_cause(error: InputError) -> None:
    """Prints an error without the section's name, which means nothing to someone who has not seen a config yet."""
    cause = re.sub(r"^\[\w+\] (\w+: )?", "", str(error))
    say(f"That cannot be used: {cause}{'' if cause.endswith(('.', '?')) else '.'}")


def say(*lines: str) -> None:
    """Prints lines.

    On a terminal, sentences are wrapped between words. An indented line, such as a command, is left whole.
    """
    width = max(40, shutil.get_terminal_size().columns)
    for line in "\n".join(lines).split("\n"):
        wraps = sys.stdout.isatty() and not line.startswith(" ")
        print(textwrap.fill(line, width, break_on_hyphens=False, break_long_words=False) if wraps else line)
