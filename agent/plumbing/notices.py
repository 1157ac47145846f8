"""Warnings about what a command was given. They are shown only while a command listens, so a library stays silent."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from agent.plumbing.repeats import RepeatFilter

MOST_FILES = 3  # for one kind of warning. A run of a hundred configs must not bury its log.


class _Listener:
    def __init__(self, show: Callable[[str], None]) -> None:
        self._show = show
        self._repeats = RepeatFilter()
        self._files: dict[str, set[str]] = {}

    def show(self, text: str, file: str | None, kind: str) -> None:
        if file is not None:
            files = self._files.setdefault(kind, set())
            if file in files or len(files) < MOST_FILES:
                files.add(file)
                text = f"{file}: {text}"
            else:
                text = f"More configs have {kind}. `ota check --config FILE` shows those of each."
        if self._repeats.allows(text):
            self._show(text)


_listener: ContextVar[_Listener | None] = ContextVar("listener", default=None)


def warn(text: str, file: object = None, kind: str = "warnings") -> None:
    """Shows a warning, if a command listens.

    Each text is shown once. `kind` ends the sentence "More configs have ...".
    """
    if listener := _listener.get():
        listener.show(text, None if file is None else str(file), kind)


@contextlib.contextmanager
def shown_by(show: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(_Listener(show))
    try:
        yield
    finally:
        _listener.reset(token)
