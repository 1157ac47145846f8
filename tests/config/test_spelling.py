"""Values as people type them."""

import json
from decimal import Decimal

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.config import Config, load_config, parse_config
from agent.config.normalize import AMOUNTS, DURATIONS, SHARES, key_types
from agent.config.numbers import read_number
from agent.core.errors import InputError
from tests.support import config, write_config

KEYS = [f"{section}.{key}" for section, keys in key_types().items() for key in keys]
MONTHLY, WEEKLY = 'horizon.every = "month"; ', 'horizon.every = "week"; '
BUYER = 'position.side = "Buy"; market.symbol = "btc-eur"; '
SAME = [
    ("", "market.venue", '"kraken"', ['"Kraken"', '" KRAKEN\u00a0"']),
    ("", "market.venue", '"ccxt:okx"', ['"CCXT:OKX"', '"ccxt: okx"']),
    ("", "market.symbol", '"BTC/EUR"', ['"btc/eur"', '"BTC-EUR"', '"btc_eur"', '"BTC / EUR"', '"BTC\u2013EUR"']),
    ("", "strategy.name", '"one-max"', ['"One-Max"', '"one max"', '"ONE_MAX"', '"one\u2011max"']),
    ("", "strategy.pace", '"twap"', ['"TWAP"']),
    ("", "strategy.distrust", "0.8", ['"0.8"', '"80%"', '"0,8"']),
    ("", "strategy.distrust", '"learn"', ['"Learn"']),
    ("", "strategy.seed", "-7", ['"-7"', '"\u22127"']),
    ("", "strategy.smooth", "true", ['"true"', '"Yes"', "1"]),
    ("", "horizon.repeat", "false", ['"False"', '"no"', "0"]),
    ("", "prediction.method", '"previous-max"', ['"Previous Max"']),
    ("", "mqtt.url", '"embedded"', ['"Embedded"']),
    ("", "mqtt.embedded_port", "1884", ['"1884"']),
    ("", "web.listen", '"8080"', ["8080"]),
    ("", "web.hosts", '["a.example", "b.example"]', ['"a.example, b.example"']),
    ("", "market.ws_url", '"ws://127.0.0.1:9/A"', ['"WS://127.0.0.1:9/A"']),
    ("", "market.fee", '"0.004"', ['"0.4%"', '"0,4\u202f%"', '"0.40 percent"', '"40 bps"', '"0,004"', '"0.4\uff05"']),
    ("", "feed.max_jump", "0.07", ['"7%"', '"0.07"']),
    ("", "horizon.length", '"7d"', ['"7 days"', '"7D"', '"seven days"', '"7\u00a0Days"']),
    ("", "horizon.length", '"1w"', ['"1 week"', '"a week"', '"weekly"']),
    ("", "horizon.length", '"90m"', ['"1h30m"', '"1 hour and 30 minutes"', '"1 h, 30 min."', '"90 MIN"']),
    ("", "horizon.length", '"1.5h"', ['"1,5 hours"']),
    ("", "feed.confirm_after", '"0.5s"', ['"500ms"']),
    ("", "horizon.start", "2026-01-05", ['"2026-01-05"', '"2026/01/05"', '"5 January 2026"', '"Jan 5th, 2026"']),
    ("", "horizon.end", "2026-01-05T17:00:00Z", ['"2026-01-05 17:00 UTC"', '"2026\u201301\u201305T17:00Z"']),
    ("", "position.quantity", '"balance"', ['"Balance"', '" BALANCE "']),
    ("", "position.quantity", '"0.5"', ['"0,5"', '"0.5 BTC"', '"0.5btc"', '"BTC 0.5"', '"\u20bf0.5"', '"0.5\u200b"']),
    ('market.symbol = "1INCH/USD"; ', "position.quantity", '"50"', ['"50 1inch"']),
    (BUYER, "position.quantity", '"100"', ['"100 EUR"', '"\u20ac100"', '"100\u00a0\u20ac"', '"100 euros"']),
    (BUYER, "position.quantity", '"1000.50"', ['"1,000.50"', '"1.000,50"', '"1\u202f000,50"', '"1\u2019000.50"']),
    (BUYER, "market.lot_size", '"0.001"', ['"0.001 BTC"']),
    ('prediction.method = "fixed"; ', "prediction.value", '"1000000"', ['"$1,000,000"', '"1.000.000 USD"']),
    ('bounds.method = "Relative"; ', "bounds.low", '"0.8"', ['"80%"', '"-20%"', '"0,8"']),
    ("", "horizon.every", '"month"', ['"Monthly"', '"Month"', '"1 month"']),
    (WEEKLY, "horizon.on", '"mon"', ['"Monday"', '"MON"', '"Mondays"']),
    (MONTHLY, "horizon.on", "15", ['"15th"', '"15"', '"the 15th"']),
    (MONTHLY, "horizon.on", '"last"', ['"Last"', '"last day"']),
    (MONTHLY, "horizon.at", '"17:00:30"', ["17:00:30", '"5:00:30 pm"']),
    (MONTHLY, "horizon.at", '"17:00"', ["17:00:00", '"5pm"', '"5:00 P.M."', '"17.00"', "17.00", "17", '"17h00"']),
    (MONTHLY, "horizon.at", '"12:00"', ['"12pm"', '"noon"']),
    (MONTHLY, "horizon.at", '"00:30"', ['"12:30am"', '"0:30"']),
    (MONTHLY, "horizon.timezone", '"America/New_York"', ['"america/new_york"', '"America/New York"']),
]


@pytest.mark.parametrize(("context", "key", "usual", "typed"), SAME)
def test_another_spelling_is_stored_as_the_usual_one(context, key, usual, typed):
    wanted = msgspec.json.encode(config(f"{context}{key} = {usual}"))
    assert {each: msgspec.json.encode(config(f"{context}{key} = {each}")) for each in typed} == dict.fromkeys(
        typed, wanted
    )


@pytest.mark.parametrize(
    ("text", "causes"),
    [
        ('position.quantity = "1,000"', ['write "1000" or "1"', "comma"]),
        ('position.quantity = "1,00,000"', ["not a number"]),
        (BUYER + 'position.quantity = "1.000 EUR"', ['write "1000" or "1"']),
        (BUYER + 'position.quantity = "0.5 BTC"', ["not an amount of EUR, which is what you spend"]),
        ('position.quantity = "100 USD"', ["not an amount of BTC, which is what you sell"]),
        ('position.quantity = "5 mBTC"', ["not an amount of BTC"]),
        ('position.quantity = "1k"', ["in full"]),
        ('position.quantity = "50%"', ["not an amount of BTC"]),
        ('position.quantity = "all"', ['"balance"']),
        ('position.quantity = "Infinity"', ['"balance"']),
        ("position.quantity = inf", ['"balance"']),
        ('position.quantity = "\u22121"', ["from 1e-18"]),
        ('position.quantity = "1\u00bd"', ["U+00BD"]),
        ('market.symbol = "BTCUSD"; position.quantity = "1 BTC"', ["symbol"]),
        ('market.venue = "krak\u0435n"', ["U+0435 (cyrillic small letter ie)"]),
        ('position.side = "\u201csell\u201d"', ["U+201C"]),
        ('horizon.length = "1M"', ["minutes or months", 'every = "month"']),
        ('horizon.length = "1 month"', ['every = "month"']),
        ('horizon.length = "1 year"', ['"365d"']),
        ('horizon.length = "30m 1h"', ["not a duration"]),
        ('horizon.length = "1,000 s"', ["comma"]),
        ("horizon.length = 7", ["its unit"]),
        ('horizon.start = "01/05/2026"', ["either way round"]),
        ('horizon.start = "2026-01-05 09:30"', ["time zone"]),
        ('horizon.repeat = "maybe"', ["neither true nor false"]),
        (MONTHLY + 'horizon.at = "midnight"', ['"24:00"', '"00:00"']),
        (MONTHLY + "horizon.at = 17.5", ["time of day"]),
        (MONTHLY + 'horizon.at = "17pm"', ["time of day"]),
        ('market.fee = "100%"', ["fee must be a share"]),
        ('market.Fee = "1%"; market.fee = "2%"', ["twice"]),
        ("market.quantity = 1", ["it belongs under [position]"]),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_with_its_fix(text, causes):
    with pytest.raises(InputError) as error:
        config(text)
    assert all(cause in str(error.value) for cause in causes), error.value


def test_what_the_release_took_is_stored_as_it_was():
    document = {
        "agent": {"id": "My.BTC", "checkpoint_every": " 1.50 s"},
        "market": {"fee": "0.0040", "symbol": "USDC.E/USD", "lot_size": "1e-8", "ws_url": "ws://Host/Path"},
        "position": {"quantity": "1.000", "min_order": Decimal("0.10")},
        "horizon": {"length": "168h", "start": "2026-01-05T01:00:00+01:00"},
        "strategy": {"pace": "Twap", "pace_file": "Mine.py", "distrust": 1},
        "mqtt": {"url": "MQTT://Host", "username": " Me\u00a0"},
        "executor": {"period": ""},
    }
    assert msgspec.json.encode(parse_config(document)) == msgspec.json.encode(msgspec.convert(document, Config))


def test_names_of_sections_and_keys_and_flags_are_read_in_the_same_way(tmp_path):
    write_config('[Agent]; State-Dir = "s"; [Strategy]; Name = "one-max"')
    read = load_config(None, {"strategy": {"name": "Guarded"}})
    assert (read.agent.state_dir, read.strategy.name) == (str(tmp_path / "s"), "guarded")


def test_every_amount_share_and_duration_is_known_as_one():
    assert {*SHARES, *DURATIONS, *AMOUNTS} <= set(KEYS)
    for name in KEYS:
        section, key = name.split(".")
        if any(isinstance(kind, msgspec.inspect.DecimalType) for kind in key_types()[section][key]):
            assert name in SHARES or name in AMOUNTS
        try:
            parse_config({section: {key: "0s"}})
        except InputError as error:
            assert "s, m, h, d or w" not in str(error) or name in DURATIONS


@given(st.integers(0, 10**12), st.text("0123456789", min_size=1, max_size=8), st.sampled_from([",.", ".,", " ,", "'."]))
def test_a_number_in_any_convention_is_read_rightly_or_not_at_all(whole, fraction, marks):
    text = f"{whole:,}".replace(",", marks[0]) + marks[1] + fraction
    if marks[1] == "," and 0 < whole < 1000 and len(fraction) == 3:
        with pytest.raises(ValueError, match="comma"):
            read_number(text)
    else:
        assert read_number(text) == Decimal(f"{whole}.{fraction}")


PIECES = [*"0159.,-+e %/:\u00a0\u2212\u0663\u00b2$\x00", "9" * 30, "nan", "sNaN", "inf", "BTC", "h", "M", "days", "pm"]


@settings(max_examples=600)
@given(st.sampled_from(KEYS), st.lists(st.sampled_from(PIECES), max_size=5).map("".join))
def test_any_text_loads_or_is_refused_in_one_line(name, text):
    try:
        assert name in load_config(write_config(f"{name} = {json.dumps(text)}")).stated
    except InputError as error:
        assert str(error).isprintable()
