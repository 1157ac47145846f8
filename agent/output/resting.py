"""Resting orders as their owner is told of them: what rests, what that saves, and which prices count."""

from decimal import Decimal
from typing import NamedTuple

from agent.core.money import ZERO, amount, percent_down
from agent.core.plan import Plan
from agent.core.terms import Terms
from agent.core.times import format_duration
from agent.mqtt.messages import StateMessage
from agent.output.amounts import price_in
from agent.output.trades import Tally

WHERE_IT_PAYS = "if the exchange allows it and the maker's fee is more than 0.1 percentage points under the taker's"


class Offer(NamedTuple):
    """The order that rests in the book."""

    quantity: Decimal
    price: float


def offer_of(state: StateMessage) -> Offer | None:
    """What rests now. An order that is being cancelled does not: it awaits its report."""
    if state.resting_quantity is None or state.resting_price is None or state.cancel:
        return None
    return Offer(Decimal(state.resting_quantity), float(state.resting_price))


def offer_in_words(state: StateMessage) -> str | None:
    offer = offer_of(state)
    return offer and f"{amount(offer.quantity, state.unit)} at {price_in(offer.price, state.symbol)}"


def cash_saved(state: StateMessage) -> Decimal:
    """The fees that the open horizon has saved, in the quote currency. A buyer's state has them in the coin."""
    saved = Decimal(state.fees_saved or 0)
    return saved * Decimal(state.average_price or 0) if state.side == "buy" else saved


def saved_so_far(state: StateMessage) -> str | None:
    """The open horizon's maker share and saving, or None until something has traded as a maker."""
    if not state.maker_share:
        return None
    return saving_in_words(state.maker_share, cash_saved(state), state.symbol, state.side == "buy")


def saved_in(total: Tally) -> str | None:
    """The same for some trades."""
    return saving_in_words(total.maker_share, total.cash_saved, total.symbol) if total.maker_share else None


def saving_in_words(share: float, saved: Decimal, symbol: str, is_estimate: bool = False) -> str:
    about = "about " * is_estimate
    effect = f", which saved {about}{amount(saved, symbol.split('/')[1])} in fees" if saved > ZERO else ""
    return f"{percent_down(share)} traded as a maker{effect}"


def windows_in_words(plan: Plan) -> str:
    """The ends of a horizon whose prices its promise does not count."""
    window = format_duration(plan.window_us)
    if plan.lasting:
        return f"the first {window} and the last {format_duration(plan.lasting.lead_us)}"
    return f"the first and the last {window}"


def what_rests(terms: Terms, plan: Plan) -> list[str]:
    """Sentences on what this strategy offers in the book, for a plan that has windows."""
    if not plan.window_us:
        return []
    window, is_paced = format_duration(plan.window_us), terms.strategy.kind.paced
    said = [
        f"Orders rest in the book, {WHERE_IT_PAYS}.",
        f"The opening amount rests at the best offer for the first {window}, and all that is left rests there for the "
        f"last {window} before it must be converted.",
    ]
    if is_paced:
        said.append(f"In between, each of the pace's orders rests for up to {window}, and then trades at once.")
    if terms.strategy.is_own:
        return [" ".join(said).replace("the pace's", "your strategy's")]
    if plan.lasting:
        said.append("Under max_order or min_gap, no order waits for a better price, so less trades as a maker.")
    elif is_paced:
        said.append("Otherwise, one order waits at the price at which the guarantee would demand it.")
    else:
        said.append(
            f"In between, {terms.strategy.name} rests only its next order, at the price that triggers it, so less "
            "trades as a maker than with guarded."
        )
    return [" ".join([*said, "What the guarantee demands in between trades at once, for the taker's fee."])]
