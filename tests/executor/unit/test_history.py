"""The account as the second journal: what the executor reads of it, and what it hands the agent."""

import shutil
import uuid
from decimal import Decimal

import pytest

from agent.core.times import DAY, HOUR, parse_time
from agent.executor.client_ids import ClientId, client_id_of, position_tag, read_client_id
from agent.executor.exchange import (
    ExchangeError,
    Execution,
    Itemised,
    KeyRefusal,
    ListedOrder,
    NotOffered,
    OrderDetails,
    OrderPage,
    Provisional,
    RateLimitWait,
    Withdrawal,
)
from agent.executor.journal import read_order
from agent.mqtt.encoder import order_id
from agent.mqtt.messages import encode
from agent.mqtt.topics import Topics
from tests.executor.unit.exchange import FullExchange, Trade
from tests.executor.unit.rig import DEADLINE, START_US, day, outcome

TOPICS = Topics("live", "btc")


class ListingExchange(FullExchange):
    """It lists its orders two to a page, with those in `others`."""

    def __init__(self, clock):
        super().__init__(clock)
        self.others, self.withdrawals, self.read_since_us = [], [], []

    async def list_orders(self, symbols, since_us, cursor=None):
        await self._arrive("list")
        self.read_since_us.append(since_us)
        ours = [
            ListedOrder(f"X{n}", ticket.client_id, "BTC/USD", ticket.side, trade.time_us, *ticket[2:], trade.execution)
            for n, (ticket, trade) in enumerate(zip(self.tickets, self.trades, strict=False))
        ]
        orders = [each for each in ours + self.others if each.symbol in symbols and each.time_us >= since_us]
        first = cursor or 0
        return OrderPage(orders[first : first + 2], first + 2 if first + 2 < len(orders) else None)

    async def list_withdrawals(self, currency, since_us):
        await self._arrive("withdrawals")
        return [each for each in self.withdrawals if each.time_us >= since_us]

    def add(self, client_id, amount="0.25", symbol="BTC/USD", time_us=None, kind=Execution):
        amount, time_us = Decimal(amount), time_us or self.clock.now_us()
        figures = kind(amount, amount * 100, amount / 5 if kind is Execution else Decimal(0))
        name = f"H{len(self.others)}"
        self.others.append(ListedOrder(name, client_id, symbol, "sell", time_us, amount, Decimal(99), figures))


@pytest.fixture
def account(rig):
    rig.exchange = ListingExchange(rig)
    rig.market(0, "-0.05")
    return rig.exchange


def given(rig, coins=1, recovery=None, sequence=None, **changes):
    """An order as today's agent gives it."""
    order = rig.order(coins, {"booked": {"recovery": recovery, "since": day(0)}}, **changes)
    sequence = sequence or order["sequence"]
    return order | {"sequence": sequence, "id": order_id(TOPICS, parse_time(order["horizon_start"]), sequence)}


def client_id(sequence, agent="btc", symbol="BTC/USD", start_us=START_US):
    return str(ClientId(position_tag(agent, symbol), start_us, sequence))


def ask(rig, recovery=None, since=0):
    """The agent's state goes out, and this gives the recovery that answers it, with its quantities."""
    rig.tell(booked={"recovery": recovery, "since": day(since)})
    rig.wait(6)
    status = rig.statuses[-1]["recovery"]
    reports = (each for each in rig.reports() if status and each.get("recovered", {}).get("recovery") == status["id"])
    return status, [report["quantity"] for report in reports]


def test_a_client_id_is_a_uuid_that_names_position_market_horizon_and_sequence(rig):
    order = given(rig, sequence=0xABCDE)
    text = client_id_of(read_order(encode(order)))
    assert text == "b11f43dd-5c64-8798-8bd7-dc000abcde00" and uuid.UUID(text).version == 8
    assert read_client_id(text.upper()).order_id("btc") == read_client_id(text.replace("-", "")).order_id("btc")
    assert read_client_id(text).order_id("btc") == order["id"] and read_client_id(order["id"]) is None
    assert client_id_of(read_order(encode(order | {"symbol": "ETH/USD"})))[:8] != text[:8]
    for other in (given(rig, sequence=16**5), order | {"context": rig.order()["context"]}):
        assert client_id_of(read_order(encode(other))) == other["id"]


def test_a_restored_journal_takes_in_what_has_traded_and_places_only_orders_that_know_of_it(rig, account, side):
    rig.start().report(given(rig, 2))
    rig.kill()
    shutil.copytree(rig.folder / "executor", rig.folder / "backup")
    rig.start()
    for coins in (3, 1, 2):
        rig.report(given(rig, coins))
    rig.lose_journal()
    shutil.copytree(rig.folder / "backup", rig.folder / "executor")
    rig.given, rig.broker.state, traded = 1, None, account.traded
    rig.start()
    assert len(rig.alerted("of which the executor's journal knew nothing")) == 1
    rig.send(given(rig, 7))
    assert outcome(rig.report(given(rig, 1, sequence=9))) == ("expired", "0")
    status, quantities = ask(rig)
    assert sum(map(Decimal, quantities)) == sum(each.execution[side.buying] for each in account.trades)
    assert (status["trades"], status["sequences"], account.traded) == (4, {day(0): 9}, traded)
    assert not status["last"]["predates_journal"]
    rig.report(given(rig, 5, status["id"], sequence=10))
    assert traded < account.traded <= 10, "the horizon's quantity counts what was recovered"


def test_an_agent_on_an_old_copy_is_handed_the_trades_from_the_executors_journal(rig, account):
    rig.start().report(given(rig, 2))
    rig.report(given(rig, 3))
    rig.given = 1
    rig.send(given(rig, 8))
    status, quantities = ask(rig)
    assert (quantities, status["orders"], account.traded, rig.alerts) == (["2", "3"], 2, 5, [])
    rig.given = 2
    assert ask(rig, status["id"])[0] in (None, status) and rig.report(given(rig, 1, status["id"]))["quantity"] == "1"


def test_trades_of_another_position_or_market_are_never_taken(rig, account):
    account.add(client_id(1, agent="other"))
    account.add(client_id(1, symbol="ETH/USD"), symbol="ETH/USD")
    account.add(client_id(1, symbol="ETH/USD"))
    assert outcome(rig.start().report(given(rig))) == ("filled", "1") and ask(rig) == (None, []) and rig.alerts == []


def test_with_no_journal_the_last_horizons_trades_are_said_to_be_older_than_it(rig, account):
    for sequence, start_us in ((1, START_US - 8 * DAY), (1, START_US - DAY), (2, START_US - DAY)):
        account.add(client_id(sequence, start_us=start_us), time_us=start_us + HOUR)
    rig.start()
    last = ask(rig)[0]["last"]
    assert (last["start"], last["traded"], last["unit"], last["predates_journal"]) == (day(-1), "0.5", "BTC", True)


def test_the_fees_that_a_list_leaves_out_are_looked_up(rig, account):
    account.add(client_id(1), kind=Provisional)
    account.trades.append(Trade(client_id(1), START_US, Execution(Decimal("0.25"), Decimal(25), Decimal("0.05"))))
    rig.start()
    assert ask(rig)[1] == ["0.25"] and (rig.reports()[0]["fee"], account.references) == ("0.05", ["H0"])


def test_an_order_of_an_earlier_release_is_found_once_its_horizon_is_known(rig, account):
    account.add(order_id(TOPICS, START_US, 700))
    account.add(order_id(Topics("live", "other"), START_US, 1), "3")
    rig.start()
    assert outcome(rig.report(given(rig))) == ("expired", "0") and ask(rig)[1] == ["0.25"]


@pytest.mark.parametrize("failure", [ExchangeError("busy"), KeyRefusal("denied"), RateLimitWait("not yet", 5)])
def test_nothing_is_placed_before_the_last_page_and_a_deadline_that_waits_is_an_alert(rig, account, failure):
    for _ in range(5):
        account.add(None, time_us=START_US - HOUR)
    account.script["list"] = [None, *[failure] * 8]
    order = rig.start().send(given(rig, **DEADLINE))
    rig.wait(15)
    assert account.tickets == [] and len(rig.alerted("deadline is held until the account's")) == 1
    assert str(failure) in rig.alerts[0] and outcome(rig.await_report(order)) == ("filled", "1")
    assert len(account.read_since_us) == 3, "no page is read twice"


def test_an_ordinary_restart_needs_one_request_and_a_suspension_another(rig, account):
    rig.start()
    for _ in range(5):
        rig.report(given(rig))
    rig.wait(2 * 3600)
    before = len(account.times("list"))
    rig.start().report(given(rig))
    assert len(account.times("list")) == before + 1 and rig.statuses[-1]["recovery"] is None
    account.add(client_id(50))
    rig.skip(0.01)
    rig.wait(3)
    assert outcome(rig.report(given(rig))) == ("expired", "0") and "0.25" in ask(rig)[1]


def test_the_reading_goes_back_to_the_agents_oldest_horizon(rig, account):
    account.add(client_id(1, start_us=START_US - 30 * DAY), time_us=START_US - 29 * DAY)
    assert ask(rig.start()) == (None, []) and ask(rig, since=-30)[1] == ["0.25"]


def test_an_order_that_arrives_after_the_first_reading_is_found_by_the_second(rig, account):
    rig.start()
    account.add(client_id(4))
    rig.wait(160)
    assert ask(rig)[1] == ["0.25"]


def test_the_owners_trades_and_withdrawals_are_told_once_and_count_for_nothing(rig, account):
    account.add(None, "9", time_us=START_US - HOUR)
    rig.start()
    account.add("web-123", "7.5")
    account.withdrawals = [Withdrawal("W1", "BTC", Decimal(2), rig.now_us())]
    rig.wait(160)
    rig.start().wait(160)
    (alert,) = rig.alerts
    assert "a sale of 7.5 BTC for USD" in alert and "a withdrawal of 2 BTC" in alert and " 9 " not in alert
    assert outcome(rig.report(given(rig, 10))) == ("filled", "10")


def test_a_withdrawal_is_told_however_long_the_executor_was_down(rig, account):
    rig.start().wait(160)
    rig.kill()
    rig.skip(1)
    account.withdrawals = [Withdrawal("W1", "BTC", Decimal(2), rig.now_us())]
    for _ in range(2):  # the first of these starts ends before it has read the withdrawals
        rig.skip(1)
        rig.start()
    rig.wait(4000)
    assert len(rig.alerted("a withdrawal of 2 BTC")) == 1


def test_a_filled_order_of_the_owners_is_told_in_full_while_its_figures_lag(rig, account):
    account.add(None, "5")
    lagging = Itemised(Decimal(2), Decimal(200), Decimal(0)).of_order(OrderDetails("H0", True, Decimal(5)))
    account.others = [account.others[0]._replace(outcome=lagging)]
    assert len(rig.start().alerted("a sale of 5 BTC")) == 1


def test_a_larger_trade_under_the_id_of_an_order_in_doubt_is_handed_over_in_full(rig, account):
    """Two copies of a journal can give one id to different orders, and the one in the backup may never have arrived."""
    account.script |= {"place": [ExchangeError("lost")], "look_up": [Execution(Decimal(3), Decimal(300), Decimal(1))]}
    rig.start().send(given(rig, "0.5"))
    status, quantities = ask(rig)
    assert (status["trades"], quantities) == (1, ["3"]) and all("recovered" in each for each in rig.reports())


def test_a_key_that_may_not_see_withdrawals_is_not_asked_again(rig, account):
    account.script["withdrawals"] = [KeyRefusal("denied")]
    rig.start().wait(4000)
    assert (len(account.times("withdrawals")), len(account.times("list")), rig.alerts) == (1, 3, [])


def test_an_exchange_without_such_a_list_is_traded_on_with_a_warning(rig, account):
    account.script["list"] = [NotOffered("404")]
    assert outcome(rig.start().report(given(rig))) == ("filled", "1") and not rig.statuses[-1]["recovers"]
    assert [each["event"] for each in rig.logs].count("history_not_offered") == 1


def test_a_horizon_that_another_copy_had_laid_stops_nothing_once_its_order_is_known_not_to_have_traded(rig, account):
    account.script["balance"] = [RateLimitWait("not yet", 1)] * 200
    other = rig.start().send(given(rig, horizon_start=day(1)))
    assert outcome(rig.await_report(other)) == ("expired", "0")
    account.script.clear()
    assert outcome(rig.report(given(rig, recovery="booked since"))) == ("filled", "1")


def test_a_filled_order_that_shows_nothing_yet_is_recovered_under_the_id_of_one_that_waits(rig, account):
    account.add(client_id(1), "0.25")
    whole, details = account.others[0].outcome, OrderDetails("H0", True, Decimal("0.25"))
    account.others = [account.others[0]._replace(outcome=Itemised(*[Decimal(0)] * 3).of_order(details))]
    account.script |= {"list": [ExchangeError("busy")] * 3, "look_up": [whole]}
    rig.start().send(given(rig, 2))
    rig.wait(30)
    assert (set(ask(rig)[1]), account.tickets) == ({"0.25"}, [])


def test_an_agent_that_orders_more_than_its_horizon_has_left_is_handed_the_trades(rig, account):
    assert outcome(rig.start().report(given(rig, 10))) == ("filled", "10")
    assert outcome(rig.report(given(rig, 1))) == ("rejected", "0")
    assert ask(rig)[1] == ["10"]
