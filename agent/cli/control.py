"""`ota ctl`."""

import os
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli.common import (
    ConfigsArgument,
    ConfigsOption,
    JsonOption,
    SymbolOption,
    chosen_configs,
    confirm,
    print_json,
)
from agent.cli.status import ask_each, daemon_of, progress, unsettled_rest
from agent.cli.status import status as status
from agent.core.errors import InputError, OtaError, excerpt
from agent.plumbing.notices import warn

if TYPE_CHECKING:
    from agent.config import Config
    from agent.mqtt.messages import CommandMessage, EventMessage, PredictionMessage


class Action(StrEnum):
    """What `ota ctl` can ask of an agent."""

    pause = "pause"
    resume = "resume"
    finish = "finish"
    predict = "predict"
    abandon = "abandon"
    amend = "amend"
    cancel = "cancel"


def ctl(
    action: Annotated[Action, typer.Argument(case_sensitive=False)],
    value: Annotated[str | None, typer.Argument(help="For predict: the best price expected.")] = None,
    horizon: Annotated[str | None, typer.Option(metavar="TIME", help="For predict. Default: the next horizon.")] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Finish, abandon or cancel without asking.")] = False,
    config: ConfigsOption = None,
    as_json: JsonOption = False,
    more: ConfigsArgument = None,
    symbol: SymbolOption = None,
    quantity: Annotated[
        str | None, typer.Option(metavar="AMOUNT", help="For amend: the open horizon's whole quantity.")
    ] = None,
    limit_price: Annotated[
        str | None, typer.Option(metavar="PRICE|none", help="For amend: the worst price that it accepts.")
    ] = None,
) -> None:
    """Pause or resume running agents; finish, amend or cancel a horizon; abandon its rest; or give a prediction."""
    import msgspec

    from agent.plumbing.logs import silence_libraries

    if value and action != "predict" and (os.path.exists(value) or not value[0].isdigit() or value.endswith(".toml")):
        more, value = [Path(value), *(more or ())], None
    if (value is None) == (action == "predict") or (horizon and action != "predict"):
        raise InputError("predict takes a price, and no other command takes a price or --horizon")
    if (quantity is None and limit_price is None) == (action == "amend"):
        raise InputError("amend takes --quantity, --limit-price or both, and no other command takes them")
    if yes and action not in ("finish", "abandon", "cancel"):
        warn(f"--yes is ignored, since {action.value} asks no question.")
    silence_libraries()
    unread: dict[Path, InputError] = {}  # a file that is being edited must not keep a pause from the others
    configs, is_overview = chosen_configs(config, more, symbol, None if action in ("predict", "amend") else unread)
    if value is not None and len(configs) > 1:
        raise InputError(f"a prediction is for one position, and these are {len(configs)}; choose one with --symbol")
    if action == "amend" and len(configs) > 1:
        raise InputError(f"an amendment is for one position, and these are {len(configs)}; choose one with --symbol")
    body: CommandMessage | PredictionMessage | None = None if value is None else _prediction(value, horizon)
    if action == "amend":
        body = _amendment(configs[0], quantity, limit_price)
    answers = _send(configs, action, yes, body)
    if is_overview:
        return _print_answers(
            action, [*(each.agent.id for each in configs), *map(str, unread)], [*answers, *unread.values()], as_json
        )
    if isinstance(answer := answers[0], OtaError):
        raise answer
    print_json(msgspec.to_builtins(answer)) if as_json else print(excerpt(answer.message, 400))


def _prediction(value: str, horizon: str | None) -> "PredictionMessage":
    import msgspec

    from agent.core.times import iso, parse_time
    from agent.mqtt.messages import PredictionMessage

    try:
        start = iso(parse_time(horizon)) if horizon else None
        return msgspec.convert({"value": value, "horizon_start": start}, PredictionMessage)
    except msgspec.ValidationError:
        raise InputError(f"the prediction must be a plain number such as 95000.5, not {excerpt(value)!r}") from None
    except ValueError as error:
        raise InputError(f"--horizon: {error}") from None


def _amendment(config: "Config", quantity: str | None, limit_price: str | None) -> "CommandMessage":
    """The command to amend. Amounts are read as the config's are, so they may have their unit."""
    import msgspec

    from agent.config.numbers import read_amount, refuse_unclear_point
    from agent.core.currencies import pair_of
    from agent.core.money import LARGEST_AMOUNT, SMALLEST_AMOUNT, plain
    from agent.mqtt.messages import CommandMessage

    def read(flag: str, text: str, unit: str) -> str:
        try:
            if in_cash := unit == pair_of(config.market.symbol).cash:
                refuse_unclear_point(text[:200])
            amount = read_amount(text[:200], unit, cash=in_cash)
        except ValueError as error:
            raise InputError(f"{flag}: {error}") from None
        if not (amount.is_finite() and SMALLEST_AMOUNT <= amount <= LARGEST_AMOUNT and len(plain(amount)) < 50):
            advice = (
                "; to convert no more, run `ota ctl cancel`" if flag == "--quantity" else '; to lift it, give "none"'
            )
            raise InputError(f"{flag} must be above 0 and at most 1e15, not {excerpt(text)!r}{advice}")
        return plain(amount)

    fields: dict[str, str | None] = {"command": "amend"}
    if quantity is not None:
        fields["quantity"] = read("--quantity", quantity, config.units.given)
    if limit_price is not None:
        is_lifted, cash = limit_price.strip().lower() == "none", pair_of(config.market.symbol).cash
        fields["limit_price"] = None if is_lifted else read("--limit-price", limit_price, cash)
    return msgspec.convert(fields, CommandMessage)


def _send(
    configs: list["Config"], action: Action, yes: bool, body: "CommandMessage | PredictionMessage | None"
) -> "list[EventMessage | OtaError]":
    """Each position's answer, or why it has none. A position that the question could not name is sent nothing."""
    from agent.mqtt.control import request

    prepared = ask_each(configs, lambda config: _prepare(config, action, yes, body))
    commands = {id(config): each for config, each in zip(configs, prepared, strict=True)}
    questions = [
        f"{config.agent.id}: {each[1]}" if len(configs) > 1 else each[1]
        for config, each in zip(configs, prepared, strict=True)
        if not isinstance(each, OtaError) and each[1]
    ]
    if questions and not yes:
        _confirm(questions)

    async def send(config: "Config") -> "EventMessage":
        if isinstance(command := commands[id(config)], OtaError):
            raise command
        return await request(*daemon_of(config), command[0])

    return ask_each(configs, send)


async def _prepare(
    config: "Config", action: Action, yes: bool, body: "CommandMessage | PredictionMessage | None"
) -> "tuple[CommandMessage | PredictionMessage, str]":
    """The command for a position, and the question to ask first, if there is one."""
    import msgspec

    from agent.mqtt.control import read_state
    from agent.mqtt.messages import CommandMessage

    fields, question = {"command": action.value}, ""
    if action == "amend" and body:
        _, state = await read_state(*daemon_of(config))
        if (state.symbol, state.side) != (config.market.symbol, config.position.side):
            raise OtaError(f"the open horizon is to {state.side} {state.symbol}, which is not what this config does")
        body = msgspec.structs.replace(body, horizon_start=state.horizon_start)
    if action in ("finish", "cancel"):
        _, state = await read_state(*daemon_of(config))
        if state.horizon_start is None:
            raise OtaError("no horizon is open")
        fields["horizon_start"] = state.horizon_start  # so that a slow answer cannot end the next one
        asked = f"Order the rest now, near {state.price}?" if action == "finish" else "Close it, and convert no more?"
        question = f"{progress(state)}. {asked}"
    if action == "abandon" and not yes:
        _, state = await read_state(*daemon_of(config))
        left = state.unsettled_quantity
        amount = f"the {unsettled_rest(state)} that" if left and left != "0" else "whatever"
        question = f"Give up {amount} ended horizons have left? It will stay unconverted."
    return body or msgspec.convert(fields, CommandMessage), question


def _confirm(questions: list[str]) -> None:
    lines = [excerpt(question, 400) for question in questions]
    lines += [f"Do so for all {len(lines)} positions?"] * (len(lines) > 1)
    confirm("\n".join(lines))


def _print_answers(action: Action, names: list[str], answers: "list[EventMessage | OtaError]", as_json: bool) -> None:
    import msgspec

    documents = [
        {"agent": name}
        | ({"ok": False, "message": str(each)} if isinstance(each, OtaError) else msgspec.to_builtins(each))
        for name, each in zip(names, answers, strict=True)
    ]
    failed = [str(each["agent"]) for each in documents if not each["ok"]]
    if as_json:
        print_json({"schema": 1, "ok": not failed, "positions": documents})
    else:
        for each in documents:
            print(f"{excerpt(each['agent'])}: {'' if each['ok'] else 'FAILED: '}{excerpt(each['message'], 400)}")
    if failed:
        raise OtaError(f"{action.value} is not confirmed for: {excerpt(', '.join(failed), 400)}")
