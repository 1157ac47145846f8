"""The project's errors. Each carries a message that is complete without a traceback."""


class OtaError(Exception):
    """The error for something that failed while running."""

    exit_status = 1


class InputError(OtaError):
    """The error for a usage, config or input that is wrong."""

    exit_status = 2


class NumberError(InputError, ValueError):
    """The error for a number that was given to the engine and cannot be true."""


def excerpt(text: object, limit: int = 80) -> str:
    """Outside text, made safe for a terminal or a log: short, and without control characters."""
    plain = str(text)
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in plain[:limit])
    return shown + ("…" if len(plain) > limit else "")


class BrokenInvariant(OtaError):
    """The error for something that must always hold and does not. Going on could move money wrongly, so the position
    stops."""

    def __init__(self, problem: str) -> None:
        super().__init__(f"a safety check failed: {problem}. This is a fault in ota-agent, and nothing more is ordered")


def ensure(holds: object, rule: str) -> None:
    """Raises BrokenInvariant unless `holds` is true. `rule` says what must hold."""
    if not holds:
        raise BrokenInvariant(rule)
