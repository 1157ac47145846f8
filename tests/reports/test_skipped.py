"""What a statement says of horizons that never opened, of its prices, of a small lead and of a rest."""

from tests.reports.test_statement import DAILY, a_day
from tests.support.newsroom import Newsroom


def runs(run, *flags):
    return [(each["last_deadline"][:10], each["count"]) for each in run("report", "--json", *flags)["skipped_horizons"]]


async def test_skipped_horizons_are_one_row_until_another_has_opened(run):
    room = Newsroom(DAILY)
    room.wait(3 * 86400, step=86400)
    assert runs(run) == [("2026-01-08", 3)] and "Every horizon of this statement was skipped." in run("report")
    a_day(room, 101, 105)
    room.wait(86400, step=86400)
    room.restart()
    assert runs(run) == [("2026-01-08", 3), ("2026-01-10", 1)]
    assert runs(run, "--from", "2026-01-06", "--to", "2026-01-06") == [("2026-01-08", 3)]
    assert runs(run, "--from", "2026-01-08") == [("2026-01-10", 1)]
    assert "That left 3 BTC unconverted." in run("report") and "the journal lacks" not in run("report")


async def test_those_that_an_earlier_version_has_only_counted_are_told_of(run):
    room = Newsroom(DAILY)
    room.engine.state.skipped = 2
    a_day(room, 101, 105)
    assert "whose dates the journal lacks: 2." in run("report")


async def test_test_prices_are_not_called_real_after_the_feed_has_changed(run):
    room = Newsroom(DAILY + 'market.ws_url = "ws://127.0.0.1:9000"')
    a_day(room, 101, 105, "paper")
    room.restart(DAILY)
    room.runtime.commit([])
    a_day(room, 101, 105, "paper")
    assert [each["prices_from"] for each in run("report", "--json")["horizons"]] == [["this machine"], ["venue"]]
    assert "not from an exchange: 6 Jan 2026 00:00 UTC.\nREAL prices from gemini: 7 Jan 2026" in run("report")


async def test_a_lead_is_money_however_small_its_share(run):
    a_day(Newsroom(DAILY + "position.quantity = 1000"), 104.99, 105, fee="0")
    assert "2.50 USD (under 0.01%) more than TWAP" in run("report")


async def test_a_buyers_rest_is_told_with_the_fee_as_it_was_stated(run):
    buyer = 'position.side = "buy"; position.quantity = 100; position.fee_included = true; market.fee = 0.004'
    room = Newsroom(DAILY + buyer)
    room.quote(149)
    room.runtime.commit(room.engine.cancel(room.now_us()))
    assert "was cancelled: 100.00 USD stays unconverted" in run("report")
