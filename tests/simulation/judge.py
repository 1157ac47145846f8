"""What must be true after every run. The judge knows the account and what was published, and trusts no journal."""

import collections
import itertools
from decimal import Decimal
from typing import NamedTuple

import pytest

from agent.core.money import WIDEST_SPREAD
from agent.core.times import SECOND, parse_time
from agent.executor.gateway import LEASE_S
from tests.simulation.market import COARSE_STEP, LIMITS, SPREAD, START
from tests.simulation.owner import EXECUTOR_FAULTS, GAP_S, JOURNAL_FAULTS, KEEP

COLLAR, RECENT_US = 0.01, 130 * SECOND  # the default collar, and how far back the price that it starts from may lie
CLOCK_US = 6 * SECOND  # a clock that is wrong by less than this may be followed


class Owed(NamedTuple):
    """A horizon, as its orders described it."""

    start_us: int
    end_us: int
    side: str
    quantity: Decimal
    budget: Decimal  # 0 if there is none


class Judge:
    def __init__(self, world):
        self.world, self.market, self.heard = world, world.market, world.broker.heard
        self.orders = self._orders_by_id()
        self.traded = collections.defaultdict(list)  # by the horizon's start
        self.owed = set()
        for trade in self.market.trades:
            order = self.orders[trade.client_id]
            if trade.amount:
                start_us, context = parse_time(order["horizon_start"]), order["context"]
                self.traded[start_us].append(trade)
                quantity, budget = Decimal(context["horizon_quantity"]), Decimal(context["budget"] or 0)
                self.owed.add(Owed(start_us, parse_time(context["horizon_end"]), trade.side, quantity, budget))

    def _orders_by_id(self):
        """An id means the first order that had it. But one that was only filled on paper may be given anew, and so
        may one that expired unsent, once both journals have forgotten it."""
        practised = {heard.body["order_id"] for heard in self.heard["fills"] if heard.body["paper"]}
        orders, faults = {}, set(self.world.faults)
        sent_us = {trade.client_id: trade.time_us for trade in reversed(self.market.trades)}
        for order in (heard.body for heard in self.heard["orders"]):
            first = orders.setdefault(order["id"], order)
            is_forgotten = faults & JOURNAL_FAULTS and faults & EXECUTOR_FAULTS and first["expires_at"]
            if is_forgotten and parse_time(first["expires_at"]) < parse_time(order["time"]) < sent_us.get(
                order["id"], 0
            ):
                orders[order["id"]] = order
            elif first != order and order["id"] in practised:
                practised.remove(order["id"])
                orders[order["id"]] = order
        return orders

    def check(self):
        self.nothing_traded_twice()
        self.the_balance_moved_only_by_these_trades()
        self.the_job_kept_to_its_limits()
        self.the_reserve_was_kept()
        self.no_horizon_passed_as_empty_while_there_was_money()
        self.no_start_was_refused_for_what_passes()
        self.no_deadline_came_early()
        self.every_price_is_within_the_collar()
        self.nothing_was_sent_in_a_pause()
        self.every_report_equals_its_trade()
        self.every_result_equals_the_account()
        self.every_horizon_ended_and_none_short_without_cause()

    def _moved(self, start_us):
        return sum(trade.quantity for trade in self.traded.get(start_us, []))

    def _dust(self, owed):
        """The owner's smallest order. A balance can be so small that this is much of it."""
        history = [each for each in self.world.owner.history if each.side == owed.side]
        quantity = max(each.quantity for each in history) if "balance" in history[0].job else owed.quantity
        quantity = max(quantity, owed.budget or 0)
        return Decimal("0.03") * quantity + LIMITS.min_quantity

    def _events(self, kind):
        return [heard for heard in self.heard["events"] if heard.body["event"] == kind]

    def nothing_traded_twice(self):
        """Each stretch of time has one horizon, of a size that the owner asked for, and that is all that it moved."""
        placed = collections.Counter(trade.client_id for trade in self.market.trades if trade.amount)
        assert set(placed.values()) <= {1}, "an order traded twice"
        history = self.world.owner.history
        for owed in self.owed:
            stated = {(settings.side, settings.quantity) for settings in history}
            assert "balance" in history[0].job or (owed.side, owed.budget or owed.quantity) in stated
            assert self._moved(owed.start_us) <= owed.quantity, f"more was traded than {owed}"
        for earlier, later in itertools.pairwise(sorted(self.owed)):
            assert earlier.end_us <= later.start_us, f"the same time was traded twice: {earlier} and {later}"
        if not any(settings.repeats for settings in history):
            assert len(self.owed) <= 1, "a single horizon was converted more than once"
        if history[0].job == "window" and not set(self.world.faults) & JOURNAL_FAULTS:
            assert len(self.owed) <= 1, "one day was converted more than once"

    def the_balance_moved_only_by_these_trades(self):
        trades = list(itertools.chain(*self.traded.values()))
        coins = sum(trade.amount if trade.side == "buy" else -trade.amount - trade.coin_fee for trade in trades)
        assert self.market.balances["BTC"] == START["BTC"] + self.market.moved_by_owner["BTC"] + coins
        assert min(self.market.balances.values()) >= 0

    def the_job_kept_to_its_limits(self):
        """A balance that was counted twice would close a horizon short, which the last check notices."""
        history, faults = self.world.owner.history, set(self.world.faults)
        job, trades = history[0].job, [trade for trade in self.market.trades if trade.amount]
        for owed in self.owed:
            assert bool(owed.budget) == (owed.side == "buy" and ("balance" in job or job == "fee included"))
            if owed.budget and not faults & EXECUTOR_FAULTS:  # only the executor's journal has the real fees
                assert sum(trade.cost + trade.fee for trade in self.traded[owed.start_us]) <= owed.budget
        if "rate" in job:
            for trade in trades:
                assert trade.quantity <= max(each.max_order for each in history if each.side == trade.side)
            # A request can outlive its sender, and arrive just before its successor's.
            if not (faults & EXECUTOR_FAULTS or faults & {"slow exchange", "late request"}):
                for earlier, later in itertools.pairwise(trades):
                    assert later.time_us - earlier.time_us >= GAP_S * SECOND, f"too soon after {earlier}: {later}"
            if not faults & {"throttled", "lost request", "thin book", "one-sided book"}:  # so the book could be read
                for sent in (each for each in self.market.sent if "post_only" not in self.orders[each.client_id]):
                    order = self.orders[sent.client_id]
                    beyond = Decimal(order["limit_price"] or sent.best_price) - sent.best_price
                    could_fill = beyond <= 0 if order["side"] == "sell" else beyond >= 0
                    assert could_fill, f"a turn went to an order whose limit the book did not meet: {sent}"

    def the_reserve_was_kept(self):
        """No executor can know of a withdrawal that comes after it has read the balance, or that the balance hides."""
        faults = set(self.world.faults)
        is_hidden = "lagging balance" in faults and (self.market.withdrawn_us or faults & EXECUTOR_FAULTS)
        if "balance" not in self.world.owner.history[0].job or is_hidden:
            return
        for trade, left in self.market.left_after:
            sent_us = min(sent.time_us for sent in self.market.sent if sent.client_id == trade.client_id)
            was_overtaken = any(sent_us - 1.5 * SECOND <= each <= trade.time_us for each in self.market.withdrawn_us)
            is_kept = left >= KEEP[trade.currency] or not trade.amount
            assert is_kept or was_overtaken, f"the reserve was touched: {trade}"

    def no_horizon_passed_as_empty_while_there_was_money(self):
        history = self.world.owner.history
        if set(self.world.faults) & {"paper first", "paper executor"}:  # they go by a pretend balance
            return
        for heard in self._events("horizon_empty"):
            if any(-12 * SECOND < heard.time_us - until_us < 5 * SECOND for until_us, *_ in self.market.stale_balances):
                continue  # a horizon as short as these cannot wait for as long as a balance may lag
            since_us, past = parse_time(heard.body["horizon_start"]), self.market.past_balances
            then = [balances for time_us, balances in past if time_us <= since_us][-1:]
            then += [balances for time_us, balances in past if since_us < time_us <= heard.time_us]
            spoken_for = self._left_in_earlier_horizons(since_us)
            least = min((each[s.unit] - KEEP[s.unit] - spoken_for) / s.quantity for each in then for s in history)
            assert least <= Decimal("0.035"), f"{heard.body['message']} But the account had {then}"

    def _left_in_earlier_horizons(self, start_us):
        """What they had still to convert at that time, with room for the fee."""
        closed = {each.body["horizon_start"] for each in self._events("horizon_closed") if each.time_us <= start_us}
        quantities = {
            parse_time(order["horizon_start"]): Decimal(order["context"]["horizon_quantity"])
            for order in self.orders.values()
            if order["horizon_start"] not in closed and parse_time(order["horizon_start"]) < start_us
        }
        trades = (trade for key in quantities for trade in self.traded.get(key, []) if trade.time_us <= start_us)
        return (sum(quantities.values()) - sum(trade.quantity for trade in trades)) * Decimal("1.02")

    def no_start_was_refused_for_what_passes(self):
        for refused in [*self.world.agent.refusals, *self.world.executor.refusals]:
            passes = any(words in refused.cause for words in ("has no market", "clock is", "no answer", "slow down"))
            assert not (passes and refused.had_begun), f"a position that had begun was stopped: {refused.cause}"

    def no_deadline_came_early(self):
        for heard in self.heard["orders"]:
            order = heard.body
            assert heard.time_us >= parse_time(order["horizon_start"]) - CLOCK_US, f"not open yet: {order}"
            if order["reason"] == "deadline" and not order["context"]["min_gap_s"]:
                assert heard.time_us >= parse_time(order["context"]["horizon_end"]) - CLOCK_US, f"early: {order}"

    def every_price_is_within_the_collar(self):
        """Measured from the fair price, which neither a thin book nor our own trades can move."""
        faults, room = self.world.faults, COLLAR + 0.002
        if self.market.is_coarse:
            room += float(COARSE_STEP) / min(fair for _, fair in self.market.fair_prices)
        if "thin book" in faults and ("lost executor journal" in faults or "second executor" in faults):
            room += WIDEST_SPREAD  # the anchor has gone with the journal, and a new one may be taken from a dented book
        for trade in itertools.chain(*self.traded.values()):
            recent = [fair for at_us, fair in self.market.fair_prices if 0 <= trade.time_us - at_us <= RECENT_US]
            if trade.side == "sell":
                assert trade.worst_price >= min(recent) * (1 - room), f"past the collar: {trade}"
            else:
                assert trade.worst_price - SPREAD <= max(recent) * (1 + room), f"past the collar: {trade}"

    def nothing_was_sent_in_a_pause(self):
        """An executor knows of a pause once it has been handed the state. Under access rules that hide the state, it
        must stop within its lease of the pause being confirmed."""
        for sent in self.market.sent:
            journal = self.orders[sent.client_id]["context"]["journal"]
            if self.world.broker.old_rules:
                states, grace_us = self.heard["state"], (LEASE_S + 0.1) * SECOND
            else:
                states, grace_us = sent.life.states, 0
            states = [each for each in states if (each.body["claim"] or {}).get("journal") == journal]
            known = [each for each in states if each.time_us < sent.time_us - grace_us][-1:]
            known += [each for each in states if sent.time_us - grace_us <= each.time_us <= sent.time_us]
            assert not (known and all(each.body["paused"] for each in known)), f"sent in a pause: {sent}"

    def every_report_equals_its_trade(self):
        trades = {trade.client_id: trade for trade in self.market.trades if trade.amount}
        for heard in self.heard["fills"]:
            report, trade = heard.body, trades.get(heard.body["order_id"])
            if report["paper"] or self._is_of_a_forgotten_order(heard, trade):
                continue
            assert Decimal(report["quantity"]) == (trade.quantity if trade else 0), f"{report}, but {trade}"
            if trade:
                assert Decimal(report["price"]) == pytest.approx(trade.cost / trade.amount)
                assert Decimal(report["fee"]) == trade.fee

    def _is_of_a_forgotten_order(self, heard, trade):
        return False

    def every_result_equals_the_account(self):
        first_real_us = min((trade.time_us for trade in self.market.trades if trade.amount), default=None)
        for result in self.world.results:
            trades, moved = self.traded.get(result.start_us, []), self._moved(result.start_us)
            if result.mode == "paper":
                if result.outcome == "unconfirmed":
                    continue
                assert not trades, f"paper fills settled a horizon that traded live: {result}"
                continue
            buying = any(trade.side == "buy" for trade in trades)
            assert result.converted <= moved, f"{result}, but the account moved by {moved}"
            if result.outcome != "unconfirmed" and not self._is_uninformed(result):
                assert moved == result.converted, f"{result}, but the account moved by {moved}"
                gross = sum(trade.amount if buying else trade.cost for trade in trades)
                assert float(result.proceeds + result.fees) == pytest.approx(float(gross))
                price = trades and sum(trade.cost for trade in trades) / sum(trade.amount for trade in trades)
                assert result.average_price == pytest.approx(float(price or 0), rel=1e-9)
        closings, faults = [heard.body for heard in self._events("horizon_closed")], self.world.faults
        if self._may_be_uninformed:
            closings = [event for event in closings if event["outcome"] != "short"]
        elif "old agent journal" in faults and self.world.broker.old_rules:
            # Only the broker can tell an old copy that a horizon was given up since, so here it may be taken up again.
            closings = list({event["horizon_start"]: event for event in closings}.values())
        for event in closings:
            self._check_closing(event, first_real_us)

    def _is_uninformed(self, result):
        return result.cause == "time" and self._may_be_uninformed

    @property
    def _may_be_uninformed(self):
        """An old copy gives up before it can be told that it is old, if the broker is away or look-ups fail."""
        faults = self.world.faults
        return "old agent journal" in faults and ("outage" in faults or "failed look-ups" in faults)

    def _check_closing(self, event, first_real_us):
        start_us = parse_time(event["horizon_start"])
        if "on paper" in event["message"]:
            is_practice = first_real_us is None or (start_us < first_real_us and not self.traded.get(start_us))
            if "old agent journal" in self.world.faults:  # a copy from before the paper fills may trade it for real
                is_practice = is_practice or parse_time(event["time"]) < first_real_us
            assert is_practice or event["outcome"] == "unconfirmed", f"on paper, after a real trade: {event}"
            return
        if event["outcome"] != "converted":
            assert "best price" not in event["message"]
        owed = next((owed for owed in self.owed if owed.start_us == start_us), None)
        if owed is None:
            assert event["outcome"] != "converted", f"nothing was traded: {event}"
        elif event["outcome"] != "unconfirmed":
            left = owed.quantity - self._moved(start_us)
            assert Decimal(event["unconverted"]) == left, f"{event}, but {left} is left"
            assert event["outcome"] == "short" or left <= self._dust(owed), f"{event}, but {left} is left"

    def _was_sized_by_an_old_balance(self, result):
        """A horizon as short as these cannot wait for as long as a balance may lag. It then sells what is there."""
        history = self.world.owner.history
        left = (
            each[s.unit] - KEEP[s.unit]
            for time_us, each in self.market.past_balances
            for s in history
            if time_us > result.start_us
        )
        is_emptied = min(left, default=START["USD"]) <= Decimal("0.03") * history[0].quantity
        return result.cause == "balance" and "lagging balance" in self.world.faults and is_emptied

    def every_horizon_ended_and_none_short_without_cause(self):
        world, faults = self.world, set(self.world.faults)
        results = {result.start_us: result for result in world.results}
        if not faults & JOURNAL_FAULTS:
            opened = {parse_time(heard.body["horizon_start"]) for heard in self._events("horizon_opened")}
            warnings = [heard.body for heard in self._events("warning")]
            withdrawn = {parse_time(each["horizon_start"]) for each in warnings if "is withdrawn" in each["message"]}
            assert opened - withdrawn <= set(results) <= opened
        excuses = {
            "time": not world.owner.settings.patient or "old agent journal" in faults,  # its ids may have been used
            "balance": bool(faults & {"withdrawal", "withdrawal above the reserve"}),
            "abandon": "abandon" in faults,
            "journal": bool(faults & JOURNAL_FAULTS),
        }
        assumed = world.owner.history[0].settlement == "assumed"
        for result in results.values():
            is_dust = any(
                result.dust == result.unconverted <= self._dust(owed)
                for owed in self.owed
                if owed.start_us == result.start_us
            )
            if result.outcome != "converted" and result.mode != "paper" and not is_dust:
                is_excused = excuses.get(result.cause, assumed) or self._was_sized_by_an_old_balance(result)
                assert is_excused, f"not converted, and for no good cause: {result}"
            if result.outcome == "unconfirmed" and result.mode != "paper":
                assert not world.every_report_must_arrive, f"still unconfirmed, with all running again: {result}"
