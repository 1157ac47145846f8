"""A statement's tables and sentences, which the terminal and the page share."""

from collections import Counter
from collections.abc import Iterator
from decimal import Decimal

from agent.core.currencies import pair_of
from agent.core.errors import excerpt
from agent.core.events import towards_target
from agent.core.money import percent_down, readable
from agent.core.outputs import Result
from agent.output.amounts import amount, figure, listed, moment, signed
from agent.output.horizons import guarantee_in_words, horizon_name, lead_in_money, outcome_of, promise_verdict
from agent.output.mode_labels import of_prices
from agent.output.resting import saved_in, windows_in_words
from agent.output.skipped import run_in_words, run_name, run_outcome
from agent.output.trades import Tally, Trade
from agent.reports.statement import Line, Section, Statement

NOTHING = "–"
_BASELINES = {"twap": "TWAP", "at_once": "converting at once"}
METHOD = (
    'Only reported trades are counted. TWAP converts the same amount evenly over the horizon, and "at once" converts '
    "it at the horizon's first price. Both are worked out from the prices that the agent saw. They pay the same share "
    "in fees and no slippage, which flatters them a little. What was obtained and the guarantee are shares of the "
    "horizon's best price, before fees. The guarantee is proven, for as long as the price stays within its bounds."
)


def title(statement: Statement) -> str:
    dates = statement.period.in_words()
    count = len(statement.agents)
    names = statement.agent or (", ".join(statement.agents) if count <= 4 else f"{count:,} positions")
    return f"Statement of {names}{f', for deadlines {dates} ({statement.period.zone})' if dates else ''}"


def made(statement: Statement) -> str:
    return f"It was made on {moment(statement.made_us, statement.period.zone)}."


def prices_in_words(section: Section, statement: Statement) -> list[str]:
    """Whether a section's prices were real, with the horizons of each feed if there was more than one."""
    feeds: dict[str, list[Line]] = {}
    for line in section.lines:
        for text in dict.fromkeys(of_prices(*feed).text for feed in line.feeds):
            feeds.setdefault(text, []).append(line)
    if len(feeds) < 2:
        return [f"{next(iter(feeds), 'The journals do not say where the prices came from')}."]
    names = {
        text: [horizon_name(each.end_us, statement.period.zone) for each in lines] for text, lines in feeds.items()
    }
    return [f"{text}: {' to '.join(dict.fromkeys([each[0], each[-1]]))}." for text, each in names.items()]


SKIPPED_TITLE = "Skipped horizons"


def skipped_header(statement: Statement) -> list[str]:
    return ["deadline", *["position"] * (not statement.agent), "outcome", "note"]


def skipped_rows(statement: Statement) -> list[list[str]]:
    return [
        [run_name(run, statement.period.zone), *[agent] * (not statement.agent), run_outcome(run), run_in_words(run)]
        for agent, run in statement.skipped
    ]


def overview(statement: Statement) -> list[str]:
    """What the real trades of several positions come to. One position's own section says that."""
    if statement.agent or not statement.changes:
        return []
    changes = ", ".join(signed(change, unit) for unit, change in statement.changes.items())
    is_known = all(section.everything.fees_known for section in statement.sections if not section.practice)
    unknown = "" if is_known else ", and by fees that are not known"
    return [f"The real trades of all these positions have changed the balances by {changes}{unknown}."]


def when_empty(statement: Statement) -> str:
    if statement.skipped:
        return "Every horizon of this statement was skipped."
    return "No horizon has its deadline in that time." if statement.period.in_words() else "No horizon has opened yet."


def section_title(section: Section, *, named: bool = False) -> str:
    coin, cash = section.symbol.split("/")
    deal = f"Buying {coin} with {cash}" if section.buying else f"Selling {coin} for {cash}"
    deal += f" ({section.agent})" * named
    if section.practice:
        return f"{deal}: {section.practice.upper()} trades, with no real money"
    return f"{deal}: {'REAL trades' if section.everything.count else 'no trade has been reported'}"


def _has_rested(section: Section) -> bool:
    return any(line.total.given_as_maker for line in section.lines)


def header(section: Section) -> list[str]:
    (given, obtained), cash = section.total.units, pair_of(section.symbol).cash
    return [
        "deadline",
        "outcome",
        f"{'spent' if section.buying else 'sold'} {given}",
        f"average {cash}",
        "fees",
        *["as maker", f"saved {cash}"] * _has_rested(section),
        *(f"{name} {obtained}" for name in ("received", "TWAP", "at once")),
        "against TWAP",
        "obtained",
        "guarantee",
    ]


def rows(section: Section, statement: Statement) -> list[list[str]]:
    """The horizons, and then their total."""
    has_rested = _has_rested(section)

    def row(line: Line) -> list[str]:
        deadline = horizon_name(line.end_us, statement.period.zone)
        result = line.result
        share = percent_down(1 / result.ratio) if result and promise_verdict(result) else NOTHING
        guarantee = _guarantee(result) if result else NOTHING
        if horizon := line.horizon:
            guarantee = percent_down(horizon.plan.guarantee) + ", void" * bool(horizon.void_cause)
        outcome = outcome_of(result) if result else "not settled" if horizon and horizon.ended else line.outcome
        return [deadline, outcome, *_cells(line.total, line, has_rested), share, guarantee]

    total = [["total", "", *_cells(section.total, section, has_rested), "", ""]] if section.counted else []
    return [*map(row, sorted(section.lines, key=lambda line: line.start_us)), *total]


def _guarantee(result: Result) -> str:
    """A closed horizon's guarantee, which speaks only of one that has converted."""
    if result.outcome == "short":
        return "does not apply"
    return guarantee_in_words(result) + ", not confirmed" * (result.outcome == "unconfirmed")


def _why_no_guarantee(result: Result) -> str:
    if result.cause != "cancel" and "limit" in (result.cause, result.voided_by):
        return "Its guarantee does not apply, since your limit held an order back."
    return "Its guarantee does not apply, since that is for the whole quantity."


def _cells(total: Tally, source: Line | Section, has_rested: bool) -> list[str]:
    given, obtained = total.units
    if not total.count:
        return ["0", *[NOTHING] * (8 if has_rested else 6)]
    twap, at_once = (source.would_have(name) for name in _BASELINES)
    return [
        figure(total.given, given),
        readable(total.average_price or 0),
        listed(total.fees, total.fees_known),
        *[percent_down(total.maker_share), figure(total.cash_saved, pair_of(total.symbol).cash)] * has_rested,
        figure(total.received, obtained),
        *(NOTHING if each is None else figure(each, obtained) for each in (twap, at_once)),
        NOTHING if twap is None else lead_in_money(total.lead_over(twap), total),
    ]


def trades_header(section: Section) -> list[str]:
    return ["trade at", *section.symbol.split("/"), "fees", "the exchange's order id"]


def trade_rows(section: Section, statement: Statement) -> list[list[str]]:
    """Each trade, the oldest first. There are no rows unless an exchange has given some trade an id."""
    coin, cash = section.symbol.split("/")

    def row(trade: Trade) -> list[str]:
        when, fees = moment(trade.time_us // 10**6 * 10**6, statement.period.zone), listed(trade.fees, trade.fees_known)
        exchange_id = excerpt(trade.exchange_id, 128) if trade.exchange_id else NOTHING
        return [when, figure(trade.coins, coin), figure(trade.cash, cash), fees, exchange_id]

    trades = sorted((trade for line in section.lines for trade in line.trades), key=lambda trade: trade.time_us)
    return [row(trade) for trade in trades] if any(trade.exchange_id for trade in trades) else []


def sentences(section: Section, statement: Statement) -> Iterator[str]:
    compared, everything = section.compared, section.everything
    total = compared.total
    given, obtained = total.units
    if comparisons := [
        _beside(total, other, name) for key, name in _BASELINES.items() if (other := compared.would_have(key))
    ]:
        which = " that can be compared" * (sum(bool(line.trades) for line in section.closed) > len(compared.lines))
        yield f"The closed horizons{which} brought {amount(total.received, obtained)}: {', and '.join(comparisons)}."
        if total.cash_saved:
            yield (
                "Both are given the same fees, as if their orders had rested too, at no cost in price. As takers, each "
                f"would have paid about {amount(total.cash_saved, section.symbol.split('/')[1])} more."
            )
        yield from _limits_of_twap(compared, statement)
    if saving := saved_in(everything):
        yield (
            f"Of all these trades, {saving}. What the waiting has cost or gained in price is in the average, and not "
            "in that."
        )
    yield from _promises(section, statement)
    for line in section.lines:
        left, deadline = amount(line.rest, given), horizon_name(line.end_us, statement.period.zone)
        if line.excess:
            yield f"The horizon of {deadline} has traded {amount(line.excess, given)} more than its quantity."
        if (result := line.result) and result.target:
            yield f"The horizon of {deadline}: {towards_target(result, total.units)}"
        elif result and line.outcome == "short":
            ending = "was cancelled" if result.cause == "cancel" else "closed short"
            rest = f"{left} was left, and {amount(result.carried_out, given)} was carried over"
            yield f"The horizon of {deadline} {ending}: {rest if result.carried_out else f'{left} stays unconverted'}."
            yield _why_no_guarantee(result)
        elif line.outcome == "open":
            if line.target:
                left = f"{amount(max(Decimal(0), line.target - line.total.received), obtained)} of its target"
            yield f"The horizon of {deadline} has not closed. Its trades are in the total, and it has {left} left."
            if line.horizon and (cause := line.horizon.void_cause):
                yield f"Its guarantee is void, since {cause}."
        elif line.outcome == "unbooked":
            yield (
                f"The agent's journal has no record of the horizon of {deadline}. Its trades are real and are in the "
                "total, and what it left is not known."
            ) + " Its deadline is not known either, so the time of its last trade stands for it." * (
                not line.is_end_known
            )
    if unconfirmed := [line.rest for line in section.lines if line.outcome == "unconfirmed"]:
        left = amount(sum(unconfirmed, Decimal(0)), given)
        yield f"In the unconfirmed horizons, no report says what became of {left}. Only the account can show that."
    if everything.count:
        changes = ", ".join(signed(change, unit) for unit, change in everything.changes.items())
        verb = "would have changed a real account" if section.practice else "have changed the account"
        unknown = "" if everything.fees_known else ", and by fees that are not known"
        yield f"All these trades together {verb} by {changes}{unknown}."
    if doubted := sum(trade.credits_may_have_paid for line in section.lines for trade in line.trades):
        yield (
            f"Kraken's fee credits may have paid the fee of {doubted:,} of them, which is counted as cash here. The "
            "account then has that much more cash, and fewer credits."
        )


def _limits_of_twap(compared: Section, statement: Statement) -> Iterator[str]:
    """Which horizons' TWAP does not go by the prices of the whole horizon."""
    for line in compared.lines:
        name = horizon_name(line.end_us, statement.period.zone)
        if line.result and not line.result.complete:
            yield f"The horizon of {name} was finished early, so TWAP converts its rest at that moment too."
        elif line.result and line.result.voided_by == "late":
            yield f"TWAP for the horizon of {name} rests only on the prices that the agent saw, which may be few."


def _promises(section: Section, statement: Statement) -> Iterator[str]:
    """Which guarantees were void or missed, and which prices those covered that leave out the windows."""
    verdicts: dict[str, Counter[str]] = {}
    failures = []
    for line in section.closed:
        if (result := line.result) and (verdict := promise_verdict(result)):
            name = horizon_name(line.end_us, statement.period.zone)
            if result.plan.window_us:
                verdicts.setdefault(windows_in_words(result.plan), Counter())[verdict] += 1
            if verdict == "void":
                failures.append(f"The guarantee of the horizon of {name} was void, since {result.void_cause}.")
            elif verdict == "missed":
                failures.append(
                    f"The horizon of {name} MISSED its promise: "
                    f"it got {percent_down(1 / result.promised_ratio)}, and not {percent_down(result.plan.guarantee)}."
                )
    best = "lowest" if section.buying else "best"
    for windows, counts in verdicts.items():
        told = " and ".join(
            f"{name} in {count:,} horizon{'s' * (count != 1)}" for name, count in sorted(counts.items())
        )
        yield f"With resting orders, the promise covered the {best} price outside {windows}. It was {told}."
    yield from failures


def _beside(total: Tally, other: Decimal, name: str) -> str:
    """How an amount compares with what another way would have received. Only the money decides."""
    lead, unit = total.lead_over(other), total.units.obtained
    if not lead or figure(total.received, unit) == figure(other, unit):
        return f"the same as {name}"
    gap = abs(total.received / other - 1)
    share = f"{gap:.2%}" if gap >= Decimal("0.0001") else "under 0.01%"
    return f"{amount(abs(lead), unit)} ({share}) {'more' if lead > 0 else 'less'} than {name}"
