"""The replays of one history under many configs, on all the cores."""

import multiprocessing
import os
import signal
import tempfile
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agent.config import Config
from agent.core.errors import InputError, OtaError
from replay.baselines import RESTING_TWAP, TWAP, Method
from replay.history import History
from replay.run import replay_now
from replay.summary import fees_saved, maker_share, ways_of

POLL_S = 0.2
LEAST_TICKS = 1_500_000  # in all the replays together. With fewer, starting processes takes longer than it saves.
_ARRAYS = ("times_us", "prices", "highs", "lows")  # of a history


class Trial(NamedTuple):
    """The results of one config, and TWAP's on the same horizons."""

    own: Method
    twap: Method
    length_us: int
    orders: int
    in_bounds: float  # the share of its horizons
    warnings: list[str]
    trades: int = 0  # the orders that traded
    maker_share: float = 0.0
    fees_saved: float = 0.0
    resting_twap: Method | None = None  # where its orders rest
    from_table: int = 0  # the horizons whose expected share is from the table for coins


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_trials(
    configs: Sequence[tuple[str, Config]],
    history: History,
    forecasts: History | None,
    jobs: int | None,
    progress: Callable[[float], None],
) -> list[Trial]:
    """Replays the history under each config.

    Each config comes with its name. Other processes share the prices through a file that they map into memory.
    """
    jobs = min(len(configs), jobs or (cores() if len(configs) * len(history) >= LEAST_TICKS else 1))
    progress(0)
    if jobs == 1:
        trials = []
        for name, config in configs:
            trials.append(trial_of(name, config, history, forecasts))
            progress(len(trials) / len(configs))
        return trials
    context = multiprocessing.get_context("spawn")  # polars has threads by now, which a fork would lose
    theirs, ours = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory(prefix="ota-compare-") as folder:
        pool = ProcessPoolExecutor(jobs, context, _follow, (theirs,))
        try:
            for field in _ARRAYS:
                if (values := getattr(history, field)) is not None:
                    np.save(Path(folder, f"{field}.npy"), values)
            futures = [pool.submit(_mapped_trial, name, config, folder, forecasts) for name, config in configs]
            waiting = set(futures)
            while waiting:  # once polars is loaded, Ctrl-C does not end a wait that has no time limit
                done, waiting = wait(waiting, POLL_S, FIRST_COMPLETED)
                for future in done:
                    future.result()
                progress(1 - len(waiting) / len(futures))
            return [future.result() for future in futures]
        except BrokenProcessPool:
            raise OtaError("a worker process has died, perhaps for lack of memory; try --jobs 1") from None
        except OSError as error:
            raise OtaError(f"cannot share the work through {folder}: {error.strerror}; try --jobs 1") from None
        finally:
            ours.close()
            pool.shutdown(cancel_futures=True)


def _follow(pipe: Connection) -> None:
    """Makes a worker end as soon as the command closes the pipe's other end, whether it is done, stopped or killed."""

    def watch() -> None:
        pipe.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _mapped_trial(name: str, config: Config, folder: str, forecasts: History | None) -> Trial:
    arrays: dict[str, Any] = {path.stem: np.asarray(np.load(path, mmap_mode="r")) for path in Path(folder).iterdir()}
    return trial_of(name, config, History(source="prices", **arrays), forecasts)


def trial_of(name: str, config: Config, history: History, forecasts: History | None, own: Any = None) -> Trial:
    forecasts = forecasts if config.prediction.method == "mqtt" else None
    try:
        done = replay_now(config, history, forecasts, orders=False, own=own)
    except InputError as error:
        raise InputError(f"with {name}: {error}") from None
    if not done.results:
        raise InputError(f"with {name}: no horizon opened, so there is nothing to compare. Is the start too late?")
    if len(done.traded) < len(done.results):
        raise InputError(f"with {name}: some horizons converted nothing, so they cannot be compared. Drop limit_price")
    ways = ways_of(done, [TWAP])
    in_bounds = float(np.mean([result.in_bounds for result in done.results]))
    orders = sum(result.orders for result in done.results)
    return Trial(
        ways["agent"],
        ways[TWAP],
        done.length_us,
        orders,
        in_bounds,
        done.warnings,
        len(done.rested.trades) if done.rested else orders,
        maker_share(done.results),
        float(fees_saved(done.results)),
        ways.get(RESTING_TWAP),
        sum(result.plan.expected_from == "table" for result in done.results),
    )
