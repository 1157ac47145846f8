"""The two ways a command ends badly. Both carry a message that is complete without a traceback."""


class OtaError(Exception):
    """Something failed while running."""

    exit_status = 1


class InputError(OtaError):
    """The usage, config or input is wrong."""

    exit_status = 2


def excerpt(text: object, limit: int = 80) -> str:
    """Outside text, made safe for a terminal or a log: short, and without control characters."""
    plain = str(text)
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in plain[:limit])
    return shown + ("…" if len(plain) > limit else "")
