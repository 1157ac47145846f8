"""The generated parts of mqtt.md: the table of topics, and the fields of each topic's message."""

from collections.abc import Iterator
from typing import get_args

import msgspec

from agent.mqtt.asyncapi import CHANNELS
from agent.mqtt.messages import Message
from docs.generate.docstrings import docstrings_in
from docs.generate.markdown import table


def _messages_in(annotation: object) -> Iterator[type[Message]]:
    if isinstance(annotation, type) and issubclass(annotation, Message):
        yield annotation
    for argument in get_args(annotation):
        yield from _messages_in(argument)


def _tables(message: type[Message], path: str, shown: set[type[Message]]) -> Iterator[str]:
    """The table of a message's fields, and then those of its parts that are not in `shown` yet."""
    shown.add(message)
    docs: dict[str, str] = {}
    for each in reversed(message.__mro__):
        if issubclass(each, Message):
            docs |= docstrings_in(each)
    fields = [field for field in msgspec.structs.fields(message) if field.name != "schema"]
    if missing := [field.name for field in fields if field.name not in docs]:
        raise ValueError(f"{message.__name__} needs a docstring under {', '.join(missing)}")
    yield table((f"field of `{path}`", "meaning"), [(f"`{field.name}`", docs[field.name]) for field in fields])
    for field in fields:
        for part in _messages_in(field.type):
            if part not in shown:
                yield from _tables(part, f"{path}.{field.name}", shown)


def blocks() -> dict[str, str]:
    rows = [(f"`{name}`", f"the {use.sender}", "yes" if use.retained else "no") for name, use in CHANNELS.items()]
    shown: set[type[Message]] = set()
    parts = {"topics": table(("channel", "sent by", "retained"), rows)}
    for name, use in CHANNELS.items():
        parts[name] = "\n\n".join(_tables(use.payload, name, shown))
    return parts
