"""What must be settled before a position may act: the time, and that no other journal has given its orders."""

import asyncio
import contextlib
from typing import NamedTuple

from agent.core.engine import Engine
from agent.core.errors import InputError
from agent.core.opener import first_misfit
from agent.core.outputs import Event, Output
from agent.core.times import iso, parse_time
from agent.daemon.identity import Identity, claim_in, contradicts, is_anothers, lost_journal
from agent.mqtt.messages import Claim, ExecutorStatus, StateMessage, decode
from agent.plumbing.clock import Clock, SystemClock
from agent.plumbing.jitter import random_name

LOOK_S = 6.0  # a broker that has not answered by then does not hold up decisions; it only gets none until it has
REFUSE_AFTER_S = 5.0  # refusing to start can be undone, so for that the clock is not waited for any longer


class StartFlags(NamedTuple):
    take_over: bool = False
    convert_now: bool = False


class Start:
    """One run of the engine. If the clock is corrected under a new schedule, or the journal takes over from another,
    the run is `void`, and the position begins a new one."""

    def __init__(
        self, engine: Engine, clock: Clock, identity: Identity, flags: StartFlags, journal_path: object
    ) -> None:
        self._engine, self._identity, self._flags, self._journal_path = engine, identity, flags, journal_path
        self._clock = clock if isinstance(clock, SystemClock) else None  # any other is taken as right
        self._began_us, self._began_s = clock.now_us(), asyncio.get_running_loop().time()
        self._corrections = self._clock.corrections if self._clock else 0
        self._claims: dict[str, Claim] = {}
        self._given_up: set[int] = set()  # the starts of horizons that the daemon before us had given up
        self._before: StateMessage | None = None  # that daemon's last state, until we have inherited from it
        self.over = self.void = False

    def note_state(self, payload: bytes) -> None:
        """The state that the broker had retained from the daemon before us."""
        with contextlib.suppress(ValueError):
            state = decode(payload, StateMessage)
            self._before = state
            self._note("state", claim_in(state))
            self._given_up = set(map(parse_time, state.given_up))

    def note_executor(self, status: ExecutorStatus) -> None:
        with contextlib.suppress(ValueError):
            self._note("executor", None if status.mode == "paper" else status.serves)
        self._identity.served = self.served

    @property
    def served(self) -> bool:
        """Whether the executor's latest orders are from our journal."""
        claim = self._claims.get("executor")
        return claim is not None and claim.journal == self._engine.state.journal_id

    def check_claims(self, now_us: int) -> list[Output]:
        """Raises InputError if another journal has given orders that ours could give again."""
        engine, ours = self._engine, self._engine.state.journal_id
        claims = [claim for claim in self._claims.values() if claim.journal == ours or not self.served]
        against = [claim for claim in claims if contradicts(claim, engine, now_us)]
        if any(each.start_us in self._given_up and not each.given_up for each in engine.state.horizons):
            against += [claim for claim in claims if claim.journal == ours]  # an older copy would take one up again
        if self.void:
            return []
        if not against:
            return [*self._drop_earlier_orders(claims, now_us), *self._inherit(now_us)]
        last = max(against, key=lambda claim: parse_time(claim.until))
        if not self._flags.take_over:
            raise lost_journal(last, self._identity.agent, self._journal_path)
        self.void = True
        outputs = engine.take_over(parse_time(last.until), random_name(), now_us)
        return [*outputs, _taken_over(last, now_us), *self._inherit(now_us)]

    def advance(self, now_us: int) -> list[Output]:
        """Call it until the start is `over` or `void`, and after that for as long as the schedule is provisional."""
        engine, clock, waited_s = self._engine, self._clock, asyncio.get_running_loop().time() - self._began_s
        if clock and clock.corrections != self._corrections and (engine.state.provisional or not self.over):
            self.void = True
        if self.void:
            return []
        outputs: list[Output] = []
        is_settled = clock is None or clock.settled
        if not self.over and (is_settled or waited_s >= REFUSE_AFTER_S):
            outputs += self._check_end(now_us)
            self._check_fit()
        if not self.over and is_settled and (self._identity.looked.is_set() or waited_s >= LOOK_S):
            outputs += self.check_claims(now_us)
            self.over = not self.void
            outputs += self._note_new_journal(now_us)
        if self.over and (clock is None or clock.witnessed):
            engine.confirm_schedule()
        return outputs

    def _note(self, source: str, claim: Claim | None) -> None:
        self._claims.pop(source, None)
        if claim:
            parse_time(claim.until)
            self._claims[source] = claim

    def _drop_earlier_orders(self, claims: list[Claim], now_us: int) -> list[Output]:
        """A take-over from a journal whose time is over. Its orders may still be waiting for the executor."""
        state = self._engine.state
        others = [claim for claim in claims if self._flags.take_over and is_anothers(claim, state)]
        last = max(others, key=lambda claim: parse_time(claim.until), default=None)
        if last is None or state.is_given_up(parse_time(last.until) - 1):
            return []
        self._engine.give_up_before(parse_time(last.until))
        return [_taken_over(last, now_us)]

    def _inherit(self, now_us: int) -> list[Output]:
        """Trading live and a pause belong to the position, so they outlast its journal."""
        engine, before, self._before = self._engine, self._before, None
        outputs = engine.note_traded_live(now_us) if before and before.trades_in == "live" else []
        if not (before and before.paused) or engine.state.paused:
            return outputs
        is_ours = before.claim.journal == engine.state.journal_id if before.claim else bool(engine.state.commands)
        if is_ours:  # it may as well have crashed just after a resume, and pausing would then miss the deadline
            message = (
                "The daemon before this one was last seen paused, but this journal is not, so trading goes on. If you "
                "have restored a backup and want the pause, run `ota ctl pause`."
            )
        else:
            engine.pause()
            message = "The position was paused under another journal, and stays paused until `ota ctl resume`."
        return [*outputs, Event("warning", now_us, message)]

    def _note_new_journal(self, now_us: int) -> list[Output]:
        """A journal that is lost at every restart would put the deadline off for ever."""
        state, claim = self._engine.state, self._claims.get("state")
        if claim is None or claim.journal == state.journal_id or state.used_until_us is not None:
            return []
        message = (
            "This is a new journal, and another was in use under this id before. Horizons begin afresh, and what the "
            "other left unconverted is not pursued. But an order of its that still waits may be placed, so start once "
            "with --take-over before you convert any rest by hand."
        )
        return [Event("warning", now_us, message)]

    def _check_fit(self) -> None:
        """With earlier horizons to see to their end, the daemon must run. It then warns when the horizon opens."""
        engine, state = self._engine, self._engine.state
        if state.provisional and engine.schedule and not (state.horizons or self._flags.convert_now):
            problem = first_misfit(engine.terms, engine.schedule, engine.next_start_us, self._began_us)
            if problem:
                raise InputError(
                    f"{problem} To go as fast as the limits allow, and end late, start with --convert-now."
                )

    def _check_end(self, now_us: int) -> list[Output]:
        """New terms whose one horizon has ended already are far more often a typo than a wish to convert at once."""
        engine, schedule, start_us = self._engine, self._engine.schedule, self._engine.next_start_us
        if schedule is None or start_us is None or schedule.repeats or not engine.state.provisional:
            return []
        end_us = schedule.end_of(start_us)
        if self._flags.convert_now or end_us > self._began_us:
            return []
        problem = (
            f"the horizon in the config ended at {iso(end_us)}, and it is now {iso(self._began_us // 10**6 * 10**6)}. "
            "Set a later [horizon] end or start. To convert the whole position at the first price, start with "
            "--convert-now."
        )
        if not engine.state.settling:
            raise InputError(problem)
        engine.pass_over(end_us)  # earlier horizons must still be seen to their end
        return [Event("warning", now_us, f"No horizon opens: {problem}")]


def _taken_over(claim: Claim, now_us: int) -> Event:
    message = (
        f"This journal has taken over from another. Nothing is ordered before {claim.until}. Check on the account "
        "what the other had converted, and convert any rest by hand."
    )
    return Event("warning", now_us, message)
