"""The fields of the JSON documents that commands print and the dashboard serves."""

import json
import time
import urllib.request

from aiohttp import web

from tests.support import ota, ota_json
from tests.support.venue import LoopbackServer

_KINDS = {bool: "boolean", int: "number", float: "number", str: "text", list: "list", dict: "object"}


def fields(document, path=""):
    """Each field's path and its kind of value. The entries of a list count as one, and null has no kind."""
    found = {path: _KINDS.get(type(document))} if path else {}
    if isinstance(document, dict):
        inner = [(f"{path}.{key}", value) for key, value in document.items()]
    else:
        inner = [(f"{path}[]", entry) for entry in document] if isinstance(document, list) else []
    for place, value in inner:
        found |= {name: kind or found.get(name) for name, kind in fields(value, place).items()}
    return found


class Candles(LoopbackServer):
    """One day of Bitfinex's candles."""

    async def handle(self, request):
        times_ms = range(int(request.query["start"]), int(request.query["end"]), 300_000)
        return web.json_response([[time_ms, 100, 100, 100, 100, 1] for time_ms in times_ms])


def of_commands():
    """For the commands that need no daemon."""
    with open("prices.csv", "w") as file:
        file.write("time,price\n")
        file.writelines(f"{1704067200 + hour * 3600},{100 + hour * 7 % 23}\n" for hour in range(168 * 5))
    with Candles() as candles:
        dates = ("--start", "2024-01-01", "--end", "2024-01-02")
        fetched = ota_json("fetch", "--source", "bitfinex", "--symbol", "BTC/USD", *dates, "--url", candles.url)
    documents = {
        "plan": ota_json("plan", "--low", 100, "--high", 150, "--prediction", 130, "--price", 120, "--at", 125),
        "plan --guarantee": ota_json("plan", "--low", 100, "--high", 150, "--guarantee", "0.8"),
        "replay": ota_json("replay", "prices.csv", "--broker", "none", "--paper"),
        "compare": ota_json("compare", "prices.csv", "--vary", "strategy.name=guarded"),
        "study": ota_json("study", "prices.csv", "--out", "study"),
        "inspect": ota_json("inspect", "prices.csv"),
        "fetch": fetched,
    }
    return {name: fields(document) for name, document in documents.items()}


def of_a_daemon(url, env):
    """For a live position that has traded, and whose dashboard is at `url`."""

    def get(route):
        with urllib.request.urlopen(url + route) as reply:
            return reply.read().decode()

    time.sleep(0.3)  # the dashboard reuses an answer for a quarter of a second
    documents = {route: json.loads(get(route)) for route in ("/api/positions", "/api/positions/btc", "/api/overview")}
    documents |= {"status": ota_json("status"), "report": ota_json("report"), "ctl": ota_json("ctl", "resume")}
    documents["check"] = ota_json("check", env=env)
    found = {name: fields(document) for name, document in documents.items()}
    metrics = (line.split()[2:4] for line in get("/metrics").splitlines() if line.startswith("# TYPE"))
    found["/metrics"] = dict(metrics)
    for flags in ([], ["--format", "bittytax"], ["--format", "koinly"]):
        columns = ota("ledger", *flags).stdout.splitlines()[0].split(",")
        found[" ".join(["ledger", *flags])] = {name: f"column {number}" for number, name in enumerate(columns, 1)}
    return found
