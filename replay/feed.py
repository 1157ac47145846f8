"""The feed that plays a history into the runtime, on a simulated clock."""

import asyncio
from collections.abc import Callable

from agent.core.times import SECOND
from agent.plumbing.clock import SimulatedClock
from agent.runtime.wiring import Runtime
from replay.history import History

FRAME_S = 0.1  # the longest that a paced replay sleeps
PLAYED_AT_ONCE = 15_000  # ticks. Each batch has a fixed cost, and much larger ones are slower again.


async def play(
    history: History, runtime: Runtime, clock: SimulatedClock, speed: float | None, progress: Callable[[float], None]
) -> None:
    """Plays a history into a runtime.

    `speed` is market time over real time; None is flat out. It changes when orders appear, never what they are.
    """
    loop, times, done = asyncio.get_running_loop(), history.times_us, 0
    if runtime.link:
        await runtime.link.drained()
    began = loop.time()
    while done < len(history):
        stop = min(len(history), done + PLAYED_AT_ONCE)
        if speed is not None:
            due_us = min(int(times[-1]), int(times[0]) + int((loop.time() - began) * speed * SECOND))
            stop = min(stop, int(times.searchsorted(due_us, "right")))
            if stop == done:
                while runtime.engine.due_us <= due_us:
                    runtime.on_clock(runtime.engine.due_us)
                clock.time_us = due_us
                await asyncio.sleep(min(FRAME_S, max(0.005, (int(times[done]) - due_us) / speed / SECOND)))
                continue
        _play_batch(history, runtime, clock, done, stop)
        done = stop
        progress(done / len(history))
        runtime.publish_state()
        await (runtime.link.drained() if runtime.link else asyncio.sleep(0))
    _wind_up(runtime, clock)


def play_now(history: History, runtime: Runtime, clock: SimulatedClock) -> None:
    """Plays a history flat out, into a runtime without a broker."""
    for start in range(0, len(history), PLAYED_AT_ONCE):
        _play_batch(history, runtime, clock, start, min(len(history), start + PLAYED_AT_ONCE))
    _wind_up(runtime, clock)


def _play_batch(history: History, runtime: Runtime, clock: SimulatedClock, start: int, stop: int) -> None:
    """Plays some ticks, and folds them.

    Publishing the state folds the ticks. That is done without a broker too, so that sums agree to the last digit.
    """
    clock.time_us = int(history.times_us[stop - 1])
    runtime.on_ticks(history.ticks(start, stop))
    runtime.engine.fold()


def _wind_up(runtime: Runtime, clock: SimulatedClock) -> None:
    runtime.commit(runtime.engine.finish(clock.time_us))
    runtime.commit(runtime.engine.give_up_beyond_limit(clock.time_us))
    while runtime.engine.state.settling:  # paper fills may have left a rest
        clock.time_us = runtime.engine.due_us
        runtime.on_clock(clock.time_us)
        runtime.commit(runtime.engine.give_up_beyond_limit(clock.time_us))
