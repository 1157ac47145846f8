"""A basket: `[position] split`."""

import pickle
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.cli.common import load_configs
from agent.config import load_config
from agent.config.split import MAX_PARTS, shared_out
from agent.core.errors import InputError
from tests.support import config, write_config

BUYER = 'agent.id = "s"; position.side = "buy"; position.quantity = "100 EUR"; '
SPLIT = 'position.split = { "BTC/EUR" = "70%", "ETH/EUR" = "30%" }; '


def parts(text):
    return load_configs([write_config(text)])


def test_each_part_is_the_config_that_one_would_write_for_it():
    limits = "executor.max_quantity = {}; orders.max_order = {}; position.min_order = 1; "
    found = parts(BUYER + SPLIT + limits.format(200, 50))
    assert found == [
        config(
            f'agent.id = "s_{coin}-EUR"; market.symbol = "{coin}/EUR"; position.side = "buy"; '
            f"position.quantity = {cash}; {limits.format(2 * cash, cash // 2)}"
        )
        for coin, cash in (("BTC", 70), ("ETH", 30))
    ]
    assert [each.share for each in found] == [Decimal("0.7"), Decimal("0.3")] and config().share == 1


def test_a_balance_is_left_whole_and_the_share_travels_with_the_config():
    _, eth = parts(
        f'position.side = "buy"; position.quantity = "balance"; position.keep = 50; paper.balance = 80; {SPLIT}'
    )
    copy = pickle.loads(pickle.dumps(eth.with_sections(orders=eth.orders)))
    assert copy.position.from_balance and (copy.position.keep, copy.paper.balance) == (50, 80)
    assert copy.share == Decimal("0.3") and copy.basket == eth.basket and not hasattr(copy.terms, "share")


def test_each_part_records_into_its_own_folder():
    found = parts(f'{BUYER}{SPLIT}record.ticks_dir = "ticks"; record.max_mb = 10')
    assert [(Path(each.record.ticks_dir).name, each.record.max_mb) for each in found] == [
        ("BTC-EUR", 5),
        ("ETH-EUR", 5),
    ]


@pytest.mark.parametrize(
    "split",
    [
        '{ "eth-eur" = 0.3, "btc/eur" = "70 %" }',
        '"BTC/EUR=70%,ETH/EUR=30%"',
        '"BTC/EUR 70,0%, ETH/EUR: 0.3"',
    ],
)
def test_neither_spelling_nor_order_changes_a_part(split):
    found = parts(f"{BUYER}position.Split = {split}")
    assert sorted(found, key=lambda each: each.agent.id) == parts(BUYER + SPLIT)


@given(st.integers(1, 10**23), st.sets(st.integers(1, 10**8 - 1), max_size=6))
def test_parts_add_up_to_the_whole_in_any_order(steps, cuts):
    edges, whole = [0, *sorted(cuts), 10**8], Decimal(steps).scaleb(-8)
    shares = {f"C{n}/EUR": Decimal(edges[n + 1] - edges[n]).scaleb(-8) for n in range(len(edges) - 1)}
    found = shared_out(whole, shares)
    assert sum(found.values()) == whole and found == shared_out(whole, dict(reversed(shares.items())))
    assert all(abs(found[name] - whole * share) <= Decimal("1e-8") for name, share in shares.items())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SPLIT, 'line 1: [position] split shares out the cash to spend, so it needs side = "buy"'),
        (f'{BUYER}{SPLIT}market.symbol = "BTC/EUR"', "line 5: [market] symbol does not go with [position] split"),
        (f"{BUYER}{SPLIT}market.lot_size = 0.1", "remove lot_size"),
        (f"{BUYER}{SPLIT}market.min_quantity = 0.1", "remove min_quantity"),
        (f'{BUYER}{SPLIT}bounds.method = "Fixed"; bounds.low = 1; bounds.high = 2', "remove low and high"),
        (f'{BUYER}{SPLIT}prediction.method = "fixed"; prediction.value = 1', "remove value and method"),
        (f"{BUYER}{SPLIT}market.min_notional = 40", "in the part for ETH/EUR, position.quantity (30) is under"),
        (BUYER + SPLIT.replace("30%", "20%"), "line 4: [position] split: the shares add up to 90%"),
        (BUYER + SPLIT.replace("ETH/EUR", "ETH/USD"), "one currency, not in EUR and USD"),
        (BUYER + SPLIT.replace("ETH/EUR", "btc-eur"), "BTC/EUR is given twice"),
        (BUYER + SPLIT.replace("ETH/EUR", "ETH"), "'ETH' is not a market"),
        (BUYER + SPLIT.replace('"70%"', "70"), "at most 100%, such as \"70%\", not '70'"),
        (BUYER + SPLIT.replace('"70%"', "nan"), "the share of BTC/EUR must be"),
        (BUYER + SPLIT.replace("30%", "0%"), "to buy none of it, remove it"),
        (BUYER + SPLIT.replace("30%", "29.9999999999%"), "finer than 0.000001%"),
        (BUYER + "position.split = {}", "it names no market"),
        (BUYER + 'position.split = ["BTC/EUR"]', "it must give each market its share"),
        (SPLIT.replace("split", "spilt"), "did you mean split?"),
        (BUYER.replace('"s"', f'"{"s" * 60}"') + SPLIT, "shorten id by 4"),
        (BUYER + "".join(f'position.split."C{n}/EUR" = 0.001; ' for n in range(MAX_PARTS + 1)), "at most 200"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_mistake_is_named(text, cause):
    with pytest.raises(InputError) as raised:
        parts(text)
    assert cause in str(raised.value)


def test_what_takes_one_position_says_how_to_choose_a_part():
    _, eth = parts(BUYER + SPLIT)
    with pytest.raises(InputError, match=r"--set market\.symbol=BTC/EUR"):
        load_config()
    assert load_config(None, {"market": {"symbol": "eth/eur"}}) == eth
    with pytest.raises(InputError, match="no part for SOL/EUR, but only BTC/EUR, ETH/EUR"):
        load_config(None, {"market": {"symbol": "SOL/EUR"}})
    with pytest.raises(InputError, match="makes several positions"):
        config(BUYER + SPLIT)
