"""Replays of calendars, balances, included fees and limits on the rate, whose orders are pinned byte for byte."""

import asyncio
import functools
import hashlib
import json
from pathlib import Path

from agent.core.times import DAY, iso, parse_time
from replay.run import replay
from replay.synthetic import synthetic_history
from tests.support import config

BUY = 'position.side = "buy"; '
PAPER = 'orders.settlement = "confirmed"; paper.partial_chance = 0.3; paper.slippage = 0.001; paper.fee = 0.004; '
FRIDAYS = 'horizon.every = "week"; horizon.on = "fri"; horizon.at = "17:00"; horizon.timezone = "Europe/Berlin"; '
BALANCE = 'position.quantity = "balance"; paper.deposits_file = "deposits.csv"; '
JOBS = {
    "a weekly calendar": FRIDAYS,
    "the end of each month": 'horizon.every = "month"; horizon.timezone = "America/New_York"; ',
    "a window with a fixed start": FRIDAYS + 'horizon.window = "2d"; horizon.start = 2024-02-01; ',
    "one deadline of a calendar": 'horizon.every = "quarter"; horizon.repeat = false; horizon.start = 2024-04-10; ',
    "a balance that is always the same": 'position.quantity = "balance"; paper.balance = 0.7; ',
    "deposits and a reserve": BALANCE + "position.keep = 150; " + FRIDAYS,
    "buying with deposits, on paper": BUY + BALANCE + "position.keep = 50; market.fee = 0.004; " + PAPER,
    "an included fee": BUY + "position.quantity = 100; position.fee_included = true; market.fee = 0.004; ",
    "an included fee, on paper": BUY + "position.quantity = 100; position.fee_included = true; " + PAPER,
    "a largest order": 'position.quantity = 25; orders.max_order = 1; orders.min_gap = "1h"; ',
    "a largest order, on paper": 'position.quantity = 25; orders.max_order = 2; orders.min_gap = "2h"; ' + PAPER,
    "all of them": BUY + BALANCE + FRIDAYS + 'market.fee = 0.004; orders.max_order = 40; orders.min_gap = "1h"; ',
}
CASES = {
    f"{job}, {strategy}": f'{text}strategy.name = "{strategy}"'
    for job, text in JOBS.items()
    for strategy in ("one-way", "guarded")
} | {"a weekly calendar, one-max": FRIDAYS + 'strategy.name = "one-max"'}
_history = functools.cache(functools.partial(synthetic_history, weeks=40))


def summary(case):
    """The number of orders, and a digest of their bytes."""
    first_us = parse_time("2024-01-03T09:30:00Z")
    deposits = (f"{iso(first_us + number * 5 * DAY)},{100 + number % 7 * 12.5}\n" for number in range(56))
    Path("deposits.csv").write_text("".join(["time,amount\n", *deposits]))
    orders = asyncio.run(replay(config(f'mqtt.url = "none"; {CASES[case]}'), _history())).orders
    assert orders and all(json.loads(order)["schema"] == 1 for order in orders)
    return f"{len(orders)} {hashlib.sha256(b''.join(orders)).hexdigest()[:16]}"
