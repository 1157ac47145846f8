"""What the messages about horizons and trades say."""

from datetime import tzinfo
from decimal import Decimal

from agent.core.currencies import pair_of
from agent.core.events import carried_in_words, holding, towards_target
from agent.core.expectation import PROVEN, beside_the_promise
from agent.core.horizon import Horizon
from agent.core.modes import TradeMode
from agent.core.money import percent_down
from agent.core.outputs import Cause, Result
from agent.core.plan import promise
from agent.core.planning import horizon_cautions
from agent.core.terms import Terms
from agent.core.times import SECOND
from agent.output.amounts import amount, listed, moment, price_in
from agent.output.horizons import price_for, promise_verdict
from agent.output.mode_labels import of_prices, price_source
from agent.output.resting import saved_in, what_rests, windows_in_words
from agent.output.trades import Tally

_PRETENCE: dict[TradeMode | None, str] = {
    "paper": "These are paper trades: no real money moves.",
    "sandbox": "These are trades in the exchange's sandbox: no real money moves.",
}
DISTURBED = "paused, late, amended, held back or secured, or began as practice"
_CAUSES: dict[Cause | None, str] = {
    "time": "It was not converted within give_up_after.",
    "balance": "The account had nothing left to trade.",
    "abandon": "It was abandoned.",
    "journal": "Its journal was out of date, and has been taken over.",
    "limit": "The price stayed beyond your limit.",
    "cancel": "It was cancelled.",
    None: "The rest is too small to order, or its order did not fill.",
}


def heading(agent: str, mode: TradeMode | None, title: str) -> str:
    return f"{f'[{mode}] ' if mode in _PRETENCE else ''}{agent}: {title}"


def lines(*sentences: str | None) -> str:
    return "\n".join(filter(None, sentences))


def opened(horizon: Horizon, terms: Terms, mode: TradeMode | None, zone: tzinfo) -> tuple[str, str]:
    cash = pair_of(horizon.symbol).cash
    promised = promise(horizon.plan, horizon.length_us, horizon.buying)
    proven = f"{PROVEN}, before fees and with prices in {cash}: {promised}.", _prices_counted(horizon, zone)
    return "A horizon has opened", lines(
        f"{_job(horizon)} by {moment(horizon.end_us, zone)}.",
        holding(horizon, terms) if horizon.target else None,
        *beside_the_promise(horizon, terms, proven=list(filter(None, proven))),
        *what_rests(terms, horizon.plan),
        *horizon_cautions(horizon, terms),
        _how_real(terms, mode),
    )


def _prices_counted(horizon: Horizon, zone: tzinfo) -> str | None:
    if not (span := horizon.seen.counted_us):
        return None
    first, last = moment(-(-span[0] // SECOND) * SECOND, zone), moment(span[1] // SECOND * SECOND, zone)
    return f"The prices that it counts are those from {first} to {last}. The bounds must hold until the deadline."


def opened_in_brief(horizon: Horizon, terms: Terms, mode: TradeMode | None) -> str:
    return lines(f"{_job(horizon).rstrip(',')}.", _how_real(terms, mode))


def _job(horizon: Horizon) -> str:
    coin, cash = horizon.symbol.split("/")
    stated = amount(horizon.stated_quantity, horizon.unit)
    if horizon.target:
        return f"Getting {amount(horizon.target.amount, horizon.units.obtained)} for at most {stated}"
    carried = f" (with {amount(horizon.carried_in, horizon.unit)} that is carried over)" if horizon.carried_in else ""
    if horizon.buying:
        return f"Buying {coin} for {stated}{carried}{', fee included,' if horizon.budget else ''}"
    return f"Selling {stated}{carried} for {cash}"


def _how_real(terms: Terms, mode: TradeMode | None) -> str:
    prices = of_prices(price_source(terms.market), terms.market.venue)
    return lines(
        None if prices.is_real else f"{prices.text}.",
        _PRETENCE.get(mode) if mode else "No executor has said that it trades the orders.",
    )


def standing(horizon: Horizon, start_us: int) -> str:
    """How trades of the horizon with that start stand to the one that is open."""
    if horizon.start_us != start_us:
        return "That is for an earlier horizon, which has ended."
    if horizon.target:
        got, whole = (amount(each, horizon.units.obtained) for each in (horizon.obtained(), horizon.target.amount))
        return f"This horizon has now obtained {got} of {whole}."
    done, whole = (amount(each, horizon.unit) for each in (horizon.confirmed, horizon.quantity))
    return f"This horizon has now converted {done} of {whole}."


def traded(total: Tally, mode: TradeMode, standing: str | None) -> tuple[str, str]:
    return _deal(total), lines(_account(total), standing, _PRETENCE.get(mode))


def ordered(count: int, quantity: Decimal, unit: str) -> tuple[str, str]:
    orders = "an order" if count == 1 else f"{count:,} orders"
    body = f"The agent has published {orders} for {amount(quantity, unit)}. No executor has reported a trade."
    return f"Ordered {amount(quantity, unit)}", body


def closed(result: Result, total: Tally, zone: tzinfo) -> tuple[str, str]:
    left = amount(result.unconverted, total.units.given)
    title, ending = {
        "converted": ("The horizon is converted", "is converted."),
        "short": ("The horizon closed SHORT", f"has closed short: {left} stays unconverted."),
        "unconfirmed": (
            "The horizon closed unconfirmed",
            f"has closed unconfirmed: no report says what became of {left}. Only the account can show that.",
        ),
    }[result.outcome]
    is_converted = result.outcome == "converted"
    if result.outcome == "short" and (result.target or result.carried_out):
        ending = "has closed short." if result.target else f"has closed short, with {left} left."
    if result.outcome == "short" and result.cause == "cancel":
        title, ending = (
            "The horizon is cancelled",
            "was cancelled." + f" {left} stays unconverted." * (not result.target),
        )
    dust = "is carried over" if result.carried_out else "stays in the account"
    return title, lines(
        f"The horizon with the deadline {moment(result.end_us, zone)} {ending}",
        towards_target(result, total.units) if result.target else None,
        _account(total) if total.count else "No trade was reported.",
        (saving := saved_in(total)) and f"Of the {amount(total.given, total.units.given)}, {saving}.",
        _beside_twap(result, total) if total.count and result.outcome != "unconfirmed" else None,
        _promise_kept(result, total) if is_converted else _advice(result, total),
        _expected_reached(result) if is_converted else None,
        f"{left} is too little to order, and {dust}." if is_converted and result.dust else None,
        _PRETENCE.get(result.mode),
    )


def closed_in_brief(result: Result, total: Tally) -> str:
    left = amount(result.unconverted, total.units.given)
    ending = {"short": f"{left} stays unconverted.", "unconfirmed": f"No report says what became of {left}."}
    first = towards_target(result, total.units) if result.target else ending.get(result.outcome)
    return lines(first, traded_in_brief(total), _advice(result, total), _PRETENCE.get(result.mode))


def traded_in_brief(total: Tally) -> str:
    return (
        f"{_deal(total)} for {amount(total.cash, total.symbol.split('/')[1])}."
        if total.count
        else "No trade was reported."
    )


def _advice(result: Result, total: Tally) -> str | None:
    if not result.needs_a_person:
        return None
    if result.carried_out:
        return f"{_CAUSES[result.cause]} {carried_in_words(result, total.units.given)}"
    if result.target and result.cause is None:
        return "All that may be given for it has been."
    if result.outcome == "short":
        by_hand = "" if result.cause == "balance" else " Convert it by hand if you still want to."
    else:
        by_hand = " Some of it may have traded, so check the account before you convert any by hand."
    return f"{_CAUSES[result.cause]} Nothing more is ordered for it.{by_hand}"


def _deal(total: Tally) -> str:
    return f"{'Bought' if total.buying else 'Sold'} {amount(total.coins, total.symbol.split('/')[0])}"


def _account(total: Tally) -> str:
    """What some trades gave, received and cost, in words. Every figure is one that the exchange's account shows."""
    given, obtained = total.units
    trades = "1 trade at" if total.count == 1 else f"{total.count:,} trades at an average of"
    text = (
        f"{_deal(total)} for {amount(total.cash, total.symbol.split('/')[1])}, in {trades} "
        f"{price_in(total.average_price or 0, total.symbol)}. Fees: {listed(total.fees, total.fees_known)}."
    )
    if not total.fees_known:
        return text
    if given in total.fees:
        text += f" With them, {amount(total.given + total.fees[given], given)} was spent."
    if obtained in total.fees:
        text += f" After them, {amount(total.received, obtained)} was received."
    return text


def _beside_twap(result: Result, total: Tally) -> str:
    unit, price = total.units.obtained, price_for(result.twap_ratio, result, total.buying)
    twap = total.had_it_traded_at(price)
    lead = total.received - twap
    verdict = "That is the same."
    if twap and abs(lead / twap) >= Decimal("0.00005"):
        verdict = f"You got {amount(abs(lead), unit)} {'more' if lead > 0 else 'less'} ({abs(lead / twap):.2%})."
    if total.cash_saved:
        verdict += " That gives TWAP the same fees, as if its orders had rested too."
    return (
        f"{'Buying' if total.buying else 'Selling'} the same amount evenly over time (TWAP) would have brought "
        f"{amount(twap, unit)}, at {price_in(price, total.symbol)}. {verdict}"
    )


def _promise_kept(result: Result, total: Tally) -> str | None:
    if not result.ratio:
        return None
    share, promised = 1 / result.ratio, percent_down(result.plan.guarantee)
    best = f"The {'lowest' if total.buying else 'best'} price was {price_in(result.best_price, total.symbol)}"
    got = f"{best}, and you got {percent_down(share)} of what that would have brought."
    if result.counted_ratio and result.counted_ratio < result.ratio * (1 - 1e-9):
        price = result.average_price * result.counted_ratio ** (-1 if total.buying else 1)
        got += (
            f" Outside {windows_in_words(result.plan)}, which the promise leaves out, it was "
            f"{price_in(price, total.symbol)}, and you got {percent_down(1 / result.counted_ratio)}."
        )
    if not result.in_bounds:
        return f"{got} The promise of {promised} was void, since the price left its bounds."
    if result.interrupted:
        return f"{got} The promise of {promised} was void, since the horizon was {DISTURBED}."
    return f"{got} The promise of {promised} was {'kept' if promise_verdict(result) == 'kept' else 'MISSED'}."


def _expected_reached(result: Result) -> str | None:
    plan = result.plan
    if plan.expected is None or not result.ratio:
        return None
    kind = "an average over coins and years from a table," if plan.table_days else "a statistic"
    expected = f"The expected {percent_down(plan.expected)}, which is {kind} and no promise,"
    if 1 / result.ratio >= plan.expected:
        return f"{expected} was reached."
    return f"{expected} was not reached, as happens in about {100 * (1 - plan.coverage):.3g}% of horizons."
