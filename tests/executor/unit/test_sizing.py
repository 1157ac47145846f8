"""How an order becomes a ticket that the exchange's limits and the account allow, and what is reported of it."""

from decimal import Decimal

import pytest

from agent.core.times import iso
from agent.executor.exchange import Execution, OrderRequest
from tests.executor.unit.exchange import LOST_REPLY
from tests.executor.unit.rig import BUYING, DEADLINE, Side, outcome


@pytest.fixture
def buyer(rig):
    rig.side = Side("buy")
    rig.market(0, "-0.05")
    return rig


def test_a_sale_is_reported_as_the_account_shows_it(rig):
    rig.market({0: 1, "0.3": 5}, "-0.05")
    order, now = rig.start().order(2), iso(rig.now_us())
    assert rig.report(order) == {
        "schema": 1,
        "order_id": order["id"],
        "status": "filled",
        "quantity": "2",
        "price": "99.85",
        "fee": "0.3994",
        "time": now,
        "reason": None,
        "dust": False,
        "paper": False,
        "mode": "live",
        "exhausted": False,
        "trade": {
            "venue": "gemini",
            "time": now,
            "coins": "2",
            "cash": "199.7",
            "fees": {"USD": "0.3994"},
            "fees_known": True,
            "exchange_id": None,
        },
    }
    assert rig.exchange.tickets == [OrderRequest(order["id"], "sell", 2, Decimal("99.5"))]
    assert rig.alerts == []


def test_a_purchase_that_got_all_its_coins_for_less_is_filled(buyer):
    report = buyer.start().report(quantity="201")
    assert buyer.exchange.tickets == [OrderRequest(report["order_id"], "buy", 2, Decimal("100.5"))]
    assert (*outcome(report), report["price"], report["fee"]) == ("filled", "200", "100", "0.4")


def test_an_order_that_the_book_fills_in_part_is_partial(rig, side):
    rig.market({0: "0.4", 5: 100}, "-0.05")
    assert outcome(rig.start().report()) == ("partial", side.quantity("0.4"))
    assert rig.alerts == []  # its own limit has stopped it, not the collar


def test_an_order_whose_limit_is_missed_expires_with_nothing(rig, side):
    rig.market("0.6", "0.55")
    report = rig.start().report()
    assert (*outcome(report), report["price"], report["fee"]) == ("expired", "0", "0", "0")
    assert "within its limit" in report["reason"]


def test_rounding_never_loosens_a_limit(rig, side):
    rig.start().report(limit_price=str(side.worse("0.499")))
    assert rig.exchange.limits == [side.worse("0.49")]


def test_a_part_of_a_step_is_not_sold_and_the_sale_is_partial(rig):
    assert outcome(rig.start().report(quantity="0.1239")) == ("partial", "0.123")


def test_a_purchase_could_not_spend_more_than_its_order_even_at_its_limit(buyer):
    buyer.market("0.5", "0.45")
    assert outcome(buyer.start().report(quantity="100")) == ("filled", "99.9975")  # 0.995 at 100.5


@pytest.mark.parametrize(
    ("quantity", "limit", "is_dust"),
    [("0.009", "99.5", True), ("0.01", "99.5", False), ("0.049", "10", True), ("0.05", "10", False)],
)
def test_an_order_under_the_smallest_amount_or_value_is_dust_and_raises_no_alert(rig, quantity, limit, is_dust):
    report = rig.start().report(quantity=quantity, price=limit, limit_price=limit, context=None)
    assert (report["status"], report["dust"]) == ("rejected" if is_dust else "filled", is_dust)
    assert (report["exhausted"], rig.alerts) == (False, [])
    assert not is_dust or "smallest order" in report["reason"]


def test_cash_that_buys_less_than_the_smallest_amount_is_dust(buyer):
    assert [buyer.start().report(quantity=cash)["dust"] for cash in ("1", "1.005")] == [True, False]


def test_a_purchase_with_a_limit_under_one_price_step_is_not_placed(buyer):
    assert outcome(buyer.start().report(limit_price="0.001")) == ("rejected", "0")
    assert buyer.exchange.tickets == []


def test_a_sale_is_cut_to_the_balance_with_an_alert(rig):
    rig.exchange.balances["BTC"] = Decimal("0.7005")
    report = rig.start().report()
    assert (*outcome(report), report["exhausted"]) == ("partial", "0.7", False)
    assert rig.alerted("the balance is only 0.7005 BTC") == [report["order_id"]]


def test_the_whole_balance_can_be_sold(rig):
    rig.exchange.balances["BTC"] = Decimal(1)
    assert outcome(rig.start().report()) == ("filled", "1")
    assert rig.alerts == []


def test_a_purchase_with_all_the_cash_leaves_room_for_a_fee_of_one_and_a_half_percent(buyer):
    buyer.exchange.balances["USD"], buyer.exchange.fee_rate = Decimal(1015), Decimal("0.015")
    report = buyer.start(BUYING).report(quantity="1015", limit_price="100", context={"horizon_quantity": "1015"})
    assert (*outcome(report), buyer.exchange.balances["USD"]) == ("partial", "1000", 0)
    assert buyer.alerted("the balance is only 1,015.00 USD") == [report["order_id"]]


@pytest.mark.parametrize("coins", ["0", "0.009"])
def test_a_balance_too_small_to_trade_is_reported_as_exhausted(rig, side, coins):
    rig.exchange.balances["USD" if side.buying else "BTC"] = Decimal(side.quantity(coins))
    report = rig.start().report(**DEADLINE)
    assert (*outcome(report), report["exhausted"], report["dust"]) == ("rejected", "0", True, False)
    assert "the balance is only" in report["reason"]
    assert rig.alerted("the balance is only") == [report["order_id"]]


@pytest.mark.parametrize(("amount", "alerts"), [("1.0001", 0), ("1.0002", 1)])
def test_an_exchange_that_trades_more_than_was_ordered_raises_an_alert(rig, amount, alerts):
    rig.exchange.script["place"] = [Execution(Decimal(amount), Decimal(amount) * 100, Decimal(0))]
    report = rig.start().report()
    assert outcome(report) == ("filled", "1")
    assert rig.alerted(f"traded {amount} BTC, more than was ordered") == [report["order_id"]] * alerts


def test_a_report_has_no_more_digits_than_a_message_may_and_keeps_the_exchanges_note(rig):
    rig.exchange.script["place"] = [Execution(Decimal(3), Decimal(299), Decimal("0." + "1" * 70), "a further fee")]
    report = rig.start().report(coins=3)
    assert (report["price"], report["fee"], report["reason"]) == ("99.6666666666667", "0." + "1" * 40, "a further fee")


def test_a_quantity_with_more_digits_than_the_arithmetic_keeps_blocks_no_other_order(rig, side):
    just_under_one_coin = ("99." if side.buying else "0.") + "9" * 40
    rig.start().send(quantity=just_under_one_coin, **DEADLINE | {"limit_price": "100"})
    assert rig.report(limit_price="100")["status"] == "filled"
    assert [ticket.amount for ticket in rig.exchange.tickets] == [Decimal("0.999"), 1]


@pytest.mark.parametrize(
    ("text", "offered", "status"),
    [
        ("", "0.989", "filled"),
        ("", "0.988", "partial"),
        ("orders.slippage = 0.03", "0.97", "filled"),
        ("orders.slippage = 0.03", "0.968", "partial"),
    ],
)
def test_a_purchase_of_a_lost_journal_is_filled_if_only_its_room_to_slip_is_unspent(rig, side, text, offered, status):
    rig.market({0: offered}, "-0.05")
    rig.exchange.script["place"], rig.exchange.delay_s["look_up"] = [LOST_REPLY], 5
    order = rig.start(side.text + text).send()
    rig.lose_journal()
    report = rig.start(side.text + text).report(order)
    assert outcome(report) == (status if side.buying else "partial", side.quantity(offered))
