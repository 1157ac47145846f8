"""A miner, a saver and a treasury, in a replay."""

import collections
import itertools
import json
from decimal import Decimal
from pathlib import Path

import pytest

from agent.core.errors import InputError
from agent.core.times import DAY, HOUR, MINUTE, iso, parse_time
from agent.tables.deposits import Deposit, read_deposits
from replay.run import replay
from tests.support import config, ota, ota_json, write_config
from tests.support.histories import real, walk

OFFLINE = 'mqtt.url = "none"; '
TREASURY = OFFLINE + 'position.quantity = 25; orders.max_order = 0.5; orders.min_gap = "10m"; '
MINER = OFFLINE + (
    'position.quantity = "balance"; position.keep = 0.5; paper.deposits_file = "deposits.csv"; '
    'horizon.every = "month"; horizon.on = "last"; horizon.at = "17:00"; horizon.timezone = "Europe/Berlin"; '
)
SAVER = OFFLINE + (
    'position.side = "buy"; position.quantity = 100; position.fee_included = true; horizon.every = "week"; '
    'horizon.on = "mon"; horizon.at = "20:00"; horizon.window = "8h"; '
)
PAPER = 'orders.settlement = "confirmed"; paper.partial_chance = 0.15; '
STRATEGIES = ["one-way", "one-max", "guarded"]


def by_horizon(done):
    orders = collections.defaultdict(list)
    for order in map(json.loads, done.orders):
        orders[parse_time(order["horizon_start"])].append(order)
    return orders


@pytest.mark.parametrize(("strategy", "paper"), [("one-way", ""), ("one-max", ""), ("guarded", ""), ("guarded", PAPER)])
async def test_25_btc_a_week_converts_in_full_on_time_and_within_every_promise(strategy, paper):
    done = await replay(config(f'{TREASURY}{paper}strategy.name = "{strategy}"'), real("btc"))
    orders = by_horizon(done)
    assert len(done.results) > 250 and {(each.converted, each.outcome) for each in done.results} == {(25, "converted")}
    for result in done.results:
        assert not result.in_bounds or 1 / result.ratio >= result.plan.guarantee
        assert paper or all(
            not each["late"] and parse_time(each["time"]) <= result.end_us for each in orders[result.start_us]
        )
    every = list(itertools.chain(*orders.values()))
    times = sorted(parse_time(order["time"]) for order in every)
    assert max(Decimal(order["quantity"]) for order in every) == Decimal("0.5")
    assert min(later - earlier for earlier, later in itertools.pairwise(times)) == 10 * MINUTE
    assert sum(order["late"] for order in every) <= (len(every) // 1000 if paper else 0)


async def test_a_replay_whose_first_horizon_cannot_fit_is_refused():
    with pytest.raises(InputError, match="has only 5h left"):
        await replay(config(TREASURY + f"horizon.end = {iso(5 * HOUR)}"), walk(100))


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("paper", ["", PAPER])
async def test_a_miner_sells_each_month_what_was_paid_before_it(strategy, paper):
    days = [*range(10, 70), *range(130, 140)]  # from 11 January 1970, with nothing in April
    Path("deposits.csv").write_text("time,amount\n" + "".join(f"{iso(day * DAY)},0.1\n" for day in days))
    done = await replay(config(f'{MINER}{paper}strategy.name = "{strategy}"'), walk(24 * 190))
    assert [(iso(result.end_us), result.converted) for result in done.results] == [
        ("1970-02-28T16:00:00Z", Decimal("1.6")),
        ("1970-03-31T16:00:00Z", Decimal("2.8")),
        ("1970-04-30T16:00:00Z", Decimal("1.1")),
        ("1970-06-30T16:00:00Z", 1),
    ]
    assert (done.empty, done.skipped, done.warnings) == (3, 0, [])


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("fee", ["market.fee = 0.004", PAPER + "market.fee = 0.001; paper.fee = 0.004"])
async def test_a_saver_spends_the_budget_with_its_fee_inside_each_window(strategy, fee):
    done = await replay(config(f'{SAVER}strategy.name = "{strategy}"; {fee}'), walk(24 * 6 * 70, 10 * MINUTE, 0.002))
    orders = by_horizon(done)
    assert len(done.results) == 10
    for result in done.results:
        assert Decimal("99.9999") < result.converted * Decimal("1.004") <= 100 and iso(result.end_us).endswith(
            "T20:00:00Z"
        )
        assert all(result.end_us - parse_time(order["time"]) <= 8 * HOUR for order in orders[result.start_us])


def test_deposits_from_the_command_line():
    write_config(OFFLINE + 'position.quantity = "balance"; orders.max_order = 1')
    Path("prices.csv").write_text("time,close\n2026-01-05,100\n2026-01-12,110\n2026-01-19,120\n2026-01-20,120\n")
    Path("paid.csv").write_text("time,amount\n2026-01-12,2\n2026-01-13,3\n")
    assert "--deposits FILE" in ota("replay", "prices.csv", status=2).stderr
    assert (
        "will not overwrite"
        in ota("replay", "prices.csv", "--deposits", "paid.csv", "--orders", "paid.csv", status=2).stderr
    )
    document = ota_json("replay", "prices.csv", "--deposits", "paid.csv")
    assert [horizon["converted"] for horizon in document["horizons"]] == [2, 3] and document["empty_horizons"] == 1
    assert all(horizon["lasting_guarantee"] > horizon["guarantee"] for horizon in document["horizons"])


JANUARY_5 = [Deposit(parse_time("2026-01-05T09:30:00Z"), Decimal("0.25"))]


@pytest.mark.parametrize(
    "data",
    [
        b"2026-01-05T09:30:00Z,0.25",
        b"\xef\xbb\xbfTime;Amount\r\n2026-01-05 10:30+01:00;0,25\r\n;\r\n",
        "Pool payouts\n\nid\tamount\tdate\n7\t2.5E-1\t2026-01-05 09:30:00 UTC\n".encode("utf-16"),
        b'# paid out\n"time","amount",note\n1767605400, "0.25",gr\xfcn\n',
        b"1767605400000|.25\r",
    ],
)
def test_deposits_are_read_as_people_save_them(data):
    Path("paid.csv").write_bytes(data)
    assert read_deposits(Path("paid.csv")) == JANUARY_5
