"""`ota run --execute live` with resting orders, judged by the exchange's account."""

from decimal import Decimal

import pytest

from tests.safety.desk import CONFIRMED, SINGLE
from tests.support import ota_json, until
from tests.support.command import Stall
from tests.support.exchange import FEE, MAKER_FEE, Book

RESTING = SINGLE + CONFIRMED + 'strategy.name = "guarded"; orders.resting = true; orders.rest_for = "7s"; '


@pytest.mark.parametrize("name", ["kraken", "coinbase", "gemini"])
def test_an_order_rests_fills_in_part_and_is_cancelled_before_the_rest_crosses(name):
    with Stall(RESTING + 'horizon.length = "16s"', price=130, name=name) as stall:
        book, command = stall.book, stall.start("live")
        (first,) = until(lambda: stall.exchange.fill("0.5"), what="a resting order")
        assert command.wait() == 0 and not command.left_running()

    made, taken = ([each for each in book.trades if each.amount and each.post_only is kind] for kind in (True, False))
    assert made == [first] and first.amount < first.asked and "cancel" in stall.exchange.requests
    assert taken and first.price > book.bid and stall.sold == 1 and not book.resting and not any(book.held.values())

    statement = ota_json("report")
    (totals,), (horizon,) = statement["totals"], statement["horizons"]
    gained = {unit: float(free - Book().balances[unit]) for unit, free in book.balances.items()}
    assert totals["account"] == pytest.approx(gained) and totals["converted"] == 1
    assert totals["fees"] == pytest.approx(float(sum(each.fee for each in book.trades)))
    assert totals["maker_share"] == pytest.approx(float(first.amount))
    assert totals["fees_saved"] == pytest.approx(float(first.cost * (FEE - MAKER_FEE)))
    fills = [(int(each["exchange_id"]), Decimal(each["coins"]), each["maker"]) for each in horizon["fills"]]
    assert fills == [(each.number, each.amount, each.post_only) for each in made + taken]


def test_on_binance_every_order_crosses_and_the_log_says_why():
    with Stall(RESTING + 'horizon.length = "4s"', price=130, name="binance") as stall:
        command = stall.start("live")
        assert command.wait() == 0 and stall.sold == 1
        assert "No order rests, and each pays the taker's fee: binance charges" in command.log
        assert "cancel" not in stall.exchange.requests
