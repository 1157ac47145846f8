"""Whether an executor may start, given what its journal and the agent's show."""

import contextlib
from decimal import Decimal

from agent.core.errors import InputError
from agent.core.horizon import Horizon
from agent.core.modes import TradeMode, in_words, is_more_real
from agent.core.money import plain
from agent.core.terms import BALANCE
from agent.core.times import NEVER, iso
from agent.executor.gateway import PositionGateway
from agent.executor.journal import PAPER, mode_of
from agent.executor.risk import TradingLimit
from agent.journal.database import JournalError
from agent.journal.store import SqliteJournal


def check_ready(intake: PositionGateway) -> None:
    """Raises InputError, with what to do, if starting would leave an order or a horizon in the wrong hands."""
    journal = intake.journal
    unfinished = [record for record in journal.unfinished() if record.place != intake.place]
    if others := {record.place for record in unfinished} - {PAPER}:
        raise InputError(
            f"orders on {', '.join(others)} are still unresolved; run the executor there until they are, "
            "or enter them with --resolve"
        )
    for place in journal.places_traded():
        if is_more_real(mode_of(place), intake.mode):
            raise traded_more_really(mode_of(place), intake.mode)
    horizons = _agents_horizons(intake)
    if any(_fits(intake.cap.current, horizon) for horizon in horizons):
        intake.cap.store()  # or with horizons from two configs, each config would be refused for the other's
    for horizon in horizons:
        _check_mandate(intake, horizon)
    for record in unfinished:
        intake.finish(record, reason="it was still waiting on paper when real trading began")
    intake.cap.store()


def traded_more_really(before: TradeMode, now: TradeMode) -> InputError:
    return InputError(
        f"this position has traded {in_words(before)}, so fills {in_words(now)} cannot settle it. Start the executor "
        "as before, with --live. To practise, use a config with another [agent] id."
    )


def _agents_horizons(intake: PositionGateway) -> list[Horizon]:
    """Those with something left to convert, if the agent's journal is on this machine and we may read it."""
    path = intake.config.agent.journal_path
    with contextlib.suppress(JournalError, OSError):
        if path.exists():
            with contextlib.closing(SqliteJournal(path, read_only=True)) as journal:
                horizons = journal.state.horizons
            return [each for each in horizons if not each.given_up and (each.reported[0] < each.lots)]
    return []


def _stated(horizon: Horizon) -> Decimal:
    """The quantity in the config that it began under."""
    return horizon.stated_quantity if horizon.keep is None else BALANCE


def _fits(mandate: TradingLimit, horizon: Horizon) -> bool:
    left = horizon.quantity - horizon.reported[0] * horizon.lot
    has_room = _stated(horizon) == mandate.quantity or mandate.cap is None or left <= mandate.cap
    return has_room and (horizon.symbol, "buy" if horizon.buying else "sell") == (mandate.symbol, mandate.side)


def _check_mandate(intake: PositionGateway, horizon: Horizon) -> None:
    """A horizon from an earlier config is served if this executor ran under that config too. Otherwise its owner has
    never allowed those trades, and is asked."""
    cap, side = intake.cap, "buy" if horizon.buying else "sell"
    if cap.earlier_for(horizon.symbol, side, _stated(horizon), horizon.start_us) or _fits(cap.current, horizon):
        return
    if intake.mode == "paper":
        return cap.allow([TradingLimit(horizon.symbol, side, _stated(horizon), None, NEVER, horizon.start_us + 1)])
    raise InputError(
        f"the agent has a horizon from an earlier config, to {side} {horizon.symbol} for {plain(horizon.quantity)} "
        f"{horizon.unit} by {iso(horizon.end_us)}, and this config does not allow that. To have it converted, start "
        "the executor once with the earlier [position], symbol and max_quantity; it then remembers them for that "
        "horizon. To drop it, run `ota ctl finish` and then `ota ctl abandon`, or use another [agent] id."
    )
