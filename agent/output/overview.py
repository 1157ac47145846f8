"""One position in one row, for the dashboard and `ota status` when there are several."""

from collections.abc import Sequence
from decimal import Decimal

from agent.core.errors import excerpt
from agent.mqtt.messages import OpenAlert, StateMessage
from agent.output.amounts import amount
from agent.output.resting import offer_in_words

HEADER = ("position", "job", "prices", "trades", "progress", "received", "deadline (UTC)", "needs attention")
_PRICES = {"venue": "real", "this machine": "TEST", "history": "replay", "synthetic": "SYNTHETIC"}
_TRADES = {"live": "REAL", "exchange": "on an exchange", "sandbox": "sandbox", "paper": "paper", None: "none known"}


def overview_row(name: str, state: StateMessage | None, problems: Sequence[str]) -> list[str]:
    """The cells of a position's row. `problems` are those that its state does not tell of."""
    alerts = list(map(_dated, state.alerts)) if state else []
    concerns = [*problems, *["it is paused"] * bool(state and state.paused), *alerts]
    attention = excerpt(concerns[0], 160) if concerns else ""
    if len(concerns) > 1:
        attention += f" (and {len(concerns) - 1} more)"
    if state is None:
        return [name, *["–"] * 6, attention]
    is_unknown = state.from_balance and not state.plan
    quantity = f"the {state.unit} balance" if is_unknown else amount(Decimal(state.quantity), state.unit)
    coin, cash = state.symbol.split("/")
    job = f"buy {coin} with {quantity}" if state.side == "buy" else f"sell {quantity} for {cash}"
    if state.target:
        job = f"get {amount(Decimal(state.target), coin if state.side == 'buy' else cash)} for at most {quantity}"
    cells = [
        job,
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
    if state.sold_share is None:
        return "settling" if state.settling_horizons else "no horizon"
    is_assumed = state.mode == "live" and state.confirmed_quantity != state.sold_quantity
    resting = f", and {offer} rests" if (offer := offer_in_words(state)) else ""
    return f"{int(state.sold_share * 1000) / 10:.1f}%{' ordered' if is_assumed else ''}{resting}"
