"""Commands, predictions and target shares from outside. None can do harm twice."""

import math
from decimal import Decimal

import msgspec

from agent.core import events, resizing
from agent.core.currencies import Money
from agent.core.engine import Engine
from agent.core.horizon import Horizon
from agent.core.money import LARGEST_PRICE, SMALLEST_PRICE, amount_held, amount_needed, plain, readable, value_of
from agent.core.outputs import Event, Output
from agent.core.price_limit import beyond, is_holding
from agent.core.target import SECURING_MARGIN
from agent.core.terms import require_amount
from agent.core.times import iso, parse_time
from agent.mqtt.client import Received
from agent.mqtt.messages import (
    BadMessage,
    CommandMessage,
    ExecutorStatus,
    Message,
    Name,
    PaceMessage,
    PredictionMessage,
    decode,
)

MAX_PREDICTIONS = 128


class Refused(ValueError):
    """A well-formed message that cannot be obeyed."""


class _Request(Message, frozen=True):
    """What can be read of any request, even one that is refused."""

    id: Name | None = None
    command: str | None = None


def handle(engine: Engine, message: Received, now_us: int, executor: ExecutorStatus | None = None) -> list[Output]:
    """Carries out a command, a prediction or a target share. Raises ValueError for one that cannot be obeyed."""
    if message.topic.endswith("/predictions"):
        return note_prediction(engine, decode(message.payload, PredictionMessage), message.retained, now_us)
    if message.topic.endswith("/pace"):
        return note_pace(engine, decode(message.payload, PaceMessage), message.retained, now_us)
    if message.retained:
        raise Refused("a retained command is never obeyed")
    return obey(engine, decode(message.payload, CommandMessage), now_us, executor)


def id_in(payload: bytes) -> str | None:
    return _peek(payload).id


def is_pause(payload: bytes) -> bool:
    return _peek(payload).command == "pause"


def _peek(payload: bytes) -> _Request:
    try:
        return decode(payload, _Request)
    except BadMessage:
        return _Request()


def obey(engine: Engine, command: CommandMessage, now_us: int, executor: ExecutorStatus | None = None) -> list[Output]:
    """Gives what follows from the command, and then the reply to it."""
    state, horizon = engine.state, engine.state.horizon
    outputs: list[Output] = []
    if command.id is not None and command.id in state.commands:
        return [reply(now_us, command.id, True, "This command has been carried out already.")]
    if command.expires_at and parse_time(command.expires_at) < now_us:
        raise Refused("the command has expired")
    _require_open(engine, command.horizon_start)
    if command.command == "pause":
        engine.pause()
        answer = "Paused. Every order is held, the deadline's too, so the guarantee is off until this horizon ends."
    elif command.command == "resume":
        answer = "Resumed." if state.paused else "It was not paused."
        outputs = engine.resume(now_us)
    elif command.command == "abandon":
        if not (count := len(engine.abandonable)):
            raise Refused("no horizon that has ended has anything left to give up")
        outputs = engine.abandon(now_us)
        answer = f"Abandoned: nothing more is ordered for {count} ended {'horizon' if count == 1 else 'horizons'}."
    elif command.command == "amend":
        outputs, answer = _amend(engine, command, now_us, executor or ExecutorStatus(state="offline"))
    elif command.command == "cancel" and horizon:
        answer = f"Cancelled: nothing more is ordered for this horizon. {_standing(horizon)}"
        outputs = engine.cancel(now_us)
    elif state.paused and command.command == "finish":
        raise Refused("the agent is paused; resume it first")
    elif horizon is None:
        raise Refused("no horizon is open")
    else:
        outputs, answer = engine.finish(now_us), "Finished: all that was left is ordered."
        if is_holding(horizon):
            answer = "Finished, but the price is beyond your limit, so what was left is not ordered."
    if command.id is not None:
        engine.remember_command(command.id)
    return [*outputs, reply(now_us, command.id, True, answer)]


def _amend(engine: Engine, command: CommandMessage, now_us: int, executor: ExecutorStatus) -> tuple[list[Output], str]:
    """Changes a quantity, a limit or both. Nothing changes unless all of it can."""
    horizon, outputs, answers = engine.state.horizon, list[Output](), []
    if command.quantity is msgspec.UNSET and command.limit_price is msgspec.UNSET:
        raise Refused("amend needs a quantity or a limit_price")
    if horizon is None and (command.quantity is not msgspec.UNSET or not engine.abandonable):
        raise Refused("no horizon is open")
    if horizon and command.quantity is not msgspec.UNSET:
        _check_quantity(engine, horizon, Decimal(command.quantity), now_us, executor)
    if command.limit_price is not msgspec.UNSET:
        price = None if command.limit_price is None else Decimal(command.limit_price)
        _check_limit(engine, price, executor)
        outputs += engine.amend_limit(price, now_us)
        answers.append(
            f"Nothing is {beyond(price, engine.terms.buying)}." if price else "There is no limit on the price."
        )
    if horizon and command.quantity is not msgspec.UNSET:
        quantity = Decimal(command.quantity)
        is_raised = quantity > horizon.stated_quantity
        outputs += engine.amend_quantity(quantity, now_us)
        answers.append(f"The horizon's quantity is {Money(quantity, horizon.unit)}. {_standing(horizon)}")
        answers += ["That is more already, and cannot be undone."] * (horizon.converted > quantity)
        answers += ["If the account has less than that to give, it closes short."] * is_raised
        if horizon.target and horizon.has_rest and events.holding_is_short(horizon, engine.sized_terms, now_us):
            answers.append("That may not be enough for the target, so a worse price can make it go early, or miss.")
        answers += [f"The guarantee is void, since {horizon.void_cause}."] * horizon.interrupted
    answers += ["Later horizons follow the config."] * engine.terms.horizon.repeats
    return outputs, f"Amended. {' '.join(answers)}"


def _check_quantity(engine: Engine, horizon: Horizon, quantity: Decimal, now_us: int, executor: ExecutorStatus) -> None:
    if not quantity:
        raise Refused("to convert no more of the horizon, cancel it")
    require_amount("quantity", quantity)
    terms = engine.sized_terms
    if quantity / horizon.lot > 10**24 or quantity % horizon.lot:
        raise Refused(f"the quantity must be a whole number of lots, of {plain(horizon.lot)} each")
    if quantity < (least := horizon.dust_lots * horizon.lot):
        raise Refused(f"the quantity is under the smallest order, which is {amount_needed(least, horizon.unit)}")
    more = quantity - horizon.stated_quantity
    if more < 0 and horizon.target:
        _check_target(horizon, quantity, engine.state.last_price)
    if more <= 0:
        return
    if executor.cap and quantity > Decimal(executor.cap):
        raise Refused(
            f"the executor's cap is {amount_held(Decimal(executor.cap), horizon.unit)}, and no command can raise "
            "that. Raise [executor] max_quantity in its config, and start it again"
        )
    if resizing.within_rate(horizon, terms, more, now_us) < more:
        raise Refused("max_order and min_gap would not let that much through by the deadline")


def _check_target(horizon: Horizon, quantity: Decimal, price: float) -> None:
    """Refuses a quantity that would have the target secured on the spot, which its owner cannot undo."""
    rest = SECURING_MARGIN * horizon.lots_for(horizon.unordered, value_of(price, horizon.buying))
    needed = horizon.taken_lots + math.ceil(rest)
    if horizon.taken_lots < resizing.lots_in(horizon, quantity) < needed:
        raise Refused(
            f"at the last price the target needs {horizon.with_fee(Money(needed * horizon.lot, horizon.unit))} in all. "
            "With less, all that is left would be converted at once, and could miss it. To convert no more, cancel it"
        )


def _check_limit(engine: Engine, price: Decimal | None, executor: ExecutorStatus) -> None:
    require_amount("limit_price", price)
    if (own := executor.limit_price) and (
        price is None or (price > Decimal(own) if engine.terms.buying else price < Decimal(own))
    ):
        raise Refused(
            f"the executor's own config says that nothing is {beyond(Decimal(own), engine.terms.buying)}, and no "
            "command can loosen that. Change [position] limit_price there, and start again, which applies it at once"
        )


def _standing(horizon: Horizon) -> str:
    out = horizon.reserved_lots * horizon.lot
    awaited = f", and orders for {Money(out, horizon.unit)} may still trade" if out else ""
    return (
        f"{Money(horizon.converted, horizon.unit)} has been {'ordered' if horizon.assumed else 'converted'}{awaited}."
    )


def note_prediction(engine: Engine, prediction: PredictionMessage, retained: bool, now_us: int) -> list[Output]:
    """Gives the engine a prediction for the horizon that holds `horizon_start`, or else for the next to open."""
    schedule, value, next_us = engine.schedule, float(prediction.value), engine.next_start_us
    if engine.terms.prediction.method != "mqtt":
        raise Refused('predictions count only with [prediction] method = "mqtt"')
    if not SMALLEST_PRICE <= value <= LARGEST_PRICE:
        raise Refused("value must be a price above 0")
    if retained and prediction.horizon_start is None:
        raise Refused("a retained prediction must name its horizon_start")
    if next_us is None or schedule is None:
        raise Refused("no further horizon will open")
    next_us = max(next_us, schedule.current_or_next(now_us))
    start_us = schedule.current_or_next(parse_time(prediction.horizon_start)) if prediction.horizon_start else next_us
    if start_us < next_us:
        raise Refused(f"that horizon's plan is fixed already; the next begins at {iso(next_us)}")
    if schedule.count_between(next_us, start_us) >= MAX_PREDICTIONS:
        raise Refused(f"a prediction may be at most {MAX_PREDICTIONS} horizons ahead")
    engine.tell_prediction(start_us, value)
    return [
        reply(now_us, prediction.id, True, f"The prediction for the horizon of {iso(start_us)} is {readable(value)}.")
    ]


def note_pace(engine: Engine, pace: PaceMessage, retained: bool, now_us: int) -> list[Output]:
    """Gives the engine a target share. It is answered only if it has an id, since a model may send many."""
    strategy, share = engine.terms.strategy, float(pace.share)
    if strategy.pace_in_use != "mqtt":
        raise Refused('target shares count only with [strategy] name = "guarded" and pace = "mqtt"')
    if not 0 <= share <= 1:
        raise Refused("share must be from 0 to 1")
    if retained and pace.horizon_start is None:
        raise Refused("a retained share must name its horizon_start")
    if engine.state.horizon is None:
        raise Refused("no horizon is open")
    _require_open(engine, pace.horizon_start)
    engine.tell_pace(share)
    return [reply(now_us, pace.id, True, f"The pace now aims at {share:.1%}.")] if pace.id else []


def _require_open(engine: Engine, horizon_start: str | None) -> None:
    horizon = engine.state.horizon
    if horizon_start and (horizon is None or parse_time(horizon_start) != horizon.start_us):
        raise Refused(f"the horizon of {horizon_start} is not open")


def reply(now_us: int, command_id: str | None, ok: bool, message: str) -> Event:
    return Event("reply", now_us, message, None, command_id, ok)
