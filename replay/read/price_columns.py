"""Which column holds the price: by its name, and by how its numbers behave."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.tables.evidence import LEAD, Ballot
from agent.tables.numbers import looks_numeric, rough_numbers
from agent.tables.options import Unreadable
from agent.tables.table import Table, is_hollow, mostly
from agent.tables.words import NO_PRICE, PRICE, RANGE, TIME, parse_name

Floats = NDArray[np.float64]
SURE = 50  # points. Behaviour is worth too little to overturn a name that has this many, so it is not looked at.
_NEVER = NO_PRICE | RANGE | TIME | {"year", "month", "minute", "second"}


class Bar(NamedTuple):
    """Four neighbouring columns, of which one is nearly always the highest and one the lowest."""

    first: int
    second: int  # these two are the open and the close, in either order
    high: int
    low: int


def named_range(table: Table, rest: Sequence[int]) -> list[int]:
    """The columns that are named as the open, high and low.

    One letter alone is none of them: among trades, "l" may be the last id.
    """
    roles = {index: parse_name(table.names[index]).roles for index in rest}
    found = [index for index in rest if roles[index] & RANGE and not roles[index] & (TIME | NO_PRICE)]
    has_close = any("close" in each for each in roles.values())
    return [] if len(found) == 1 and len(table.names[found[0]]) == 1 and not has_close else found


def choose_price(
    table: Table, rest: Sequence[int], symbol: str | None, row_times: Callable[[], Floats | None]
) -> tuple[int, list[int]]:
    """The price's column, which is one of the `rest`, and the open, high and low that go with it."""
    roles = {index: parse_name(table.names[index]).roles for index in rest}
    filled = {index: sum(not is_hollow([cell]) for cell in table.sample[index]) for index in rest}
    bar = [index for index in named_range(table, rest) if filled[index]]
    named = [
        i
        for i in rest
        if roles[i] & (PRICE | {"quote"}) and not roles[i] & _NEVER and not mostly(table.sample[i], str.isalpha)
    ]
    numeric = [index for index in rest if filled[index] and mostly(table.sample[index], looks_numeric)]
    ballot = Ballot(i for i in rest if filled[i] and (i in named or (i in numeric and not roles[i] & _NEVER)))
    for index in ballot.points:
        ballot.give(index, _by_name(table.names[index], bool(bar)))
    fullest = max((filled[index] for index in ballot.points if roles[index] & (PRICE | {"value"})), default=0)
    ballot.weigh(-65, lambda index: 2 * filled[index] < fullest and not is_named(table, index, symbol))
    ballot.weigh(2 * LEAD, lambda index: is_named(table, index, symbol))
    if named and not any(filled[index] for index in named):  # a column of another name must earn the empty one's place
        is_whole = {
            index: not any(re.search(r"[.,]\d\d?$|\.\d{4}", cell) for cell in table.sample[index]) for index in rest
        }
        ballot.weigh(-20 * LEAD, lambda index: not ballot.points[index] and (bar or is_whole[index]))
    found: Bar | None = None
    if ballot.points and (max(ballot.points.values()) < SURE or len(ballot.front()) > 1):
        values = {index: np.array(rough_numbers(table.sample[index])) for index in {*numeric, *ballot.points}}
        _weigh_movement(ballot, values, bar, is_sole=len(ballot.points) == 1 and not named)
        if found := next(_bars(values, [i for i in numeric if not roles[i] & (NO_PRICE | TIME)]), None):
            _weigh_bar(table, ballot, found, values, row_times())
    if not ballot.points or max(ballot.points.values()) <= -2 * LEAD:
        if named and not any(filled[index] for index in named) and not ballot.points:
            return named[0], bar  # whose reading will say that it holds no price
        usable = [index for index in numeric if not roles[index] & NO_PRICE]
        advice = f". If one of {table.listed(usable)} will do, name it with --price-column" if usable else ""
        raise Unreadable(f"no column holds closing prices{advice}")
    best, *rivals = ballot.front(lambda one, other: _is_a_copy(table, one, other, found))
    if rivals:
        listed = table.listed(sorted([best, *rivals]))
        raise Unreadable(f"it is ambiguous which column is the price: {listed}. Choose one with --price-column")
    return best, bar or [index for index in (found if found and best in found else ()) if index != best]


def _is_a_copy(table: Table, one: int, other: int, bar: Bar | None) -> bool:
    """Whether a column without a name only repeats another.

    In a market that hardly trades, a bar's four prices are one. Elsewhere the rows beyond the sample may differ.
    """
    return bool(bar) and table.sample[one] == table.sample[other] and not table.names[one]


def is_named(table: Table, index: int, symbol: str | None) -> bool:
    return bool(symbol and symbol.lower() in table.names[index].lower().split())


def _by_name(name: str, beside_a_bar: bool) -> int:
    roles, words = parse_name(name).roles, parse_name(name).words
    if not roles & (PRICE | {"quote"}):
        return 25 if "value" in roles and len(words) == 1 else 0
    if "adjusted" in roles:
        return 50
    if "quote" in roles or (beside_a_bar and "close" not in roles):
        return 70
    return 110 if beside_a_bar and all(parse_name(word).roles & {"close"} for word in words) else 90


def _weigh_movement(ballot: Ballot[int], values: dict[int, Floats], bar: Sequence[int], is_sole: bool) -> None:
    """Gives points to the columns that move as a price does.

    A price moves by small steps in both directions. Amounts leap, ids count, and flags stand still. A file's only
    column of numbers may do as it likes.
    """
    edges = np.array([values[index] for index in bar if index in values])
    for index in ballot.points:
        own = values[index]
        if len(edges) and (both := (own > 0) & (edges > 0).all(axis=0)).any():
            is_near = np.median(np.abs(np.log(own[both] / edges[:, both].mean(axis=0)))) < 0.25
            ballot.give(index, LEAD if is_near else -5 * LEAD)
        if is_sole or len(present := own[own > 0]) < 4:
            continue
        steps = np.diff(present)
        is_whole, is_long = not (present % 1).any(), len(present) >= 10
        counts = is_whole and (is_long or present.min() >= 1e5) and ((steps > 0).all() or (steps < 0).all())
        if counts or np.percentile(np.abs(np.diff(np.log(present))), 75) >= (0.25 if is_long else 0.7):
            ballot.give(index, -3 * LEAD)
        elif is_long and not steps.any():
            ballot.give(index, -1.5 * LEAD)


def _bars(values: dict[int, Floats], numeric: Sequence[int]) -> Iterator[Bar]:
    """Each four neighbouring columns that behave as a bar. Real files have a few closes beyond the high or the low."""
    for four in zip(*(numeric[at:] for at in range(4)), strict=False):
        rows = np.array([values[index] for index in four])
        rows = rows[:, (rows > 0).all(axis=0)]
        if not rows.size or np.median(rows.max(axis=0) / rows.min(axis=0)) > 1.5:
            continue
        pairs = sorted(itertools.permutations(range(4), 2), key=lambda pair: pair != (1, 2))
        fits = {
            pair: np.mean((rows[pair[0]] == rows.max(axis=0)) & (rows[pair[1]] == rows.min(axis=0))) for pair in pairs
        }
        high, low = max(fits, key=fits.__getitem__)
        if fits[high, low] >= 0.8:
            first, second = (index for at, index in enumerate(four) if at not in (high, low))
            yield Bar(first, second, four[high], four[low])


def _weigh_bar(table: Table, ballot: Ballot[int], bar: Bar, values: dict[int, Floats], times: Floats | None) -> None:
    ballot.weigh(3 * LEAD, lambda index: index in (bar.first, bar.second))
    if not any(table.names[index] for index in bar):  # exchanges, which leave out the names, put the open first
        ballot.give(bar.second, 1.5 * LEAD)
    if times is None:
        return
    order = np.argsort(times)[: int(np.isfinite(times).sum())]
    changes = [_percentages(cells)[order] for cells in table.sample if mostly(cells, lambda cell: cell.endswith("%"))]
    pairs = [(bar.first, bar.second), (bar.second, bar.first)]
    if (after := max(bar) + 1) in ballot.points and table.sample[after] != table.sample[bar.second]:
        inside = (values[bar.low] <= values[after]) & (values[after] <= values[bar.high])
        if inside.mean() > 0.9:  # one of the two may be an average
            ballot.give(after, 3 * LEAD)
            pairs.append((after, bar.first))
    for close, opening in pairs:
        closes, opens = values[close][order], values[opening][order]
        # A close leads to the next open. Each bar in which that fits better than the reverse is a vote, and a lead of
        # 2.5 standard deviations in the votes settles it.
        near, far = np.abs(opens[1:] - closes[:-1]), np.abs(closes[1:] - opens[:-1])
        votes = int((near < far).sum()), int((near > far).sum())
        exact = int(((near == 0) & (far > 0)).sum())
        ballot.give(close, max(-LEAD, 2 * (votes[0] - votes[1]) / max(1, sum(votes)) ** 0.5))
        is_far_nearer = len(near) >= 15 and 2 * np.nansum(near) < np.nansum(far)
        ballot.give(close, 3 * LEAD * bool(2 * exact > len(near) > 1 or is_far_nearer))
        with np.errstate(all="ignore"):
            moves = 100 * (closes[1:] / closes[:-1] - 1), 100 * (closes[1:] / opens[1:] - 1)
        fits = (np.mean(np.abs(move - change[1:]) < 0.011) for change in changes for move in moves if len(move) > 2)
        ballot.give(close, 3 * LEAD * any(fit > 0.8 for fit in fits))


def _percentages(cells: Sequence[str]) -> Floats:
    sizes = np.array(rough_numbers([cell.strip("+-−% ") for cell in cells]))
    return np.where([cell.startswith(("-", "−")) for cell in cells], -sizes, sizes)
