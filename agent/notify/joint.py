"""Joint messages: which notifications of several positions go together, how long they wait for each other, and what
their one message says."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from agent.core.currencies import pair_of
from agent.core.money import ZERO, percent_down
from agent.core.times import MINUTE, SECOND
from agent.notify import templates
from agent.notify.outlook import FROM_THE_TABLE, Outlook, fee_in_words
from agent.notify.queue import News, Notification, NotificationQueue
from agent.output.amounts import amount, moment

QUIET_US = 5 * SECOND  # a joint message goes when nothing has joined it for this long,
PATIENT_US = 30 * SECOND  # or for this long, while positions with the same schedule are missing from it
LONGEST_US, LONGEST_FOR_ALERTS_US = 5 * MINUTE, 30 * SECOND
SAME_DEADLINE_US = MINUTE  # horizons of one length that one start has opened end a few seconds apart
ROOM = 2800  # characters of a body
NAMES_ROOM, MOST_UNITS = 2000, 6


class Part(NamedTuple):
    """One position's notification, and the queue that holds it."""

    queue: NotificationQueue
    notification: Notification


def joined(waiting: Iterable[Part]) -> list[list[Part]]:
    """The notifications in groups, each of which makes one message. A group has at most one of each position."""
    groups: list[list[Part]] = []
    by_topic: defaultdict[Hashable, list[list[Part]]] = defaultdict(list)
    passed: Counter[Hashable] = Counter()  # how many groups of a topic a position has joined or gone past
    for part in waiting:
        news = part.notification.news
        topic = (news.topic, news.mode) if news else object()
        alike, index = by_topic[topic], passed[topic, part.queue]
        while index < len(alike) and not _fits(alike[index][0], part):
            index += 1
        if index == len(alike):
            alike.append([])
            groups.append(alike[index])
        alike[index].append(part)
        passed[topic, part.queue] = index + 1
    return groups


def _fits(first: Part, other: Part) -> bool:
    ours, theirs = first.notification, other.notification
    if ours.news and theirs.news and ours.news.deadline_us and theirs.news.deadline_us:
        return abs(ours.news.deadline_us - theirs.news.deadline_us) <= SAME_DEADLINE_US
    return theirs.time_us - ours.time_us <= LONGEST_US


def is_due(group: Sequence[Part], queues: Iterable[NotificationQueue], now_us: int) -> bool:
    """Whether a group has waited enough for the other `queues` of its service."""
    first, present = group[0].notification, {part.queue for part in group}
    missing = [queue for queue in queues if queue not in present]
    if first.news is None or not missing:
        return True
    longest_us = LONGEST_FOR_ALERTS_US if any(part.notification.is_alert for part in group) else LONGEST_US
    schedules = {queue.schedule for queue in present}
    expects_more = first.news.topic in _OF_HORIZONS and any(queue.schedule in schedules for queue in missing)
    quiet_us = PATIENT_US if expects_more else QUIET_US
    return not (0 <= now_us - first.time_us < longest_us and 0 <= now_us - group[-1].notification.time_us < quiet_us)


def joint_message(group: Sequence[Part]) -> tuple[str, str]:
    """The title and the body for several positions. Money comes first, and then whoever needs a person."""
    told = [(each.news, each.body) for _, each in group if each.news]
    told.sort(key=lambda pair: (not pair[0].needs_a_person, pair[0].quantity is None, pair[0].agent))
    news = [each for each, _ in told]
    if news[0].topic in _OF_HORIZONS:
        title, lead = _OF_HORIZONS[news[0].topic](news, _deadline(news, group[0].queue))
        names = [each.agent for each in news if each.needs_a_person]
        lead += [f"These need you: {_names(names)}."] if names else []
    else:
        title, lead = news[0].title, [f"This concerns {_names([each.agent for each in news])}."]
    body = "\n".join([*lead, *_details([(each.agent, text) for each, text in told])])
    if len(body) > ROOM or news[0].topic == "opened":
        body = _within_room(lead, list(_details([(each.agent, each.brief or text) for each, text in told])))
    return templates.heading(f"{len(news):,} positions", news[0].mode, title), body


def _details(bodies: Sequence[tuple[str, str]]) -> Iterator[str]:
    """The lines that all bodies have, once, and then each position's own."""
    lines = [(name, body.splitlines()) for name, body in bodies]
    common = [line for line in lines[0][1] if all(line in own for _, own in lines)]
    if common:
        yield "\nEach of them reports: " + "\n".join(common)
    for name, own in lines:
        if rest := [line for line in own if line not in common]:
            yield f"\n{name}: " + "\n".join(rest)


def _within_room(lead: list[str], details: list[str]) -> str:
    more = "\n\nThere is no room for the rest. `ota status` and `ota report` show every position."
    if len(whole := "\n".join([*lead, *details])) <= ROOM:
        return whole
    text = "\n".join(lead)
    for detail in details:
        if len(text) + len(detail) + len(more) >= ROOM:
            break
        text += f"\n{detail}"
    return text + more


def _names(names: Sequence[str]) -> str:
    shown, length = [], 0
    for name in names:
        if (length := length + len(name) + 2) > NAMES_ROOM:
            break
        shown.append(name)
    return _and([*shown, *[f"{len(names) - len(shown):,} more"] * (len(shown) < len(names))])


def _and(words: Sequence[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else words[0]


def _total(amounts: Iterable[tuple[str, Decimal]]) -> str:
    """Amounts added up by their units."""
    totals: defaultdict[str, Decimal] = defaultdict(Decimal)
    for unit, value in amounts:
        totals[unit] += value
    return _few([amount(value, unit) for unit, value in totals.items()])


def _few(words: Iterable[str]) -> str:
    different = list(dict.fromkeys(words))
    if len(different) > MOST_UNITS:
        different[MOST_UNITS - 1 :] = [f"{len(different) - MOST_UNITS + 1:,} other coins"]
    return _and(different)


def _deadline(news: Sequence[News], queue: NotificationQueue) -> str:
    first_us, *_, last_us = sorted(each.deadline_us or 0 for each in news)
    last = moment(last_us, queue.zone)
    return last if first_us == last_us else f"{last}, or up to {-((first_us - last_us) // SECOND)} s earlier"


def _opened(news: Sequence[News], deadline: str) -> tuple[str, list[str]]:
    sides: defaultdict[tuple[bool, bool], list[News]] = defaultdict(list)
    for each in news:
        if each.trades:
            sides[bool(each.outlook and each.outlook.target), each.trades.buying].append(each)
    lines = []
    for (is_target, buying), side in sorted(sides.items()):
        given = _total(each.quantity for each in side if each.quantity)
        units = [each.trades.units.obtained for each in side if each.trades]
        outlooks = [each.outlook for each in side if each.outlook]
        deal = f"Buying {_few(units)} for {given}" if buying else f"Selling {given} for {_few(units)}"
        if is_target:
            targets = _total((unit, each.target or ZERO) for unit, each in zip(units, outlooks, strict=True))
            deal = f"Getting {targets} for at most {given}"
        lines.append(f"{deal} in all, by {deadline}.")
        if len(outlooks) == len(side):  # an earlier version has stored none
            lines.append(_outlook(outlooks, is_target))
    return "Horizons have opened", lines


def _outlook(outlooks: Sequence[Outlook], is_target: bool) -> str:
    """The sum of the estimates. How often it is met is not known, since the prices need not move together."""
    bases = {each.basis for each in outlooks}
    basis = "an estimate, at the prices now" if bases == {"price"} else "a cautious estimate"
    if bases <= {"price", "limit"} and "limit" in bases:
        basis = "an estimate"
    if "table" in bases:
        basis += f", from {FROM_THE_TABLE}"
    if "limit" in bases:
        basis += ", if the prices reach your limits"
    total = _total((each.unit, each.estimate) for each in outlooks)
    fees = fee_in_words(all(each.has_fee for each in outlooks), is_target)
    return f"Together that should {'take' if is_target else 'bring'} about {total} {fees} ({basis})."


def _traded(news: Sequence[News], _: str) -> tuple[str, list[str]]:
    tallies, lines = [each.trades for each in news if each.trades and each.trades.count], []
    if not tallies:
        return "", ["No trade was reported."]
    for buying in (False, True):
        if side := [each for each in tallies if each.buying == buying]:
            coins = _total((pair_of(each.symbol).coin, each.coins) for each in side)
            cash = _total((pair_of(each.symbol).cash, each.cash) for each in side)
            lines.append(f"{'Bought' if buying else 'Sold'} {coins} for {cash} in all.")
    fees, are_known = [fee for each in tallies for fee in each.fees.items()], all(each.fees_known for each in tallies)
    paid = f"{'' if are_known else 'at least '}{_total(fees)}" if fees else "none" if are_known else "not known"
    count = sum(each.count for each in tallies)
    return f"{count:,} trades", [f"{' '.join(lines)} Fees: {paid}."]


def _ordered(news: Sequence[News], _: str) -> tuple[str, list[str]]:
    total = _total(each.quantity for each in news if each.quantity)
    return "Orders were published", [f"Ordered {total} in all. No executor has reported a trade."]


def _saved(news: Sequence[News]) -> list[str]:
    """The maker share and the fees saved. Shares are weighed by cash, so each quote currency has its own."""
    tallies = [each.trades for each in news if each.trades and each.trades.count]
    if not any(each.maker_share for each in tallies):
        return []
    cash: defaultdict[str, float] = defaultdict(float)
    as_maker: defaultdict[str, float] = defaultdict(float)
    for each in tallies:
        cash[unit := pair_of(each.symbol).cash] += float(each.cash)
        as_maker[unit] += float(each.cash) * each.maker_share
    shares = _few(f"{percent_down(as_maker[unit] / whole)} of the {unit}" for unit, whole in cash.items() if whole)
    saved = [(pair_of(each.symbol).cash, each.cash_saved) for each in tallies if each.cash_saved]
    return [f"{shares} traded as a maker{f', which saved {_total(saved)} in fees' if saved else ''}."]


def _beside_twap(news: Sequence[News]) -> list[str]:
    leads: defaultdict[str, Decimal] = defaultdict(Decimal)
    for each in news:
        if each.trades and each.lead is not None:
            leads[pair_of(each.trades.symbol).cash] += each.lead
    if not leads:
        return []
    gaps = list(filter(None, (templates.more_or_less(lead, cash) for cash, lead in leads.items())))
    verdict = f"{_few(gaps)} than" if gaps else "the same as"
    is_all = all(each.lead is not None for each in news if each.trades and each.trades.count)
    which = "Together that is" if is_all else "Those that can be compared are together"
    return [f"{which} worth {verdict} converting evenly over time (TWAP)."]


def _closed(news: Sequence[News], deadline: str) -> tuple[str, list[str]]:
    _, (traded,) = _traded(news, deadline)
    rests, counts = [], []
    for ending, (name, fate) in _ENDINGS.items():
        if left := [each.quantity for each in news if each.quantity and (each.ending or "unconfirmed") == ending]:
            rests.append(f"In {len(left):,} of the {len(news):,} horizons, {_total(left)} {fate}.")
            counts.append(f"{len(left):,} of them {name}")
    title = f"The horizons have closed, {_and(counts)}" if counts else "The horizons are converted"
    return title, [traded, *rests, *_beside_twap(news), *_saved(news), f"The deadline was {deadline}."]


_ENDINGS = {
    "short": ("SHORT", "was not converted"),
    "unconfirmed": ("unconfirmed", "is not known to be converted"),
    "cancelled": ("cancelled", "was not converted, since you cancelled"),
}
_OF_HORIZONS = {"opened": _opened, "traded": _traded, "ordered": _ordered, "closed": _closed}
