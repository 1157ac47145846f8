"""What the messages about horizons and trades say."""

from datetime import tzinfo
from decimal import Decimal

from agent.core.currencies import Money, pair_of
from agent.core.events import carried_in_words, towards_target
from agent.core.horizon import Horizon
from agent.core.modes import TradeMode
from agent.core.money import decimals_of, percent_down
from agent.core.outputs import Cause, Result
from agent.core.terms import Terms
from agent.notify.outlook import estimate_in_words, outlook_of, worst_in_words
from agent.output.amounts import amount, listed, moment, price_in
from agent.output.horizons import promise_verdict, twap_received
from agent.output.mode_labels import of_prices, price_source
from agent.output.resting import saved_in
from agent.output.trades import Tally

_PRETENCE: dict[TradeMode | None, str] = {
    "paper": "These are paper trades: no real money moves.",
    "sandbox": "These are trades in the exchange's sandbox: no real money moves.",
}
_CAUSES: dict[Cause | None, str] = {
    "time": "It was not converted within give_up_after.",
    "balance": "The account had nothing left to trade.",
    "abandon": "It was abandoned.",
    "journal": "Its journal was out of date, and has been taken over.",
    "limit": "The price stayed beyond your limit.",
    "cancel": "You cancelled it.",
    None: "The rest is too small to order, or its order did not fill.",
}


def heading(agent: str, mode: TradeMode | None, title: str) -> str:
    return f"{f'[{mode}] ' if mode in _PRETENCE else ''}{agent}: {title}"


def lines(*sentences: str | None) -> str:
    return "\n".join(filter(None, sentences))


def opened(horizon: Horizon, terms: Terms, mode: TradeMode | None, zone: tzinfo) -> tuple[str, str]:
    """The opening message, in three lines. What is proven, and how, is left to `ota status` and the statement."""
    outlook, caveat = outlook_of(horizon, terms), _how_real(terms, mode)
    money = estimate_in_words(outlook, horizon.plan.coverage), worst_in_words(outlook, horizon)
    job = f"{_job(horizon)} by {moment(horizon.end_us, zone)}."
    return "A horizon has opened", lines(job, " ".join(money), caveat) if caveat else lines(job, *money)


def opened_in_brief(horizon: Horizon, terms: Terms, mode: TradeMode | None) -> str:
    outlook = outlook_of(horizon, terms)
    money = f"should {'take' if outlook.target else 'bring'} about {amount(outlook.estimate, outlook.unit)}"
    money += " if the price reaches your limit" * (outlook.basis == "limit")
    doubt = f" {worst_in_words(outlook, horizon)}" * (outlook.worst is None)
    return lines(f"{_job(horizon).rstrip(',')}, which {money}.{doubt}", _how_real(terms, mode))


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
    trades = _PRETENCE.get(mode)
    if mode is None and terms.orders.settlement == "assumed":  # otherwise one is on its way, or an alert follows
        trades = "The orders are only published until an executor connects."
    return " ".join(filter(None, [None if prices.is_real else f"{prices.text}.", trades]))


def standing(horizon: Horizon, start_us: int, so_far: Tally | None = None) -> str:
    """How trades of the horizon with that start stand to the one that is open, whose trades are `so_far`."""
    if horizon.start_us != start_us:
        return "That is for an earlier horizon, which has ended."
    if horizon.target:
        got, whole = (amount(each, horizon.units.obtained) for each in (horizon.obtained(), horizon.target.amount))
        return f"This horizon has now obtained {got} of {whole}."
    done, total = (horizon.with_fee(Money(each, horizon.unit)) for each in (horizon.confirmed, horizon.quantity))
    if horizon.budget and so_far and so_far.fees_known:
        done = Money(so_far.spent, horizon.unit)
    return f"This horizon has now converted {done} of {total}{', fee included' * bool(horizon.budget)}."


def traded(total: Tally, mode: TradeMode, standing: str | None) -> tuple[str, str]:
    return _deal(total), lines(_account(total), standing, _PRETENCE.get(mode))


def ordered(count: int, quantity: Decimal, unit: str) -> tuple[str, str]:
    orders = "an order" if count == 1 else f"{count:,} orders"
    body = f"The agent has published {orders} for {amount(quantity, unit)}. No executor has reported a trade."
    return f"Ordered {amount(quantity, unit)}", body


def closed(result: Result, total: Tally, zone: tzinfo) -> tuple[str, str]:
    """The closing message: what it brought, the fees, and TWAP beside it. Anything that is left comes first."""
    left, is_converted = amount(total.rest_of(result), total.units.given), result.outcome == "converted"
    title, ending = _ending(result, left)
    dust = "is carried over" if result.carried_out else "stays in the account"
    return title, lines(
        ending and f"The horizon with the deadline {moment(result.end_us, zone)} {ending}",
        towards_target(result, total.units) if result.target else None,
        _account(total) if total.count else "No trade was reported.",
        _beside_twap(result, total, zone),
        (saving := saved_in(total)) and f"Of the {amount(total.given, total.units.given)}, {saving}.",
        _promise_broken(result) if is_converted else _advice(result, total),
        f"{left} is too little to order, and {dust}." if is_converted and result.dust else None,
        _PRETENCE.get(result.mode),
    )


def _ending(result: Result, left: str) -> tuple[str, str | None]:
    """A closing message's title, and what has become of a horizon that has not converted."""
    if result.outcome == "converted":
        return "The horizon is converted", None
    if result.outcome == "unconfirmed":
        return (
            "The horizon closed unconfirmed",
            f"has closed unconfirmed: no report says what became of {left}. Only the account can show that.",
        )
    if result.cause == "cancel":
        rest = f" {left} stays unconverted." * (not result.target)
        return "The horizon is cancelled", f"is closed, since you cancelled it.{rest}"
    rest = "" if result.target else f", with {left} left" if result.carried_out else f": {left} stays unconverted"
    return "The horizon closed SHORT", f"has closed short{rest}."


def closed_in_brief(result: Result, total: Tally) -> str:
    left = amount(total.rest_of(result), total.units.given)
    ending = {"short": f"{left} stays unconverted.", "unconfirmed": f"No report says what became of {left}."}
    first = towards_target(result, total.units) if result.target else ending.get(result.outcome)
    cause = _advice(result, total) or (_CAUSES["cancel"] if result.cause == "cancel" else None)
    return lines(first, traded_in_brief(total), cause, _PRETENCE.get(result.mode))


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
        text += f" With them, {amount(total.spent, given)} was spent."
    if obtained in total.fees:
        text += f" After them, {amount(total.received, obtained)} was received."
    return text


def lead_over_twap(result: Result, total: Tally) -> Decimal | None:
    """How much more some trades have brought than TWAP, in cash. A buyer's coins count at the price that was paid."""
    if not total.count or result.outcome == "unconfirmed" or not result.can_be_compared:
        return None
    twap = twap_received(result, total)
    return total.lead_over(twap) * (Decimal(total.average_price or 0) if total.buying else 1)


def _rounded(value: Decimal, cash: str) -> Decimal:
    return round(value, 8 if (decimals := decimals_of(cash)) is None else decimals)


def more_or_less(lead: Decimal, cash: str) -> str | None:
    """A difference in words, or None if it rounds to nothing."""
    if not _rounded(lead, cash):
        return None
    return f"{amount(abs(lead), cash)} {'more' if lead > 0 else 'less'}"


def brought(result: Result, total: Tally) -> str:
    """What a horizon has brought, its fees and TWAP beside it, for the last line of a command."""
    said = f"It brought {amount(total.received, total.units.obtained)}"
    if (lead := lead_over_twap(result, total)) is not None:
        gap = more_or_less(lead, pair_of(total.symbol).cash)
        said += f", which is worth {f'{gap} than' if gap else 'the same as'} converting evenly over time (TWAP)"
    return f"{said}. Fees: {listed(total.fees, total.fees_known)}."


def _beside_twap(result: Result, total: Tally, zone: tzinfo) -> str | None:
    if (lead := lead_over_twap(result, total)) is None:
        return None
    twap = twap_received(result, total)
    verdict = "That is the same."
    if twap and (gap := more_or_less(lead, pair_of(total.symbol).cash)):
        verdict = f"You got {'coins worth ' * total.buying}{gap} ({abs(total.received / twap - 1):.2%})."
    if total.cash_saved:
        verdict += " That gives TWAP the same fees, as if its orders had rested too."
    if result.voided_by == "late":
        verdict += " That rests only on the prices that the agent saw, which may be few."
    until = f"until {moment(result.end_us, zone)} (TWAP)"
    if not result.complete:
        until = "(TWAP) until the horizon was finished early, and the rest then,"
    return (
        f"{'Spending' if total.buying else 'Selling'} as much evenly {until} "
        f"would have brought {amount(twap, total.units.obtained)}. {verdict}"
    )


def _promise_broken(result: Result) -> str | None:
    verdict = promise_verdict(result)
    if verdict == "missed":
        return (
            f"The guarantee of {percent_down(result.plan.guarantee)} of the best price was MISSED: you got "
            f"{percent_down(1 / result.promised_ratio)}."
        )
    return f"The guarantee was void, since {result.void_cause}." if verdict == "void" else None
