"""Jobs that are stated in money, in a replay."""

import json
from decimal import Decimal
from pathlib import Path

import pytest

from agent.core.times import DAY, iso, parse_time
from replay import backtest, summary
from replay.history import History
from replay.run import replay_now
from tests.support import config, ota, write_config
from tests.support.histories import real, walk

MONTHLY = 'horizon.every = "month"; horizon.on = 28; strategy.name = "guarded"; market.fee = 0.004; '
PAPER = 'orders.settlement = "confirmed"; paper.partial_chance = 0.2; paper.slippage = 0.002; '
RESTING = 'orders.settlement = "confirmed"; orders.resting = true; market.maker_fee = 0.001; '


@pytest.mark.parametrize("fills", ["", PAPER, RESTING])
@pytest.mark.parametrize(
    "job",
    [
        "position.target = 3000; position.quantity = 100",
        'position.side = "buy"; position.target = 0.1; position.quantity = 10000',
    ],
)
def test_the_target_is_met_in_every_month_of_five_years(job, fills):
    done = replay_now(config(MONTHLY + fills + job), real("btc"))
    assert len(done.results) > 60
    assert all(each.target <= each.proceeds < each.target * Decimal("1.01") for each in done.results)
    assert f"was met in {len(done.results)} of {len(done.results)} months" in summary.as_text(done)


@pytest.mark.parametrize("fills", ["", PAPER, RESTING])
def test_a_miners_payouts_are_sold_in_their_month_and_never_below_the_limit(fills):
    history = real("btc")
    first, stop = history.times_us.searchsorted([parse_time("2019-01-01"), parse_time("2019-09-01")])
    history = History(history.times_us[first:stop], history.prices[first:stop], "2019")
    days = range(int(history.times_us[0]), int(history.times_us[-1]) - DAY, DAY)
    Path("paid.csv").write_text("time,amount\n" + "".join(f"{iso(day)},0.01\n" for day in days))
    job = 'position.quantity = "balance"; position.deposits = "join"; paper.deposits_file = "paid.csv"; '
    done = replay_now(config(f"{MONTHLY}{fills}{job}position.limit_price = 6000; position.carry = true"), history)
    assert min(Decimal(json.loads(each)["price"]) for each in done.orders) >= 6000
    assert float(sum(each.converted for each in done.results)) == pytest.approx(0.01 * len(days), abs=0.001)
    usual = [each for each in done.results[1:-1] if each.outcome == "converted" and not each.carried_in]
    assert usual and all(Decimal("0.27") <= each.converted <= Decimal("0.32") for each in usual)


def test_horizons_that_convert_nothing_are_said_and_left_out_of_the_shares():
    history = walk(168 * 12)
    limit = round(float(sorted(history.prices)[-200]), 2)
    done = replay_now(config(f"position.limit_price = {limit}; position.carry = true"), history)
    left = len(done.results) - sum(each.converted for each in done.results)
    assert 0 < len(done.traded) < len(done.results)
    assert f"and {left.normalize():f} BTC was never converted" in summary.as_text(done)
    assert 0.5 < summary.replay_document(done)["shares"]["agent"]["worst_share"] <= 1


@pytest.mark.parametrize("flags", [["--report", "page.html"], ["--json"]])
def test_a_limit_that_is_never_reached_ends_a_replay_with_a_plain_word(flags):
    write_config('position.limit_price = 1e9; mqtt.url = "none"')
    said = ota("replay", *flags).stdout
    assert json.loads(said)["shares"] == {} if "--json" in flags else "was never converted" in said


def test_a_backtest_has_the_new_columns():
    done = backtest(walk(168 * 3), {"position": {"target": 50, "quantity": 9}})
    assert done.horizons["target"].to_list() == [50] * 3 and done.horizons["carried_in"].sum() == 0
