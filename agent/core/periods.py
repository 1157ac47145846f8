"""What a horizon is called in a sentence."""

from agent.core.times import DAY, HOUR, MINUTE

_DAYS = {1: "day", 7: "week"}
_RANGES = {"month": (28, 31), "quarter": (89, 92)}  # in days
_CLOCK_CHANGES = (0, 30 * MINUTE, HOUR)


def period_name(length_us: int) -> str:
    """A day or a week in which the clocks change keeps its name."""
    for days, name in _DAYS.items():
        if abs(length_us - days * DAY) in _CLOCK_CHANGES:
            return name
    for name, (least, most) in _RANGES.items():
        if least * DAY - HOUR <= length_us <= most * DAY + HOUR:
            return name
    return "hour" if length_us == HOUR else "horizon"
