"""`ota ctl`."""

import sys
from enum import StrEnum
from typing import Annotated

import typer

from agent.cli.common import ConfigOption, JsonOption, print_json
from agent.cli.status import daemon_of, progress
from agent.cli.status import status as status
from agent.core.errors import InputError, OtaError, excerpt
from agent.plumbing.notices import warn


class Action(StrEnum):
    """What `ota ctl` can ask of an agent."""

    pause = "pause"
    resume = "resume"
    finish = "finish"
    predict = "predict"
    abandon = "abandon"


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

    from agent.config import load_config
    from agent.core.times import iso, parse_time
    from agent.mqtt.control import read_state, request
    from agent.mqtt.messages import CommandMessage, PredictionMessage
    from agent.plumbing.logs import silence_libraries

    if (value is None) == (action == "predict") or (horizon and action != "predict"):
        raise InputError("predict takes a price, and no other command takes a price or --horizon")
    if yes and action not in ("finish", "abandon"):
        warn(f"--yes is ignored, since {action.value} asks no question.")
    silence_libraries()
    broker, topics = daemon_of(load_config(config))
    fields = {"command": action.value}
    if action == "finish":
        _, state = asyncio.run(read_state(broker, topics))
        if state.horizon_start is None:
            raise OtaError("no horizon is open")
        fields["horizon_start"] = state.horizon_start  # so that a slow answer cannot finish the next one
        if not yes:
            _confirm(f"{progress(state)}. Order the rest now, near {state.price}?")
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
