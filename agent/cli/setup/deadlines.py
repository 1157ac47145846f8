"""Deadlines as people say them, such as "month" or "the 28th", turned into the answers that a config takes."""

import calendar
import re
from dataclasses import replace
from datetime import timedelta

from agent.cli.setup.answers import Answers, config_of
from agent.config.characters import plain_text
from agent.config.dates import read_day, read_period
from agent.core.times import to_datetime, to_us

PERIODS = ("day", "week", "month", "quarter")
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")


def calendar_in(text: str) -> dict[str, str]:
    """The answers for a deadline that repeats: `every` for a period, and `on` too for a day. Empty for other words."""
    words = re.sub(r"^(?:by|on) ", "", plain_text(text).lower())
    if (period := read_period(words)) in PERIODS:
        return {"every": period}
    if re.fullmatch(r"(?:the )?(?:end of (?:the |each |every )?month|month(?:'s)? end)", words):
        return {"every": "month", "on": "last"}
    day = read_day(re.sub(r"^(?:each|every) | of (?:the|each|every) month$", "", words))
    if day in WEEKDAYS:
        return {"every": "week", "on": str(day)}
    return {"every": "month", "on": str(day)} if isinstance(day, int) or day == "last" else {}


def understood(answers: Answers, now_us: int) -> Answers:
    """The answers with such words replaced. What is not understood is left to the config's reader."""
    if answers.every is not None and answers.on is None:
        answers = replace(answers, **calendar_in(answers.every))  # type: ignore[arg-type]
    if answers.on is not None and (answers.every, answers.length, answers.end) == (None, None, None):
        answers = replace(answers, **calendar_in(answers.on))  # type: ignore[arg-type]
    if read_period(answers.length or "") == "month" and (answers.every, answers.on) == (None, None):
        yesterday = to_datetime(now_us).day - 1  # so that the first deadline is a month away
        answers = replace(answers, length=None, every="month", on=str(yesterday or "last"))
    if (day := calendar_in(answers.end or "")).get("every") == "month":
        answers = _by_the_next(answers, day.get("on", "last"), now_us)
    return answers


def _by_the_next(answers: Answers, day: str, now_us: int) -> Answers:
    """One deadline, on the next such day of a month. Unless a time is given, that day counts in full."""
    if day != "last" and not 1 <= int(day) <= 31:
        return answers
    month = to_datetime(now_us).date().replace(day=1)
    while True:
        last = calendar.monthrange(month.year, month.month)[1]
        date = month.replace(day=last if day == "last" else min(last, int(day)))
        dated = replace(answers, end=date.isoformat(), at=answers.at or "24:00")
        if (end := config_of(dated).horizon.end) is None or to_us(end) > now_us:
            return dated
        month = (month + timedelta(days=31)).replace(day=1)
