"""One position in one row, for the dashboard and `ota status` when there are several."""

from collections.abc import Sequence
from decimal import Decimal

from agent.core.errors import excerpt
from agent.mqtt.messages import OpenAlert, StateMessage
from agent.output.amounts import amount
from agent.output.resting import offer_in_words
from agent.output.standing import behind_in_words, is_unconfirmed, share_in_words

HEADER = ("position", "job", "prices", "trades", "progress", "received", "deadline (UTC)", "needs attention")
_PRICES = {"venue": "real", "this machine": "TEST", "history": "replay", "synthetic": "SYNTHETIC"}
_TRADES = {"live": "REAL", "exchange": "on an exchange", "sandbox": "sandbox", "paper": "paper", None: "none known"}


def concerns_of(state: StateMessage | None) -> list[str]:
    """What needs attention by a position's state, other than its alerts."""
    if state and state.paused:
        return ["it is paused"]
    return [f"the guarantee is void, since {state.void_cause}"] if state and state.void_cause else []


def job_in_words(state: StateMessage, ongoing: bool = False) -> str:
    """A position's job, as in "sell 1 BTC for USD", or if `ongoing` as in "selling 1 BTC"."""
    quantity = amount(Decimal(state.stated_quantity or state.quantity), state.unit)
    if state.from_balance and not state.plan:
        quantity = f"the {state.unit} balance"
    coin, cash = state.symbol.split("/")
    if state.target:
        target = amount(Decimal(state.target), coin if state.side == "buy" else cash)
        return f"{'getting' if ongoing else 'get'} {target} for at most {quantity}"
    if state.side == "buy":
        return f"{'buying' if ongoing else 'buy'} {coin} with {quantity}"
    return f"selling {quantity}" if ongoing else f"sell {quantity} for {cash}"


def overview_row(name: str, state: StateMessage | None, problems: Sequence[str]) -> list[str]:
    """The cells of a position's row. `problems` are those that its state does not tell of. The last cell has the
    gravest concern, or else a warning that may be over."""
    alerts = state.alerts if state else []
    lasting, passing = ([_dated(each) for each in alerts if each.lasting is kind] for kind in (True, False))
    behind = [f"it is {words}"] if state and (words := behind_in_words(state)) else []
    concerns = [*problems, *lasting, *concerns_of(state), *behind, *passing]
    attention = excerpt(concerns[0], 160) if concerns else ""
    if len(concerns) > 1:
        attention += f" (and {len(concerns) - 1} more)"
    if state is None:
        return [name, *["–"] * 6, attention]
    coin, cash = state.symbol.split("/")
    cells = [
        job_in_words(state),
        _PRICES.get(state.prices_from or "", "unknown"),
        _TRADES[state.fills],
        _progress(state),
        amount(Decimal(state.received), coin if state.side == "buy" else cash) if state.received else "–",
        _minute(state.deadline or "–"),
    ]
    return [name, *map(excerpt, cells), attention]


def _dated(alert: OpenAlert) -> str:
    """An alert's message, with its time if it tells of a moment and so may no longer be true."""
    return alert.message if alert.lasting else f"at {_minute(alert.time)} UTC: {alert.message}"


def _minute(time: str) -> str:
    return time[:16].replace("T", " ")


def _progress(state: StateMessage) -> str:
    left = Decimal(state.unsettled_quantity or 0) if state.settling_horizons else None
    rest = f", {amount(left, state.unit)} overdue" if left else ""
    if state.sold_share is None:
        return f"settling{rest}" if state.settling_horizons else "no horizon"
    resting = f", and {offer} rests" if (offer := offer_in_words(state)) else ""
    return f"{share_in_words(state.sold_share)}{' ordered' * is_unconfirmed(state)}{resting}{rest}"
