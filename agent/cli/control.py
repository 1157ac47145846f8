"""`ota status` and `ota ctl`."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli.common import ConfigOption, JsonOption, print_json
from agent.core.errors import InputError, OtaError, excerpt
from agent.core.modes import PRETEND, in_words
from agent.core.money import readable
from agent.plumbing.notices import warn

if TYPE_CHECKING:
    from agent.mqtt.client import Broker
    from agent.mqtt.messages import StateMessage
    from agent.mqtt.topics import Topics


class Action(StrEnum):
    pause = "pause"
    resume = "resume"
    finish = "finish"
    predict = "predict"
    abandon = "abandon"


def _daemon(config: Path | None) -> tuple["Broker", "Topics"]:
    from agent.config import load_config
    from agent.mqtt.client import Broker
    from agent.mqtt.private import owners_login
    from agent.mqtt.topics import Topics
    from agent.plumbing.logs import configure_logs

    configure_logs()
    settings = load_config(config)
    return Broker(owners_login(settings.mqtt, settings.agent.journal_path)), Topics("live", settings.agent.id)


def status(config: ConfigOption = None, as_json: JsonOption = False) -> None:
    """Show where a running agent stands. Exits with 1 if it is offline."""
    import asyncio

    import msgspec

    from agent.mqtt.operator import read_state

    presence, state = asyncio.run(read_state(*_daemon(config)))
    if as_json:
        print_json({"status": presence.state, **msgspec.to_builtins(state)})
    else:
        print(f"{excerpt(state.agent)} is {presence.state}; its state as of {state.time}:")
        for label, text in _describe(state):
            print(f"  {label:<10} {excerpt(text, 600)}")
    if presence.state != "online":
        raise OtaError("the agent is offline, so this state may be old")


def _describe(state: "StateMessage") -> list[tuple[str, str]]:
    rows = [("feed", f"{state.feed}; {state.symbol} last at {state.price or 'no price yet'}")]
    if state.paused:
        rows.append(("PAUSED", "every order is held, and the guarantee is off"))
    if state.awaited_orders:
        rows.append(("unsettled", f"orders that await a report: {state.awaited_orders}"))
    if state.settling_horizons:
        rows.append(("unsettled", _unsettled(state)))
    if state.plan is None:
        following = f"the next begins at {state.next_horizon_start}" if state.next_horizon_start else "no other follows"
        if state.balance_request:
            following = "the next is due, and waits for the executor to report the balance"
        rows.append(("horizon", f"none is open; {following}"))
        if state.from_balance and state.next_horizon_start:
            rows.append(("quantity", f"taken from the account's {state.unit} balance when the horizon opens"))
        return rows
    return [
        *rows,
        ("progress", _progress(state)),
        *([("quantity", "taken from the balance; later deposits wait for the next horizon")] * state.from_balance),
        (
            "next order",
            f"at a price of {readable(float(trigger))}" if (trigger := state.next_trigger_price) else "none is due",
        ),
        ("deadline", str(state.deadline)),
        (
            "guarantee",
            state.plan.promise
            if state.guarantee_holds
            else "does not hold: bounds left, orders held up, or fills missed",
        ),
        *(("note", note) for note in state.plan.cautions),
    ]


def _unsettled(state: "StateMessage") -> str:
    count = f"{state.settling_horizons} ended {'horizon is' if state.settling_horizons == 1 else 'horizons are'}"
    if not float(state.unsettled_quantity or 0):
        return f"{count} not settled yet; see the executor's log"
    return (
        f"{count} not settled: {state.unsettled_quantity} {state.unit} is not known to be converted. Unless it "
        "is only waiting for min_gap, the executor's log says why, and `ota ctl abandon` gives it up"
    )


def _progress(state: "StateMessage") -> str:
    """An order that is only assumed to have filled is not called converted, and gets no average."""
    share = f"{state.sold_quantity} of {state.quantity} {state.unit} ({state.sold_share:.1%})"
    if state.settlement == "assumed" and state.confirmed_quantity != state.sold_quantity:
        return f"{share} is ordered, and reports confirm {state.confirmed_quantity or 'none of it'}"
    average = f" at an average of {readable(float(state.average_price))}" if state.average_price else ""
    where = f", {in_words(state.trades_in)}" if state.trades_in and state.trades_in in PRETEND else ""
    return f"{share} is converted{average}{where}"


def _confirm(question: str) -> None:
    print(f"{excerpt(question, 300)} [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise OtaError("not confirmed, so nothing was sent; --yes skips the question")


def ctl(
    action: Annotated[Action, typer.Argument(case_sensitive=False)],
    value: Annotated[str | None, typer.Argument(help="For predict: the best price expected.")] = None,
    horizon: Annotated[str | None, typer.Option(metavar="TIME", help="For predict. Default: the next horizon.")] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Finish or abandon without asking.")] = False,
    config: ConfigOption = None,
    as_json: JsonOption = False,
) -> None:
    """Pause, resume or finish a running agent, abandon what ended horizons have left, or give it a prediction."""
    import asyncio

    import msgspec

    from agent.core.times import iso, parse_time
    from agent.mqtt.messages import CommandMessage, PredictionMessage
    from agent.mqtt.operator import read_state, request

    if (value is None) == (action == "predict") or (horizon and action != "predict"):
        raise InputError("predict takes a price, and no other command takes a price or --horizon")
    if yes and action not in ("finish", "abandon"):
        warn(f"--yes is ignored, since {action.value} asks no question.")
    broker, topics = _daemon(config)
    fields = {"command": action.value}
    if action == "finish":
        _, state = asyncio.run(read_state(broker, topics))
        if state.horizon_start is None:
            raise OtaError("no horizon is open")
        fields["horizon_start"] = state.horizon_start  # so that a slow answer cannot finish the next one
        if not yes:
            _confirm(f"{_progress(state)}. Order the rest now, near {state.price}?")
    if action == "abandon" and not yes:
        _, state = asyncio.run(read_state(broker, topics))
        left = state.unsettled_quantity
        amount = f"the {left} {state.unit} that" if left and left != "0" else "whatever"
        _confirm(f"Give up {amount} ended horizons have left? It will stay unconverted.")
    try:
        start = iso(parse_time(horizon)) if horizon else None
        body = (
            msgspec.convert({"value": value, "horizon_start": start}, PredictionMessage)
            if action == "predict"
            else msgspec.convert(fields, CommandMessage)
        )
    except msgspec.ValidationError:
        raise InputError(f"the prediction must be a plain number such as 95000.5, not {excerpt(value)!r}") from None
    except ValueError as error:
        raise InputError(f"--horizon: {error}") from None
    answer = asyncio.run(request(broker, topics, body))
    if as_json:
        return print_json(msgspec.to_builtins(answer))
    print(excerpt(answer.message, 400))
