"""One-way trading without a prediction, written apart from the product, for the peers to run."""

import json
import math
import sys
import time

WEEK_S, LOTS, SMALLEST = 604_800, 10**8, 500_000
ALPHA = 1.2
for _ in range(200):  # α = ln((θ − 1)/(α − 1)), for bounds of 0.8 and 1.25
    ALPHA = 1 + (1.25 / 0.8 - 1) * math.exp(-ALPHA)


class Week:
    def __init__(self, origin_s, time_s, price):
        self.end_s = time_s - (time_s - origin_s) % WEEK_S + WEEK_S
        self.low, self.high, self.best, self.left = 0.8 * price, 1.25 * price, 0.0, LOTS

    def lots_to_sell(self, price):
        if price <= self.best:
            return 0
        self.best = price
        if price <= ALPHA * self.low:
            return 0
        share = 1 if price >= self.high else math.log((price - self.low) / (ALPHA * self.low - self.low)) / ALPHA
        lots = int(share * LOTS) - (LOTS - self.left)
        lots = 0 if lots < SMALLEST else self.left if self.left - lots < SMALLEST else lots
        self.left -= lots
        return lots


def ticks():
    with open(sys.argv[1]) as file:
        return json.load(file)


def report(run, fills):
    """Times the run alone, without loading or set-up."""
    began = time.perf_counter()
    run()
    print(json.dumps({"seconds": time.perf_counter() - began, "fills": fills}))
