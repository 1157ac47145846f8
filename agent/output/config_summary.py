"""A config in the words of its owner, so that a slip is seen before it trades."""

import calendar
import re
from datetime import datetime, timedelta, tzinfo
from decimal import Decimal

from agent.config import Config
from agent.core.carry import MOST_CARRIED
from agent.core.currencies import pair_of
from agent.core.errors import excerpt
from agent.core.money import plain
from agent.core.schedule import make_schedule
from agent.core.terms import HorizonTerms
from agent.core.times import DAY, HOUR, MINUTE, SECOND, parse_duration, to_datetime
from agent.output.resting import WHERE_IT_PAYS

_UNITS = {"day": DAY, "hour": HOUR, "minute": MINUTE, "second": SECOND}


def summarize_config(config: Config, now_us: int) -> list[str]:
    """Sentences that say what is converted, how much, where and by when, if the daemon first starts at `now_us`."""
    when = [*_schedule(config.horizon), _next_horizon(config.horizon, now_us)]
    return [*_position(config), *when, *_limit_and_rest(config), *_rate(config), *_resting(config), *_elsewhere(config)]


def amount_in_words(amount: Decimal, config: Config) -> str:
    """An amount in the position's unit.

    It has no separator of thousands, since half the world reads that as a decimal point.
    """
    return f"{plain(amount)} {config.units.given}"


def length_in_words(length_us: int) -> str:
    """A length of time exactly, as in "1 minute" or "1 day and 12 hours"."""
    parts = []
    for name, unit_us in _UNITS.items():
        count = Decimal(length_us) / SECOND if unit_us == SECOND else Decimal(length_us // unit_us)
        length_us %= unit_us
        if count:
            parts.append(f"{plain(count)} {name}{'' if count == 1 else 's'}")
    *most, last = parts or ["0 seconds"]
    return f"{', '.join(most)} and {last}" if most else last


def _position(config: Config) -> list[str]:
    position, (given, obtained) = config.position, config.units
    amount = f"all the {given} in the account" if position.from_balance else amount_in_words(position.quantity, config)
    if position.keep:
        amount += f", less a reserve of {amount_in_words(position.keep, config)},"
    if config.basket and config.agent.id == config.basket.id:  # the whole, and not one of its parts
        *others, last = (pair_of(symbol).coin for symbol, _ in config.basket.shares)
        obtained = f"{', '.join(others)} and {last}" if others else last
    deal = f"spend {amount} to buy {obtained}" if config.buying else f"sell {amount} for {obtained}"
    often = "in each horizon" if config.horizon.repeats else "once"
    sentences = [f"It will {deal} on {config.market.venue}, {often}."]
    if position.target:
        verb = "spend" if config.buying else "sell"
        sentences = [
            f"It will get {plain(position.target)} {obtained} after fees on {config.market.venue}, {often}, and {verb} "
            f"as little {given} as it can. It may {verb} {'' if position.from_balance else 'at most '}"
            f"{amount.rstrip(',')} for that."
        ]
    if position.deposits == "join":
        sentences.append("What is paid in while a horizon is open joins it, and is converted by the same deadline.")
    elif position.from_balance:
        later = "waits for the next one" if config.horizon.repeats else "is left alone"
        what = "What it may give" if position.target else "The amount"
        sentences.append(f"{what} is fixed when the horizon opens, and what is paid in later {later}.")
    if position.fee_included or (config.buying and position.from_balance):
        most = "that amount" if position.from_balance else amount
        sentences.append(f"The fee is included, so no more than {most} leaves the account.")
    elif config.buying:
        sentences.append(f"The exchange's fee comes on top of the {amount}.")
    return sentences


def _limit_and_rest(config: Config) -> list[str]:
    position, sentences = config.position, []
    if limit := position.limit_price:
        way, cash = "buys above" if config.buying else "sells below", pair_of(config.market.symbol).cash
        sentences.append(
            f"It never {way} {plain(limit)} {cash}, not even at the deadline. Where that holds an order back, the "
            "guarantee is void, and some may stay unconverted."
        )
    if position.carry and position.from_balance:
        sentences.append("What a horizon leaves joins the next.")
    elif position.carry:
        most = amount_in_words(MOST_CARRIED * position.quantity, config)
        sentences.append(f"What a horizon leaves is added to the next. At most {most} can pile up in that way.")
    return sentences


def _schedule(horizon: HorizonTerms) -> list[str]:
    if horizon.every:
        sentences = [_calendar(horizon)] if horizon.repeats else []
        if horizon.window_us:
            window = length_in_words(horizon.window_us)
            sentences.append(f"A horizon is the last {window} before its deadline, and none opens earlier.")
        return sentences
    if not horizon.cycle_us:
        return []
    length = length_in_words(horizon.cycle_us)
    if horizon.repeats:
        return [f"A horizon lasts {length}. The next begins as it ends, and so on until you stop the agent."]
    return [f"The horizon lasts {length}."]


def _calendar(horizon: HorizonTerms) -> str:
    on = str(horizon.on or ("sun" if horizon.every == "week" else "last"))
    if horizon.every == "day":
        day = "each day"
    elif horizon.every == "week":
        day = "each " + next(name for name in calendar.day_name if name.lower().startswith(on))
    else:
        months = "each month" if horizon.every == "month" else "March, June, September and December"
        day = f"the last day of {months}" if on == "last" else f"day {on} of {months}"
        if on != "last" and int(on) > (28 if horizon.every == "month" else 30):
            day += ", or on the last day of a month that is shorter"
    at = horizon.at or "24:00"
    time = "midnight at the end of" if at == "24:00" else f"{at} on"
    return f"The deadline is {time} {day}, in the time zone {horizon.timezone or 'UTC'}."


def _next_horizon(horizon: HorizonTerms, now_us: int) -> str:
    schedule = make_schedule(horizon, now_us)
    start_us = schedule.start_of(max(now_us, schedule.first_start_us))
    if schedule.end_of(start_us) <= now_us and (following_us := schedule.next_start(now_us)) is not None:
        start_us = following_us
    end_us, zone = schedule.end_of(start_us), _owners_zone(horizon)
    deadline = _moment(end_us, zone)
    if end_us <= now_us:
        return f"The deadline, {deadline}, has passed already."
    opens = "at once" if start_us <= now_us else f"on {_moment(start_us, zone)},"
    name = "the first horizon" if horizon.repeats else "the horizon"
    return (
        f"If it first starts now, {name} opens {opens} and the whole amount is due by {deadline}, "
        f"which is in {_roughly(end_us - now_us)}."
    )


def _owners_zone(horizon: HorizonTerms) -> tzinfo | None:
    """The zone that the config's times are written in. None stands for this machine's."""
    if deadlines := horizon.deadlines:
        return deadlines.zone
    written = horizon.end or horizon.start
    return written.tzinfo if written else None


def _moment(time_us: int, zone: tzinfo | None) -> str:
    there, here = to_datetime(time_us).astimezone(zone), to_datetime(time_us).astimezone()
    text = f"{_day_and_time(there)} {there.tzname() if zone is None else zone}"
    if there.utcoffset() == here.utcoffset():
        return text
    same_day = _day_and_time(there).rpartition(" ")[0]
    return f"{text} ({_day_and_time(here).removeprefix(f'{same_day} ')} on this machine's clock)"


def _day_and_time(moment: datetime) -> str:
    """A moment in words.

    Midnight is given as the end of a day, since "Monday at 00:00" is easily taken for Monday night.
    """
    clock = f"{moment:%H:%M:%S}".removesuffix(":00")
    if clock == "00:00":
        moment, clock = moment - timedelta(days=1), "24:00"
    return f"{moment:%A} {moment.day} {moment:%B %Y} at {clock}"


def _roughly(length_us: int) -> str:
    """A length of time, rounded down to its two largest units."""
    unit_us = HOUR if length_us >= DAY else MINUTE if length_us >= HOUR else SECOND if length_us >= SECOND else 1
    return length_in_words(length_us // unit_us * unit_us)


def _rate(config: Config) -> list[str]:
    orders, sentences = config.orders, []
    if orders.max_order:
        sentences.append(f"No order is larger than {amount_in_words(orders.max_order, config)}.")
    if orders.min_gap:
        sentences.append(f"Orders are at least {length_in_words(parse_duration(orders.min_gap))} apart.")
    return sentences


def _resting(config: Config) -> list[str]:
    if not config.orders.resting:
        return []
    when = "Orders" if config.orders.settlement == "confirmed" else "With `ota run --execute`, orders"
    return [f"{when} rest in the book to pay the maker's fee, {WHERE_IT_PAYS}."]


def _elsewhere(config: Config) -> list[str]:
    """Sentences on a feed or an exchange that is not the venue's usual one.

    Only the host is named, since the rest of an address may hold a secret.
    """
    sentences = []
    if url := config.market.ws_url:
        host = re.split("[/?#]", url.partition("://")[2])[0].rpartition("@")[2]
        sentences.append(f"Its prices come from {excerpt(host)}, which the config names in place of the venue's feed.")
    if config.executor.sandbox:
        sentences.append("Live orders go to the exchange's sandbox.")
    return sentences
