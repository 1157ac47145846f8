import asyncio
import dataclasses
import subprocess
import sys

import numpy as np

from agent.core.engine import Engine
from agent.core.times import WEEK
from replay.read import ReadOptions, read_history
from replay.run import replay, replay_now
from tests.benchmarks import Figure, best_times, run
from tests.support import BTC, OTA, config, shared

PARSE = """
import csv, gzip, sys
with gzip.open(sys.argv[1], "rt") as file:
    rows = csv.reader(file)
    next(rows)
    ticks = [(int(row[0]), float(row[4])) for row in rows]
"""


async def each(items):
    for item in items:
        yield item


async def bare(ticks):
    high = 0.0
    async for _, price in each(ticks):
        if price > high:
            high = price


async def through_engine(batches, settings=""):
    engine = Engine(config(settings).terms)
    async for batch in each(batches):
        engine.on_ticks(batch)


async def one_by_one(ticks):
    engine = Engine(config().terms)
    async for time_us, price in each(ticks):
        engine.on_tick(time_us, price)


def rate(count, seconds):
    return f"{count / seconds / 1e6:.2f}M ticks/s"


def with_resting_orders():
    taking = {"strategy.name": "guarded", "market.fee": "0.008"}
    both = taking, taking | {"orders.resting": "true", "market.maker_fee": "0.004"}
    flags = [[f"--set={key}={value}" for key, value in each.items()] for each in both]
    command = (OTA, "replay", shared(BTC), "--broker", "none", "--paper")
    floor, ours = best_times(*(lambda each=each: run(*command, *each) for each in flags), rounds=3)
    yield Figure("ota replay --paper, resting / taking", f"{ours:.2f} s", f"{floor:.2f} s", ours / floor, at_most=2)
    history = read_history([shared(BTC)], ReadOptions(ranges=True))
    texts = ["; ".join(f'{key} = "{value}"' for key, value in each.items()) for each in both]
    configs = [config(f'orders.settlement = "confirmed"; {text}') for text in texts]
    floor, ours = best_times(*(lambda each=each: replay_now(each, history) for each in configs), rounds=3)
    yield Figure("the same, without starting and reading", f"{ours:.2f} s", f"{floor:.2f} s", ours / floor)


def measure():
    history = read_history([shared(BTC)])
    ticks, count = list(zip(history.times_us.tolist(), history.prices.tolist(), strict=True)), len(history)
    floor, ours, single, guarded = best_times(
        lambda: asyncio.run(bare(ticks)),
        lambda: asyncio.run(through_engine(history.batches())),
        lambda: asyncio.run(one_by_one(ticks)),
        lambda: asyncio.run(through_engine(history.batches(), 'strategy.name = "guarded"')),
    )
    yield Figure("engine / bare async generator", rate(count, ours), rate(count, floor), floor / ours, at_least=0.5)
    yield Figure("the same, one tick a call", rate(count, single), rate(count, floor), floor / single)
    yield Figure("engine, guarded / one-way", rate(count, guarded), rate(count, ours), ours / guarded)
    runs = [config(f'mqtt.url = "none"; strategy.name = "{name}"') for name in ("one-way", "guarded")]
    floor, ours = best_times(*(lambda each=each: asyncio.run(replay(each, history)) for each in runs))
    yield Figure("replay, guarded / one-way", rate(count, ours), rate(count, floor), floor / ours, at_least=0.334)

    command = (OTA, "replay", shared(BTC), "--broker", "none")
    floor, ours = best_times(lambda: run(sys.executable, "-c", PARSE, shared(BTC)), lambda: run(*command), rounds=3)
    yield Figure("ota replay / parsing the file", f"{ours:.2f} s", f"{floor:.2f} s", ours / floor, at_most=4)
    yield Figure("ota replay, memory", "", "", run(*command), at_most=400, unit=" MB")
    yield from with_resting_orders()

    floor, ours = best_times(
        lambda: subprocess.run([sys.executable, "-c", ""], check=True),
        lambda: subprocess.run([OTA, "--help"], capture_output=True, check=True),
    )
    yield Figure("ota --help (floor: bare Python)", "", f"{floor:.2f} s", ours, at_most=0.3, unit=" s")

    times = np.concatenate([history.times_us + copy * 275 * WEEK for copy in range(10)])
    tenfold = dataclasses.replace(history, times_us=times, prices=np.tile(history.prices, 10))
    settings = config('mqtt.url = "none"')
    once, ten = best_times(*(lambda h=h: asyncio.run(replay(settings, h)) for h in (history, tenfold)), rounds=3)
    yield Figure("ten times the ticks", f"{ten:.2f} s", f"{once:.2f} s", ten / once, at_most=12)
