from decimal import Decimal

from tests.safety.desk import CONFIRMED, SINGLE, Desk, MachineClock, journalled, lose
from tests.support import until
from tests.support.orders import order_id_of

DAY_S = 86_400


def test_an_agent_that_has_lost_its_journal_is_refused_and_takes_over_only_from_the_next_horizon():
    clock = MachineClock()
    with Desk("binance", f'{CONFIRMED}horizon.length = "1d"', quantity=2) as desk:
        agent, _ = desk.start_both(clock.env, clock.env)
        desk.trade_a_part()
        agent.kill()
        lose("btc")
        sold, deadline = desk.traded, desk.heard.wait("state", phase="converting")["deadline"]

        desk.move(150)
        assert agent.start().wait() == 2 and "--take-over" in agent.log and deadline in agent.log
        desk.start("run", "--take-over", env=clock.env)
        desk.said(f"Nothing is ordered before {deadline}")
        assert desk.heard.wait("state", price="150", feed="healthy")["next_horizon_start"] == deadline
        assert journalled() == [] and desk.traded == sold

        desk.skip_to(clock, DAY_S)
        desk.heard.wait("state", horizon_start=deadline, phase="sold_out")
        assert desk.traded == sold + 2


def test_an_executor_that_has_lost_its_journal_finds_its_trade_on_the_exchange():
    with Desk("coinbase", CONFIRMED + SINGLE, side="buy", quantity=500) as desk:
        agent, executor = desk.start_both()
        desk.exchange.faults = ["lose reply"]
        desk.move(120)
        (trade,) = until(lambda: desk.book.trades, what="a trade")
        executor.kill()
        lose("btc+executor")

        desk.exchange.lookup_faults = ["not found", "unknown"]  # the exchange's records lag behind its trades
        executor.start()
        assert Decimal(desk.heard.wait("fills", order_id=order_id_of(trade))["quantity"]) == trade.cost
        desk.command("finish")
        desk.check_closed("converted")
        assert agent.wait() == 0


def test_an_order_that_was_lost_with_the_executors_journal_does_not_stay_reserved():
    with Desk("gemini", CONFIRMED + SINGLE) as desk:
        agent, executor = desk.start_both()
        desk.exchange.faults = ["lose request"]
        desk.command("finish")
        until(lambda: not desk.exchange.faults, what="the request")
        executor.kill()
        lose("btc+executor")

        desk.configure(CONFIRMED + SINGLE, timeout_s=4)  # it waits a second longer for a request that is on its way
        executor.start()
        desk.check_closed("converted")
        lost = desk.orders[0]["id"]
        assert desk.heard.wait("fills", order_id=lost)["quantity"] == "0"
        assert lost not in map(order_id_of, desk.book.trades)
        assert agent.wait() == 0
