"""The same rule on the same ticks in NautilusTrader, backtrader and here. All three must sell alike."""

import asyncio
import json
import subprocess
from pathlib import Path

import numpy as np

from replay.run import replay
from tests.benchmarks import Figure, best_times
from tests.support import ROOT, config
from tests.support.histories import real

SETTINGS = 'mqtt.url = "none"; orders.settlement = "confirmed"; bounds.method = "relative"; prediction.method = "none"'


def measure():
    history, settings = real("btc"), config(SETTINGS)
    Path("ticks.json").write_text(
        json.dumps(list(zip((history.times_us // 10**6).tolist(), history.prices.tolist(), strict=True)))
    )

    def replayed():
        return asyncio.run(replay(settings, history))

    orders = [(float(order["quantity"]), float(order["price"])) for order in map(json.loads, replayed().orders)]
    for name, script, least in (("NautilusTrader", "in_nautilus.py", 30), ("backtrader", "in_backtrader.py", None)):
        command = [ROOT / ".peers/bin/python", Path(__file__).with_name("rivals") / script, "ticks.json"]
        ours = written = theirs = float("inf")
        for _ in range(2):
            answer = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])
            np.testing.assert_allclose(
                answer["fills"], orders, rtol=1e-9, atol=3e-8, err_msg=f"{name} sold differently"
            )
            times = best_times(replayed, lambda: replayed().orders, rounds=3)
            theirs, ours, written = min(theirs, answer["seconds"]), min(ours, times[0]), min(written, times[1])
        our_rate, written_rate, floor = (f"{len(history) / each:,.0f} ticks/s" for each in (ours, written, theirs))
        title = f"paper replay / {name} ({len(orders):,} equal fills)"
        yield Figure(title, our_rate, floor, theirs / ours, at_least=least)
        yield Figure("the same, with our orders' messages written", written_rate, floor, theirs / written)
