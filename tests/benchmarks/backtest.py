import sys

import numpy as np

from replay import backtest
from replay.read import read_history
from tests.benchmarks import Figure, best_times, run
from tests.support import BTC, OTA, shared

TEN = "strategy.distrust=" + ",".join(str(tenth / 10) for tenth in range(1, 11))
SCRIPT = """
import numpy
from replay import backtest
result = backtest(numpy.load("prices.npy"), times=numpy.load("times.npy"))
print(result, result.horizons, result.orders)
"""


def measure():
    path = shared(BTC)
    history = read_history([path])
    np.save("prices.npy", history.prices)
    np.save("times.npy", seconds := history.times_us // 10**6)

    def called():
        result = backtest(history.prices, times=seconds)
        return result.horizons, result.orders

    floor, call, script = best_times(
        lambda: run(OTA, "replay", path, "--broker", "none"),
        called,
        lambda: run(sys.executable, "-c", SCRIPT),
        rounds=3,
    )
    yield Figure("backtest on arrays / ota replay", f"{call:.2f} s", f"{floor:.2f} s", call / floor, at_most=1)
    yield Figure("the same, in a new process", f"{script:.2f} s", f"{floor:.2f} s", script / floor)
    for name in ("one-way", "guarded"):
        chosen = ("--set", f"strategy.name={name}")
        floor, ours = best_times(
            lambda chosen=chosen: run(OTA, "replay", path, "--broker", "none", *chosen),
            lambda chosen=chosen: run(OTA, "compare", path, "--vary", TEN, *chosen),
            rounds=3,
        )
        yield Figure(f"ten settings of {name} / ota replay", f"{ours:.2f} s", f"{floor:.2f} s", ours / floor, at_most=3)
