"""A symbol or a venue that is pasted wrongly either works, or gets a message that says what to write."""

import json

import pytest

from agent.cli.setup.answers import config_of
from agent.cli.setup.questions import Interview
from agent.config import parse_config, parse_positions
from agent.core.errors import InputError
from agent.plumbing.clock import SimulatedClock
from tests.support import free_port, ota, write_config
from tests.support.venue import FakeVenue


def market(**keys):
    return parse_config({"market": keys}).market


@pytest.mark.parametrize(
    "written",
    ["BTC-USD", "btc_usd", "'BTC/USD'", '"BTC/USD",', "\u201cBTC/USD\u201d", "`btc-usd`", "\u202aBTC/USD\u202c\n"],
)
def test_a_symbol_is_read_without_what_came_along_with_it(written):
    assert market(symbol=written).symbol == "BTC/USD"


@pytest.mark.parametrize(
    ("written", "advice"),
    [
        *((each, 'write "BTC/USD"') for each in ("btcusd", "XXBTZUSD", "tBTCUSD", "BTC:USD", "BTC.USD", "BTC to USD")),
        *((each, 'write "BTC/USDT"') for each in ("BTCUSDT", "BINANCE:BTCUSDT", "btcusdt@bookTicker", "OKX:BTC-USDT")),
        *((each, 'write "BTC/EUR"') for each in ("XBTEUR", "KRAKEN:XBTEUR", "Bitcoin (BTC) / EUR", "EURBTC", "BTC/€")),
        *((each, "spot") for each in ("BTC/USDT:USDT", "BTCUSDT.P", "BTC-USDT-SWAP", "BINANCE:BTCUSDT.P")),
        ("BTC/USDT:USDT", 'write "BTC/USDT"'),
        ("https://www.binance.com/en/trade/ETH_USDT?type=spot", 'write "ETH/USDT"'),
        ("XDGUSD", 'write "DOGE/USD"'),
        ("XETHXXBT", 'write "ETH/BTC"'),
        ("XTZUSD", 'write "XTZ/USD"'),
        ("TRXUSD", 'write "TRX/USD"'),
        ("trxusd", 'write "TRX/USD"'),
        ("tDOGE:USD", 'write "DOGE/USD"'),
        ("USDTUSD", 'write "USDT/USD"'),
        ("BTCTUSD", 'write "BTC/TUSD"'),
        ("ABCTUSD", 'write "ABCT/USD" or "ABC/TUSD"'),
        *((each, 'as in "BTC/USD"') for each in ("BTC", "Bitcoin", "XBT", "$BTC", "", "/", "?")),
        ("XDG", 'as in "DOGE/USD"'),
        ("WBTC", 'as in "WBTC/USD"'),
        ("EUR", 'as in "BTC/EUR"'),
        ("BTC/EUR, ETH/EUR", "split"),
        ("\u0412TC/USD", "U+0412"),
    ],
)
def test_what_is_no_pair_is_refused_with_what_to_write(written, advice):
    with pytest.raises(InputError, match=r"^\[market\] symbol") as error:
        market(symbol=written)
    assert advice in str(error.value)


def test_split_and_flags_say_the_same():
    with pytest.raises(InputError, match='write "ETH/EUR"'):
        parse_positions({"position": {"side": "buy", "split": {"BTC/EUR": "70%", "XETHZEUR": "30%"}}})
    write_config('position.side = "buy"; position.split = "BTC/EUR=70%, ETH/EUR=30%"')
    for command in (
        ["init", "--force", "--symbol", "XBTEUR"],
        ["init", "--force", "--split", "XBTEUR=70%,ETH/EUR=30%"],
        ["plan", "--symbol", "XBTEUR"],
        ["fetch", "--start", "2024-01-01", "--symbol", "XBTEUR", "--url", f"http://127.0.0.1:{free_port()}"],
    ):
        assert '"BTC/EUR"' in (said := ota(*command, status=2).stderr) and "such as" not in said, command


@pytest.mark.parametrize("symbol", ["XBT/EUR", "XDG/USD", "EUR/BTC", "BITCOIN/USDT", "BTC/PERP", "USDC.E/USD"])
def test_a_pair_is_never_renamed_since_journals_and_orders_bear_its_name(symbol):
    assert market(venue="kraken", symbol=symbol).symbol == symbol


@pytest.mark.parametrize(
    ("venue", "symbol", "advice"),
    [
        ("kraken", "XBT/EUR", 'write "BTC/EUR"'),
        ("coinbase", "Bitcoin/Euro", 'write "BTC/EUR"'),
        ("gemini", "USD/BTC", 'write "BTC/USD", and choose the direction with [position] side'),
    ],
)
def test_a_first_start_that_the_exchange_denies_says_what_to_write(venue, symbol, advice):
    with FakeVenue(venue) as server:
        write_config(f"{server.settings}mqtt.embedded_port = {free_port()}; market.symbol = {json.dumps(symbol)}")
        assert advice in ota("run", status=2).stderr.splitlines()[-1]
    assert advice in ota("init", "--force", "--venue", venue, "--symbol", symbol).stdout


def test_fetch_says_what_to_write_too():
    with FakeVenue("bitstamp") as server:
        flags = "--source", "bitstamp", "--symbol", "XBT/USD", "--start", "2024-01-01", "--url", server.url
        assert 'write "BTC/USD"' in ota("fetch", *flags, status=1).stderr


@pytest.mark.parametrize(
    ("typed", "causes"),
    [
        ("XBT|ZEUR", []),
        ("Bitcoin|euros", []),
        ("Bitcoin (BTC)|€", []),
        ("XBT/EUR", []),
        ("btc_eur", []),
        ("XXBTZEUR|BTC|EUR", ['write "BTC/EUR"']),
        ("KRAKEN:XBTEUR|\u201cBTC/EUR\u201d", ['write "BTC/EUR"']),
        ("EUR|BTC|EUR", ["EUR is a currency"]),
        ("EUR/BTC|BTC|BTCEUR|EUR", ["wrong way round", "such as EUR"]),
    ],
)
def test_the_questions_take_a_name_or_say_what_to_write(typed, causes, monkeypatch, capsys):
    answers = f"sell|{typed}|1|length|7d|no||||Kraken Pro".split("|")
    monkeypatch.setattr("builtins.input", lambda prompt: answers.pop(0))
    found = config_of(Interview(SimulatedClock(0), "UTC").run()).market
    said = [line for line in capsys.readouterr().out.splitlines() if line.startswith("That cannot")]
    assert (found.venue, found.symbol, answers) == ("kraken", "BTC/EUR", [])
    assert all(cause in line for cause, line in zip(causes, said, strict=True))


@pytest.mark.parametrize(
    ("venue", "spellings"),
    [
        ("binanceus", ["Binance.US", "binance-us", "binance us", "BINANCE_US", "https://www.binance.us/"]),
        ("binance", ["binance.com", "Binance Spot", "'binance'"]),
        ("kraken", ["Kraken Pro", "pro.kraken.com", "\u201cKraken\u201d"]),
        ("coinbase", ["Coinbase Advanced", "coinbase-advanced-trade"]),
        ("gemini", ["Gemini ActiveTrader"]),
        ("ccxt:binanceus", ["ccxt:binanceus", "ccxt:Binance.US"]),
        ("ccxt:cryptocom", ["ccxt:crypto.com", "ccxt.cryptocom", "ccxt/cryptocom"]),
    ],
)
def test_a_venue_is_read_as_people_name_it(venue, spellings):
    assert {market(venue=each).venue for each in spellings} == {venue}


@pytest.mark.parametrize(
    ("written", "advice"),
    [
        ("OKX", 'write "ccxt:okx"'),
        ("Crypto.com", 'write "ccxt:cryptocom"'),
        ("krakken", 'Did you mean "kraken"?'),
        ("Coinbase Pro", 'Did you mean "coinbase"?'),
        ("Binance USA", 'Did you mean "binanceus"?'),
        ("testnet.binance.vision", "[executor] sandbox"),
        ("api.sandbox.gemini.com", "[executor] sandbox"),
        ("Kraken Futures", "spot"),
    ],
)
def test_any_other_venue_is_refused_with_what_to_write(written, advice):
    with pytest.raises(InputError) as error:
        market(venue=written)
    assert advice in str(error.value)
