"""Messages lead with money, round cash to its currency, and name the one cause of a void guarantee."""

import re
from decimal import Decimal

import msgspec
import pytest
from msgspec.structs import replace

from agent.check.finding import found
from agent.cli.status import _describe
from agent.config import parse_positions
from agent.core.horizon import Horizon
from agent.core.money import amount_held, amount_needed
from agent.daemon.runner import LiveRuntime
from agent.daemon.startup import StartFlags
from agent.mqtt.messages import CommandMessage
from agent.notify import templates
from agent.notify.alerts import STILL_PAUSED
from agent.output.config_summary import summarize_config
from tests.support.engine import CONFIRMED, Driver
from tests.support.newsroom import Newsroom

SHORT = CONFIRMED + 'horizon.length = "100s"; horizon.repeat = false; orders.give_up_after = "40s"; '
FEE = "market.fee = 0.004; "
WITH_FEE = f"{FEE}position.side = 'buy'; position.quantity = 100; position.fee_included = true; "
UNROUNDED = re.compile(r"(?<![\d.])(?!0\.00)[\d,]+\.\d{3,}(?![\d%]| BTC)")


class Room(Newsroom):
    """Keeps all that a person can read: events, answers to commands, and the status after each step."""

    def __init__(self, text="", price=101):
        super().__init__(SHORT + text)
        self.said, commit = [], self.runtime.commit

        def noting(outputs, *more, **named):
            self.said += [each.message for each in outputs if hasattr(each, "message")]
            commit(outputs, *more, **named)
            self.said += self.status

        self.runtime.commit = noting
        self.executor()
        self.quote(price)

    def command(self, name, **fields):
        before = len(self.said)
        self.hear("commands", CommandMessage(command=name, id=f"c{before}", **fields))
        return " ".join(self.said[before:])

    @property
    def status(self):
        return [text for label, text in _describe(self.runtime.state_message()) if label not in ("ALERT", "warning")]


def opening(room, **plan):
    horizon = room.engine.state.horizon
    horizon.plan = replace(horizon.plan, **plan)
    return templates.opened(horizon, room.engine.sized_terms, "live", room.desk.queue.zone)[1].splitlines()


async def test_where_the_proof_adds_nothing_the_estimate_leads_and_the_table_is_marked():
    assert opening(Room(FEE, 120), guarantee=100 / 150, expected=0.9, table_days=30)[1:] == [
        "It should bring 107.03 USD or more after fees (an estimate, met 95 times in 100, as an average over coins and "
        "years).",
        "The floor, no better than TWAP's, is 99.10 USD, unless the price falls below 100.00 USD.",
    ]


@pytest.mark.parametrize(
    ("text", "price", "last"),
    [
        (WITH_FEE, 120, "BTC, unless the price rises above 150.00 USD."),
        ("position.target = 50", 120, "BTC, unless the price falls below 100.00 USD."),
        ("position.target = 119", 120, "If the price falls, what it may give may not be enough."),
        ("position.limit_price = 125", 120, "sold below 125.00 USD, so some or all of it may stay unconverted."),
        ("", 90, "There is no floor, since the price is outside its range."),
    ],
)
async def test_an_opening_has_three_lines_and_claims_no_floor_that_does_not_hold(text, price, last):
    job, estimate, worst = Room(text, price).letters[0].body.splitlines()
    assert " by 5 Jan 2026" in job and "an estimate" in estimate and worst.endswith(last)


@pytest.mark.parametrize("prices", [(100,), (149, 100), (110, 135, 100), (160, 100)])
async def test_no_path_that_stays_above_the_lower_bound_brings_less_than_the_floor(prices):
    room = Room("", 130)
    floor = room.letters[0].news.outlook.worst
    for price in (130, *prices):
        room.quote(price)
        room.fill(fee="0")
    room.wait(100, step=10)
    room.fill(fee="0")
    assert 100 < floor <= room.journal.results()[0].proceeds


@pytest.mark.parametrize(("live", "title"), [(True, "btc: "), (False, "[paper] btc: ")])
async def test_a_horizon_that_opens_before_its_executor_has_connected_does_not_miss_it(live, title):
    room = Newsroom(SHORT)
    flags = StartFlags(executes_live=live)
    room.runtime = LiveRuntime(room.config, room.engine, room.journal, room, print, 1, notifier=room.desk, flags=flags)
    room.runtime.link.connected = room.runtime._acting = True
    room.quote(101)
    (opened,) = room.letters
    assert opened.title.startswith(title) and "executor" not in opened.body and len(opened.body.splitlines()) == 3


def pause(room):
    room.command("pause")
    room.command("resume")


def limit(room):
    room.command("amend", limit_price="140")
    room.quote(130)
    room.command("amend", limit_price=None)


def lower(room):
    room.quote(140)
    room.command("amend", quantity="0.1")


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (pause, "you paused"),
        (lambda room: room.quote(99), "the price left the bounds"),
        (limit, "your limit held an order back"),
        (lower, "the quantity was lowered"),
    ],
)
async def test_every_surface_names_the_first_cause_of_a_void_guarantee(act, cause):
    room = Room()
    assert room.runtime.state_message().void_cause is None
    act(room)
    pause(room)
    room.quote(98)
    assert room.runtime.state_message().void_cause == cause and f"does not hold, since {cause}" in room.status
    room.wait(100, step=10)
    room.fill()
    assert room.journal.results()[0].void_cause == cause
    assert room.letters[-1].body.endswith(f"The guarantee was void, since {cause}.")


async def test_a_target_that_is_secured_is_a_cause():
    assert Room("position.target = 119", 120).engine.state.horizon.void_cause == "the target had to be secured"


async def test_practice_is_a_cause():
    practised = Newsroom(SHORT)
    practised.executor("paper")
    practised.quote(130)
    practised.fill("paper")
    practised.executor("live")
    assert practised.engine.state.horizon.void_cause == "the practice fills stopped counting"


def test_a_late_deadline_is_a_cause_and_an_older_journal_gets_one_that_claims_nothing():
    agent = Driver()
    agent.ticks((0, 101))
    stored = msgspec.to_builtins(agent.state.horizon) | {"interrupted": True}
    del stored["voided_by"]
    assert msgspec.convert(stored, Horizon).void_cause == "the horizon was interrupted"
    agent.clock(200)
    assert agent.results[0].void_cause == "the deadline order was late"


def cancel(room):
    room.command("cancel")


def reject(room):
    for _ in range(16):
        room.wait(10, step=10)
        room.reject()


def convert(room):
    room.wait(100, step=10)
    room.fill(fee="0.123456")
    room.wait(50, step=10)


@pytest.mark.parametrize("end", [cancel, reject, convert])
@pytest.mark.parametrize(
    "text", [FEE, WITH_FEE, WITH_FEE + "position.limit_price = 119", WITH_FEE + "position.target = 0.3"]
)
async def test_no_cash_is_shown_with_more_decimals_than_it_has(text, end):
    room = Room(text, 123.45)
    room.fill(fee="0.0345678")
    room.wait(20, step=10)
    room.command("amend", quantity="97.77" if "buy" in text else "0.97")
    end(room)
    said = [*room.said, *room.alerts, *(f"{each.title} {each.body}" for each in room.letters)]
    without_times = [re.sub(r"\d{4}-\d\d-\d\dT\S+", "", each) for each in said]
    assert len(said) > 20 and room.journal.results()
    if "buy" not in text:  # a seller's bare figures are coins
        without_times = re.findall(r"\S+ USD", " ".join(without_times))
    assert [each for each in without_times if UNROUNDED.search(each)] == []


def test_a_balance_is_rounded_down_and_what_is_to_be_paid_in_up():
    assert amount_held(Decimal("99.999"), "EUR") == "99.99 EUR"
    assert amount_needed(Decimal("31.140467198"), "EUR") == "31.15 EUR"


async def test_a_rest_has_the_fee_in_every_message_if_the_quantity_has():
    room = Room(WITH_FEE, 149)
    reject(room)
    told = " ".join([*(each.body for each in room.letters), *(each for each in room.said if "unconverted" in each)])
    assert "100.00 USD stays unconverted" in told and "99.60 USD" not in told


async def test_a_cancelled_horizon_says_who_cancelled_it():
    room = Room()
    cancel(room)
    assert "since you cancelled it" in room.letters[-1].body and "You cancelled it." in room.letters[-1].news.brief


async def test_the_answer_to_a_command_names_no_topic():
    assert Room().command("abandon").startswith("Refused: no horizon that has ended")


async def test_the_warning_of_a_limit_ends_when_the_price_is_back():
    room = Room("position.limit_price = 135", 130)
    room.wait(2)
    assert ["holding an order back" in each for each in room.alerts] == [True]
    room.price = 136
    room.wait(2)
    assert room.alerts == []


def test_a_venue_that_begins_a_sentence_gets_no_name_that_it_does_not_have():
    assert found("keys", "ok", "binanceus takes them", "it trades").message == "binanceus takes them. It trades."


async def test_the_warning_of_a_pause_ends_with_it():
    room = Room()
    room.command("pause")
    room.runtime.announce("warning", STILL_PAUSED)
    room.wait(2)
    assert STILL_PAUSED in room.alerts
    room.command("resume")
    room.wait(2)
    assert STILL_PAUSED not in room.alerts


def test_each_part_of_a_basket_names_only_its_own_coin():
    basket = {"side": "buy", "quantity": 100, "split": {"BTC/EUR": "70%", "ETH/EUR": "30%"}}
    said = [summarize_config(part, 0)[0].split(" on ")[0] for part in parse_positions({"position": basket})]
    assert said == ["It will spend 70 EUR to buy BTC", "It will spend 30 EUR to buy ETH"]
