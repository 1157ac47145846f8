import json

import pytest

from agent.core.times import SECOND, parse_time
from agent.venues import load_venue, venue_names
from agent.venues.base import Quote, Reconnect, UnknownSymbol
from agent.venues.filters import Freshness, JumpFilter
from tests.support import shared
from tests.support.venue import VENUES, quote_frame


def parse_file(venue, symbol, name):
    parser, quotes, raised = load_venue(venue, symbol), [], []
    for line in shared(f"exchanges/frames/{name}.jsonl").read_text().splitlines():
        try:
            quotes += parser.parse(json.loads(line))
        except (Reconnect, UnknownSymbol) as error:
            raised.append(type(error))
    return quotes, raised


def count(name, *parts):
    return sum(
        all(part in line for part in parts)
        for line in shared(f"exchanges/frames/{name}.jsonl").read_text().splitlines()
    )


def test_every_venue_is_found():
    assert venue_names() == sorted([*VENUES, "binanceus"])


def test_gemini():
    quotes, raised = parse_file("gemini", "XRP/GUSD", "gemini-ws")
    assert quotes == [Quote(1.06149, 1.0615, 1783981140076872)] and raised == [UnknownSymbol, Reconnect]
    for symbol in ("BTC/RLUSD", "WIF/USD"):  # a trade, and a depth update
        assert parse_file("gemini", symbol, "gemini-ws")[0] == []


def test_coinbase():
    quotes, raised = parse_file("coinbase", "BTC/USD", "coinbase-advanced")
    assert quotes[0] == Quote(65083.66, 65083.67, parse_time("2026-08-09T21:05:48.229198Z")) and not raised
    assert len(quotes) == count("coinbase-advanced", '"channel":"ticker"', "BTC-USD") > 10


def test_kraken():
    quotes, raised = parse_file("kraken", "BTC/USD", "kraken-v2")
    assert quotes == [Quote(65972.8, 65972.9, None), Quote(65843.7, 65843.8, None)] and raised == [
        Reconnect,
        UnknownSymbol,
    ]


def test_binance():
    quotes, raised = parse_file("binance", "ZIL/USDT", "binance-spot")
    assert quotes[0] == Quote(0.21437, 0.21449, None) and not raised
    assert len(quotes) == count("binance-spot", "zilusdt@bookTicker") > 10


def test_bitstamp():
    quotes, raised = parse_file("bitstamp", "BTC/USD", "bitstamp-v2-singles")
    assert [quote.bid for quote in quotes] == [9328.28, 19133.97, 31524.5] and raised == [Reconnect, UnknownSymbol]
    assert parse_file("bitstamp", "ETH/USD", "bitstamp-v2") == ([], [])  # changes to the book are not its top


@pytest.mark.parametrize("venue", VENUES)
@pytest.mark.parametrize(
    ("bid", "ask"), [("", "5"), ("0", "5"), ("6", "5"), ("5", "0"), ("nan", "5"), ("5", "inf"), ("-1", "5")]
)
def test_unsound_quotes_are_dropped(venue, bid, ask):
    assert load_venue(venue, "BTC/USD").parse(quote_frame(venue, bid, ask)) == []
    assert load_venue(venue, "ETH/USD").parse(quote_frame(venue, 4, 5)) == []
    assert load_venue(venue, "BTC/USD").parse(quote_frame(venue, 4, 5))[0][:2] == (4, 5)


def passed(*ticks, last=None):
    jumps = JumpFilter(0.03, SECOND, last)
    return [seen for second, price in ticks for seen in jumps.accept(price, int(second * SECOND))]


def test_wild_quotes_never_pass():
    assert passed((0, 150), (0.1, 100), (5, 150), (5.1, 150), (9, 101), (10, 1), (20, 150), last=100) == [100, 101]
    assert passed((0, 150), (0.1, 100), (0.2, 101)) == [100, 101]


def test_a_real_jump_passes_after_a_second():
    assert passed((0, 120), (0.5, 121), (1, 122), (1.1, 123), last=100) == [122, 123]


def test_a_lone_first_price_passes_when_nothing_contradicts_it():
    jumps = JumpFilter(0.03, SECOND)
    assert (jumps.accept(100, 0), jumps.waited(SECOND - 1), jumps.waited(SECOND), jumps.waited(2 * SECOND)) == (
        (),
        (),
        (100,),
        (),
    )


@pytest.mark.parametrize(
    ("stamps", "expected"),
    [
        ([(100, 100), (100, 100.5), (100, 102), (99, 103), (104, 104)], [True, True, False, False, True]),
        ([(5, 100), (5, 100.1), (5, 100.2)], [False, False, False]),  # stuck in the past
        ([(5, 100), (6, 101)], [False, True]),  # only our clock is off
        ([(100, 100), (101, 130), (131, 131)], [True, False, True]),  # a backlog
    ],
)
def test_freshness(stamps, expected):
    freshness = Freshness(15 * SECOND)
    assert [freshness.fresh(theirs * SECOND, ours * SECOND, ours * SECOND) for theirs, ours in stamps] == expected


@pytest.mark.parametrize(("quotes", "followed"), [([90], ()), ([90, 90.1], (90.1,))])
def test_on_a_quiet_feed_a_jump_needs_a_second_quote(quotes, followed):
    jumps = JumpFilter(0.03, SECOND, 100)
    assert not any(jumps.accept(price, 0) for price in quotes) and jumps.in_doubt
    assert jumps.waited(SECOND) == followed
