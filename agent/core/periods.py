"""What a horizon is called in a sentence."""

from agent.core.times import DAY, HOUR, WEEK


def period_name(length_us: int) -> str:
    return {WEEK: "week", DAY: "day", HOUR: "hour"}.get(length_us, "horizon")
