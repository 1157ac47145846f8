import contextlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from replay import backtest
from replay.read import read_history
from tests.benchmarks import Figure, best_times, run
from tests.support import BTC, OTA, ROOT, shared

TEN = "strategy.distrust=" + ",".join(str(tenth / 10) for tenth in range(1, 11))
SCRIPT = """
import numpy
from replay import backtest
result = backtest(numpy.load("prices.npy"), times=numpy.load("times.npy"))
print(result, result.horizons, result.orders)
"""
RELEASE = "b49882a"  # version 0.2.0
# For each line that it reads, this runs a backtest with the code in the folder that it is given.
TIMER = """
import hashlib, json, sys, time, warnings
sys.path.insert(0, sys.argv[1])
import numpy, replay
assert replay.__file__.startswith(sys.argv[1])
warnings.simplefilter("ignore")
prices, times = numpy.load("prices.npy"), numpy.load("times.npy")
for _ in sys.stdin:
    began = time.perf_counter()
    result = replay.backtest(prices, {"strategy": {"name": "guarded"}}, times=times)
    ran = time.perf_counter()
    orders = result.replay.orders
    written = time.perf_counter()
    print(json.dumps([ran - began, written - began, hashlib.sha256(b"".join(orders)).hexdigest()]), flush=True)
"""


def released_code():
    """A folder with the code of the release."""
    command = ["git", "-C", ROOT, "archive", RELEASE, "agent", "replay"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"the comparison with version 0.2.0 needs git and commit {RELEASE}")
    (folder := Path("released").resolve()).mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def against_the_release(rounds=10):
    """Times a backtest of `guarded` in this code and in the release's, in turns. Both must give the same orders."""
    pipes, answers = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}, ([], [])
    with contextlib.ExitStack() as stack:
        timers = [
            stack.enter_context(subprocess.Popen([sys.executable, "-c", TIMER, folder], **pipes))
            for folder in (released_code(), ROOT)
        ]
        for _ in range(rounds):
            for timer, own in zip(timers, answers, strict=True):
                print(file=timer.stdin, flush=True)
                line = timer.stdout.readline()
                assert line, "a backtest has failed"
                own.append(json.loads(line))
    assert len({digest for own in answers for *_, digest in own}) == 1, "version 0.2.0 gives other orders"
    rows = ("backtest of guarded, speed / version 0.2.0's", 1.5), ("the same, with the orders' messages written", None)
    for column, (name, least) in enumerate(rows):
        floor, ours = (min(answer[column] for answer in own) for own in answers)
        yield Figure(name, f"{ours:.2f} s", f"{floor:.2f} s", floor / ours, at_least=least)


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
    yield from against_the_release()
