import functools

import numpy as np

from agent.core.times import HOUR
from replay.history import History
from replay.read import read_history
from tests.support import BTC, shared

FILES = {
    "btc": BTC,
    "gemini": "history/gemini-btcusd-1h-2015-2021.csv.gz",
    "eth": "history/bitfinex-ethusd-5min-2016-2020.csv.gz",
    "eurusd": "history/eurusd-1h-2015-2018.csv.gz",
}


@functools.cache
def real(name):
    return read_history([shared(FILES[name])])


def walk(count, step_us=HOUR, deviation=0.005, seed=0):
    prices = 100 * np.exp(np.cumsum(np.random.default_rng(seed).normal(0, deviation, count)))
    return History(step_us * np.arange(count), prices, "a random walk", synthetic=True)
