"""Plays a history into the runtime, on a simulated clock."""

import asyncio
from collections.abc import Callable

from agent.core.times import SECOND
from agent.plumbing.clock import SimulatedClock
from agent.runtime.wiring import Runtime
from replay.history import BATCH, History

FRAME_S = 0.1  # the longest that a paced replay sleeps


async def play(
    history: History, runtime: Runtime, clock: SimulatedClock, speed: float | None, progress: Callable[[float], None]
) -> None:
    """`speed` is market time over real time; None is flat out. It changes when orders appear, never what they are."""
    loop, times, done = asyncio.get_running_loop(), history.times_us, 0
    if runtime.link:
        await runtime.link.drained()
    began, batch = loop.time(), BATCH if runtime.link else 8 * BATCH  # with a broker, `state` goes out after each
    while done < len(history):
        stop = min(len(history), done + batch)
        if speed is not None:
            due_us = min(int(times[-1]), int(times[0]) + int((loop.time() - began) * speed * SECOND))
            stop = min(stop, int(times.searchsorted(due_us, "right")))
            if stop == done:
                while runtime.engine.due_us <= due_us:
                    runtime.on_clock(runtime.engine.due_us)
                clock.time_us = due_us
                await asyncio.sleep(min(FRAME_S, max(0.005, (int(times[done]) - due_us) / speed / SECOND)))
                continue
        clock.time_us = int(times[stop - 1])
        runtime.on_ticks(history.ticks(done, stop))
        done = stop
        progress(done / len(history))
        runtime.publish_state()
        await (runtime.link.drained() if runtime.link else asyncio.sleep(0))
    runtime.commit(runtime.engine.finish(clock.time_us))
    while runtime.engine.state.settling:  # paper fills may have left a rest
        clock.time_us = runtime.engine.due_us
        runtime.on_clock(clock.time_us)
