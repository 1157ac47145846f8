"""Loopback servers page the real history in each source's layout."""

import asyncio
import functools
import itertools
import json
import time
from pathlib import Path

import polars as pl
import pytest
from aiohttp import web

from agent.core.errors import OtaError
from agent.core.times import parse_time
from replay.fetch import download as downloading
from replay.fetch.request import NAMED_SETS
from replay.fetch.sources import Bitfinex
from tests.support import BTC, free_port, ota, ota_json, shared, until
from tests.support.processes import Process
from tests.support.venue import LoopbackServer


@functools.cache
def bars():
    return pl.read_csv(shared(BTC))


class Source(LoopbackServer):
    def __init__(self):
        super().__init__()
        self.bars, self.requests, self.faults = bars(), [], {}
        self.unanswered = None  # the number of a request that gets no answer

    def rows(self, first_s, last_s):
        return self.bars.filter(pl.col("timestamp").is_between(first_s, last_s)).rows()

    async def handle(self, request):
        self.requests.append((time.monotonic(), request.path_qs))
        query = request.query
        if len(self.requests) == self.unanswered:
            await asyncio.Event().wait()
        if status := self.faults.get(len(self.requests)):
            return web.Response(status=status, headers={"Retry-After": "2"} if status == 429 else {})
        if request.path == "/v2/candles/trade:5m:tBTCUSD/hist" and query["sort"] == "1":
            rows = self.rows(int(query["start"]) / 1000, int(query["end"]) / 1000)[: min(10_000, int(query["limit"]))]
            return web.json_response([[t * 1000, o, c, h, low, v] for t, o, h, low, c, v in rows])
        if request.path == "/api/v2/ohlc/btcusd/" and query["step"] == "300":
            rows = self.rows(int(query["end"]) - 300 * min(1000, int(query["limit"])) + 1, int(query["end"]))
            return web.json_response(
                {"data": {"ohlc": [dict(zip(self.bars.columns, map(str, row), strict=True)) for row in rows]}}
            )
        if request.path == "/products/BTC-USD/candles" and query["granularity"] == "300":
            first_s, last_s = (parse_time(query[name]) // 10**6 for name in ("start", "end"))
            if last_s - first_s <= 300 * 300:
                return web.json_response(
                    [[t, low, h, o, c, v] for t, o, h, low, c, v in self.rows(first_s, last_s)][::-1]
                )
        if request.path == "/api/v3/klines" and (query["symbol"], query["interval"]) == ("BTCUSD", "5m"):
            rows = self.rows(int(query["startTime"]) / 1000, int(query["endTime"]) / 1000)[
                : min(1000, int(query["limit"]))
            ]
            return web.json_response([[t * 1000, *map(str, rest), t * 1000 + 299_999] for t, *rest in rows])
        return web.Response(status=404, text="NotFound")


@pytest.fixture
def source():
    with Source() as server:
        yield server


def orders(*history):
    text = ota("replay", *history, "--broker", "none", "--orders", "orders.jsonl").stdout
    return Path("orders.jsonl").read_bytes(), text


SPAN = ("--start", "2016-07-25", "--end", "2016-08-20")  # holds a hole of 8 days


@pytest.mark.parametrize("name", ["bitfinex", "bitstamp", "coinbase", "binance"])
def test_fetch_then_replay_equals_replaying_the_file(source, name):
    found = ota_json("fetch", "--source", name, *SPAN, "--url", source.url)
    bars().filter(pl.col("timestamp").is_between(1469404800, 1471651199)).write_csv("cut.csv")
    fetched, text = orders(found["path"])
    assert fetched == orders("cut.csv")[0] != b"" and found["checksum"] in text
    about = json.loads(pl.read_parquet_metadata(found["path"])["ota-agent"])
    assert (about["format"], about["source"], about["end"], about["checksum"]) == (
        1,
        name,
        "2016-08-20T00:00:00Z",
        found["checksum"],
    )


async def test_the_named_set_is_offline_once_fetched_and_damage_is_noticed(source, monkeypatch):
    monkeypatch.setattr(Bitfinex, "pause_s", 0)
    path = await downloading.download(NAMED_SETS["btc-2015-2020"], source.url)
    monkeypatch.setenv("OTA_FETCH_URL", source.url)
    assert orders("btc-2015-2020")[0] == orders(shared(BTC))[0] and len(source.requests) == 56
    pl.read_parquet(path).head(9999).write_parquet(
        path, metadata={"ota-agent": pl.read_parquet_metadata(path)["ota-agent"]}
    )
    assert "--again" in ota("replay", "btc-2015-2020", status=2).stderr


def test_a_killed_download_resumes_and_is_never_taken_for_whole(source):
    command = ("fetch", "--source", "coinbase", *SPAN, "--url", source.url)
    source.unanswered = 10  # so that it cannot finish before the kill
    with Process(*command):
        until(lambda: len(source.requests) >= 10)
    assert not list(Path("xdg_data_home/ota-agent/history").glob("*.parquet"))
    assert ota_json(*command)["ticks"] == len(source.rows(1469404800, 1471651199))
    assert len({path for _, path in source.requests}) == 25 >= len(source.requests) - 1


def test_it_keeps_its_pace_and_backs_off(source):
    source.faults = {2: 503, 4: 429}
    ota("fetch", "--source", "binance", *SPAN, "--url", source.url)
    waits = [later[0] - earlier[0] for earlier, later in itertools.pairwise(source.requests)]
    assert waits[1] >= 1 and waits[3] >= 2
    # Counted from the refusal, since a request that arrives late shortens the wait that is seen after it.
    assert sum(waits[3:]) > 2 + 0.15 * len(waits[4:])


async def test_it_gives_up_in_the_end(source, monkeypatch):
    monkeypatch.setattr(downloading, "ATTEMPTS", 2)
    source.faults = {1: 500, 2: 500}
    with pytest.raises(OtaError, match=r"HTTP 500.*goes on from there"):
        await downloading.download(NAMED_SETS["btc-2015-2020"], source.url)


def test_without_a_network_it_says_how_to_use_a_file():
    done = ota("replay", "btc-2015-2020", env={"OTA_FETCH_URL": f"http://127.0.0.1:{free_port()}"}, status=1)
    assert "cannot reach bitfinex" in done.stderr and "ota replay prices.csv" in done.stderr


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ((*SPAN, "--bar", "7m"), "--bar"),
        (("--start", "2999-01-01"), "no finished bar"),
        (("--start", "2001-01-01", "--end", "2001-01-02"), "has no bars"),
        ((), "--start"),
    ],
)
def test_bad_requests(source, flags, cause):
    assert cause in ota("fetch", *flags, "--url", source.url, status=2).stderr
