"""`ota status`."""

import contextlib
from collections.abc import Awaitable, Callable, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any, TypeVar

from agent.cli.common import (
    ConfigsArgument,
    ConfigsOption,
    JsonOption,
    SymbolOption,
    chosen_configs,
    print_json,
    print_table,
)
from agent.core.currencies import units_of
from agent.core.errors import OtaError, excerpt
from agent.core.modes import PRETEND, in_words
from agent.core.money import amount, readable

if TYPE_CHECKING:
    from agent.config import Config
    from agent.mqtt.client import Broker
    from agent.mqtt.messages import PlanMessage, StateMessage
    from agent.mqtt.topics import Topics
    from agent.output.orders import OrderRow

ORDERS_SHOWN = 5
ASKED_AT_ONCE = 50
T = TypeVar("T")


def daemon_of(config: "Config") -> tuple["Broker", "Topics"]:
    from agent.mqtt.client import Broker
    from agent.mqtt.run_lock import owners_login
    from agent.mqtt.topics import Topics

    return Broker(owners_login(config.mqtt, config.agent.journal_path)), Topics("live", config.agent.id)


def ask_each(configs: Sequence["Config"], ask: Callable[["Config"], Awaitable[T]]) -> list[T | OtaError]:
    """Asks the positions side by side, and gives each one's answer or error."""
    import asyncio

    async def ask_one(config: "Config", turns: asyncio.Semaphore) -> T | OtaError:
        async with turns:
            try:
                return await ask(config)
            except OtaError as error:
                return error

    async def ask_all() -> list[T | OtaError]:
        turns = asyncio.Semaphore(ASKED_AT_ONCE)
        return await asyncio.gather(*(ask_one(config, turns) for config in configs))

    return asyncio.run(ask_all())


def status(
    config: ConfigsOption = None,
    as_json: JsonOption = False,
    more: ConfigsArgument = None,
    symbol: SymbolOption = None,
) -> None:
    """Show where a running agent stands, or several. Exits with 1 if one is offline."""
    import asyncio

    import msgspec

    from agent.mqtt.control import read_state
    from agent.plumbing.logs import silence_libraries

    silence_libraries()
    configs, is_overview = chosen_configs(config, more, symbol)
    if is_overview:
        return _overview(configs, as_json)
    (settings,) = configs
    presence, state = asyncio.run(read_state(*daemon_of(settings)))
    orders = _recent_orders(settings, state)
    if as_json:
        recent, waiting = [order._asdict() for order in orders], {"waiting_changes": _waiting(settings, state)}
        print_json({"status": presence.state, **msgspec.to_builtins(state), "recent_orders": recent, **waiting})
    else:
        print(f"{excerpt(state.agent)} is {presence.state}; its state as of {state.time}:")
        for label, text in [*_describe(state), *(("CHANGE", text) for text in _waiting(settings, state))]:
            print(f"  {label:<10} {excerpt(text, 700)}")
        if orders:
            print("The last orders, newest first:")
            print_table(
                ("time (UTC)", "ordered", "reason", "status", "traded", "price", "fee"), [o[:7] for o in orders]
            )
    if presence.state != "online":
        raise OtaError("the agent is offline, so this state may be old")


def _waiting(config: "Config", state: "StateMessage") -> list[str]:
    from agent.output.waiting_changes import OpenTerms, waiting_changes

    return waiting_changes(config, now) if (now := OpenTerms.in_state(state)) else []


def _recent_orders(config: "Config", state: "StateMessage") -> list["OrderRow"]:
    """The position's recent orders. There are none unless the daemon's own journal is on this machine."""
    from agent.journal.store import SqliteJournal
    from agent.output.orders import recent_rows
    from agent.output.resting import offer_of

    with contextlib.suppress(OtaError, OSError):
        if state.claim and config.agent.journal_path.exists():
            with contextlib.closing(SqliteJournal(config.agent.journal_path, read_only=True)) as journal:
                if journal.state.journal_id == state.claim.journal:
                    return recent_rows(journal.last_orders_and_fills, ORDERS_SHOWN, bool(offer_of(state)))
    return []


def _overview(configs: list["Config"], as_json: bool) -> None:
    import msgspec

    from agent.mqtt.control import read_state
    from agent.output.overview import HEADER, overview_row

    answers = ask_each(configs, lambda config: read_state(*daemon_of(config)))
    documents: list[dict[str, Any]] = []
    rows = []
    for config, answer in zip(configs, answers, strict=True):
        if isinstance(answer, OtaError):
            documents.append({"agent": config.agent.id, "status": "unknown", "problem": str(answer)})
            rows.append(overview_row(config.agent.id, None, [str(answer)]))
        else:
            presence, state = answer
            waiting = _waiting(config, state)
            documents.append({"status": presence.state, **msgspec.to_builtins(state), "waiting_changes": waiting})
            rows.append(overview_row(config.agent.id, state, ["it is offline"] * (presence.state != "online")))
            rows[-1][-1] = " ".join(filter(None, [rows[-1][-1], *waiting]))
    if as_json:
        print_json({"schema": 1, "positions": documents})
    else:
        print_table(HEADER[:-1], [row[:-1] for row in rows], whole=True)
        print("".join(f"{row[0]}: {row[-1]}\n" for row in rows if row[-1]), end="")
    if absent := [document["agent"] for document in documents if document["status"] != "online"]:
        raise OtaError(f"these agents are not online: {excerpt(', '.join(absent), 400)}")


def _describe(state: "StateMessage") -> list[tuple[str, str]]:
    from agent.core.price_limit import beyond
    from agent.output.mode_labels import of_prices, of_trades
    from agent.output.resting import offer_in_words
    from agent.output.standing import behind_in_words

    executor = f"; the executor is {state.executor}" if state.executor else ""
    rows = [
        *(("ALERT" if each.lasting else "warning", f"{each.time[:19]}Z: {each.message}") for each in state.alerts),
        ("prices", of_prices(state.prices_from, state.venue).text),
        *[("trades", of_trades(state).text + executor)] * bool(state.prices_from),
        (
            "feed",
            f"{state.feed}; {state.symbol} last at {_price(state, state.price) if state.price else 'no price yet'}",
        ),
    ]
    if state.paused:
        rows.append(("PAUSED", "every order is held, and the guarantee is off"))
    offer = offer_in_words(state)
    if awaited := state.awaited_orders - bool(offer):
        rows.append(("unsettled", f"orders that await a report: {awaited}"))
    if state.settling_horizons:
        rows.append(("unsettled", _unsettled(state)))
    if state.limit_price:
        rows.append(("limit", f"nothing is {beyond(Decimal(state.limit_price), state.side == 'buy')} {_cash(state)}"))
    if state.carried:
        rows.append(("carried", f"{shown(state, state.carried)} waits for a horizon with room for it"))
    if state.plan is None:
        following = f"the next begins at {state.next_horizon_start}" if state.next_horizon_start else "no other follows"
        if state.balance_request:
            following = "the next is due, and waits for the executor to report the balance"
        elif state.joins_deposits and state.next_horizon_start and state.next_horizon_start <= state.time:
            following = "the next is due, and opens with the first deposit"
        rows.append(("horizon", f"none is open; {following}"))
        if state.from_balance and state.next_horizon_start:
            rows.append(("quantity", f"taken from the account's {state.unit} balance when the horizon opens"))
        return rows
    behind = behind_in_words(state)
    applies = state.guarantee_standing != "void" if state.guarantee_standing else bool(state.guarantee_holds)
    later = "join it" if state.joins_deposits else "wait for the next horizon"
    return [
        *rows,
        ("progress", progress(state)),
        *_takings(state),
        *([("quantity", f"taken from the balance; later deposits {later}")] * state.from_balance),
        *(
            [("carried", f"{shown(state, state.carried_in)} of it is carried over")]
            * bool(Decimal(state.carried_in or 0))
        ),
        *[("resting", f"{offer} is ordered to rest in the book")] * bool(offer),
        *[("next order", _next_order(state))] * bool(state.next_trigger_price or not offer),
        ("deadline", str(state.deadline)),
        *_shares(state.plan, applies, state.void_cause),
        *[("behind", f"the agent is {behind}")] * bool(behind),
        *[("costs", str(state.plan.after_costs))] * bool(state.plan.after_costs and applies),
        *(("note", note) for note in state.plan.cautions),
    ]


def _shares(plan: "PlanMessage", holds: bool, cause: str | None) -> list[tuple[str, str]]:
    """The rows of what is proven and what is expected. The second comes first where the proof adds nothing."""
    proven = f"proven: {plan.promise}" + ". That is no better than TWAP's" * (plan.beats_twap is False)
    void = f"does not hold, since {cause}" if cause else "does not hold"
    rows = [("guarantee", proven if holds else void)]
    rows += [("expected", f"a statistic, not proven: {plan.expectation}")] * bool(plan.expectation)
    return rows[::-1] if plan.beats_twap is False and plan.expected else rows


def _cash(state: "StateMessage") -> str:
    return state.symbol.partition("/")[2]


def _price(state: "StateMessage", price: str) -> str:
    return f"{readable(float(price))} {_cash(state)}"


def _next_order(state: "StateMessage") -> str:
    from agent.core.strategies import STRATEGIES

    if trigger := state.next_trigger_price:
        return f"at a price of {_price(state, trigger)}"
    if state.paused or state.phase == "sold_out":
        return "none is due"
    if state.strategy not in STRATEGIES:
        return "when your strategy asks for one"
    return "not yet: the last order awaits its report, or the gap before the next has not passed"


def _unsettled(state: "StateMessage") -> str:
    from agent.output.standing import rest_in_words

    count = f"{state.settling_horizons} ended {'horizon is' if state.settling_horizons == 1 else 'horizons are'}"
    if not float(state.unsettled_quantity or 0):
        return f"{count} not settled yet; see the executor's log"
    if state.unsettled_unreported is None:  # the agent is of an earlier version
        return f"{count} not settled: {unsettled_rest(state)} is not known to be converted"
    unreported = Decimal(state.unsettled_unreported)
    unordered = Decimal(state.unsettled_quantity or 0) - unreported
    rest = rest_in_words(
        _before_fees(state, unordered) if unordered else None,
        _before_fees(state, unreported) if unreported else None,
        limit=Decimal(state.unsettled_limit) if state.unsettled_limit else None,
        symbol=state.symbol,
        buying=state.side == "buy",
        paused=state.paused,
    )
    hint = " Unless it only waits for min_gap, the executor's log says why it is left."
    return f"{count} not settled. {rest}" + hint * bool(unordered and not (state.unsettled_limit or state.paused))


def shown(state: "StateMessage", quantity: str | None) -> str:
    """A part of the position's quantity, as people read it."""
    return amount(Decimal(quantity or 0), state.unit)


def _before_fees(state: "StateMessage", quantity: Decimal) -> str:
    return amount(quantity, state.unit) + " before fees" * (state.side == "buy")


def unsettled_rest(state: "StateMessage") -> str:
    """What ended horizons have left. The state does not say whether their quantities included the fee."""
    return _before_fees(state, Decimal(state.unsettled_quantity or 0))


def progress(state: "StateMessage") -> str:
    """How much is converted, in words.

    An order that is only assumed to have filled is not called converted, and gets no average.
    """
    from agent.output.standing import given_figure, given_so_far, share_in_words

    given, done = given_so_far(state), share_in_words(state.sold_share or 0.0)
    share, confirmed = f"{given} ({done})", given_figure(state, state.confirmed_quantity, is_reported=True)
    if state.target:
        obtained = units_of(state.symbol, state.side == "buy").obtained
        share = f"{done} of the target of {amount(Decimal(state.target), obtained)}, with {given},"
    if state.settlement == "assumed" and state.confirmed_quantity != state.sold_quantity:
        return f"{share} is ordered, and reports confirm {confirmed if state.confirmed_quantity else 'none of it'}"
    average = f" at an average of {_price(state, state.average_price)}" if state.average_price else ""
    where = f", {in_words(state.trades_in)}" if state.trades_in and state.trades_in in PRETEND else ""
    return f"{share} is converted{average}{where}"


def _takings(state: "StateMessage") -> list[tuple[str, str]]:
    from agent.output.amounts import listed
    from agent.output.resting import saved_so_far

    if not Decimal(state.received or 0):
        return []
    received = amount(Decimal(state.received or 0), units_of(state.symbol, state.side == "buy").obtained)
    fees = listed({unit: Decimal(paid) for unit, paid in state.fees.items()}, state.fees_known)
    saving = saved_so_far(state)
    return [("received", f"{received} in this horizon"), ("fees", f"{fees}; {saving}" if saving else fees)]
