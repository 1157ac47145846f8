"""What must also be true after a run in which orders rest."""

import collections
import itertools
from datetime import UTC
from decimal import Decimal

import pytest

from agent.core.times import NEVER, SECOND, parse_time
from agent.executor.evidence import BALANCE_LAG_S
from agent.reports.period import Period
from agent.reports.statement import make_statement
from tests.simulation.book import MAKER_FEE, MakerTrade
from tests.simulation.judge import CLOCK_US, Judge
from tests.simulation.market import FEE, LIMITS
from tests.simulation.owner import EXECUTOR_FAULTS, GAP_S
from tests.simulation.resting import ORDINARY, SLOW_CANCELS

GRACE_US = 2 * SECOND  # for an order to leave the book
CLOCK_FAULTS = {"wrong clock", "clock drift"}
# For how long each fault can keep an order in the book that we want out of it.
HINDRANCES_S = {
    **dict.fromkeys(["lost cancel", "ignored cancel", "queued cancel", "throttled", "lost request"], 5),
    **dict.fromkeys(["slow exchange", "lost reply", "not found yet", "outage", "lost acknowledgement"], 12),
    **dict.fromkeys(["failed look-ups", "late request", "second executor", "second daemon", *CLOCK_FAULTS], 60),
}

RETRY_S = 7  # for two further attempts


class RestingJudge(Judge):
    def __init__(self, world):
        super().__init__(world)
        self.faults, self.settings = set(world.faults), world.owner.history[0]
        self.offers = [offer for offer in self.market.offers_made if offer.trade.client_id]
        self.is_ordinary = self.faults <= set(ORDINARY) and not world.broker.old_rules
        self.has_no_outage = self.faults <= {*ORDINARY, *SLOW_CANCELS} and not world.broker.old_rules
        if "balance" in self.settings.job and "old agent journal" in self.faults:
            # A copy from before a horizon opened sizes it anew by the balance, with what has traded on top.
            self.owed = set(
                {each.start_us: each for each in sorted(self.owed, key=lambda each: each.quantity)}.values()
            )

    def _orders_by_id(self):
        """Old copies give an id again. It means the last order that had it before it was last sent."""
        orders, sent_us = {}, {sent.client_id: sent.time_us for sent in self.market.sent}
        for heard in self.heard["orders"]:
            if heard.time_us <= sent_us.get(heard.body["id"], 0) or heard.body["id"] not in orders:
                orders[heard.body["id"]] = heard.body
        return orders

    def _is_of_a_forgotten_order(self, heard, trade):
        """Whether it says that nothing traded under an id which the executor's journal then forgot, and used again."""
        is_earlier = trade and heard.time_us < trade.time_us
        return self.world.faults.keys() & EXECUTOR_FAULTS and is_earlier and not Decimal(heard.body["quantity"])

    def _is_uninformed(self, result):
        """An old copy also obeys `abandon` before it has been told of the trades that it lacks."""
        return super()._is_uninformed(result) or (result.cause == "abandon" and "old agent journal" in self.faults)

    def _check_closing(self, event, first_real_us):
        is_sized_anew = "balance" in self.settings.job and {"fee in coin", "old agent journal"} <= self.faults
        if not (is_sized_anew or (event["outcome"] == "short" and {"abandon", "old agent journal"} <= self.faults)):
            super()._check_closing(event, first_real_us)

    @property
    def _clock_us(self):
        return CLOCK_US if self.faults & CLOCK_FAULTS else SECOND // 10

    def check(self):
        self.nothing_was_placed_again_before_it_had_ended()
        super().check()
        self.the_statement_is_the_account()
        self.trades_kept_their_gap()
        self.the_owners_orders_are_untouched()
        self.no_order_outlives_us()
        self.a_stop_a_pause_and_giving_up_clear_the_book()
        if self.has_no_outage:
            self.no_alert_was_raised()
            self.the_rest_crossed_on_time()
            self.no_rest_was_stranded()
        if self.is_ordinary:
            self.the_guarantee_held()

    def _start_us(self, order_id):
        return parse_time(self.orders[order_id]["horizon_start"])

    def nothing_was_placed_again_before_it_had_ended(self):
        """What has traded, what is in the book and what arrives could all trade, so together they must fit."""
        quantities = {owed.start_us: owed.quantity for owed in self.owed}
        for trade, others, fills in self.market.arrivals:
            start_us, order = self._start_us(trade.client_id), self.orders[trade.client_id]
            offered = [left for order_id, left in others if self._start_us(order_id) == start_us]
            traded = (each.quantity for each in self.market.fills[:fills] if self._start_us(each.client_id) == start_us)
            asked = trade.asked * (trade.ticket.limit if trade.side == "buy" else 1)
            total = sum(traded) + sum(offered) + asked
            most = max(Decimal(order["context"]["horizon_quantity"]), quantities.get(start_us, 0))
            assert total <= most, f"placed again, for {total} in all: {trade}"
            assert not (offered and isinstance(trade, MakerTrade)), f"placed again beside {others}: {trade}"
        stays = {offer.trade.client_id: offer for offer in self.offers}
        for heard in self.heard["fills"]:
            if offer := stays.get(heard.body["order_id"]):
                is_in_book = offer.trade.time_us <= heard.time_us < offer.ended_us
                assert not is_in_book, f"reported while it was in the book: {heard.body}"

    def the_statement_is_the_account(self):
        statement = make_statement(self.world.agent.config, self.world.records, Period(UTC))
        lines = [line for section in statement.sections for line in section.lines]
        ours = sorted((each.order_id, each.coins, each.cash, each.fees) for line in lines for each in line.trades)
        theirs = sorted(
            (each.client_id, each.amount, each.cost, {"BTC": each.coin_fee} if each.coin_fee else {"USD": each.fee})
            for each in self.market.trades
            if each.amount
        )
        differences = [each for each in (*ours, *theirs) if (each in ours) != (each in theirs)]
        assert ours == theirs, f"the statement differs by {differences}"
        for result in (line.result for line in lines if line.result and line.outcome != "unconfirmed"):
            trades = self.traded.get(result.start_us, [])
            made, moved = [each for each in trades if isinstance(each, MakerTrade)], self._moved(result.start_us)
            gross = {each: each.amount if each.side == "buy" else each.cost for each in trades}
            fees = sum(gross[each] * (MAKER_FEE if each in made else FEE) for each in trades)
            if trades and result not in self.world.records.results:  # it was completed, at its average price
                price = sum(each.cost for each in trades) / sum(each.amount for each in trades)
                fees = sum(each.coin_fee * price or each.fee for each in trades)
                fees /= price if self.settings.side == "buy" else 1
            saved = sum(gross[each] for each in made) * (FEE - MAKER_FEE)
            assert result.converted == moved, f"the statement has {result}, but the account moved by {moved}"
            stated = [float(each) for each in (result.proceeds, result.fees, result.fees_saved)]
            real = [float(each) for each in (sum(gross.values()) - fees, fees, saved)]
            assert stated == pytest.approx(real, rel=1e-9), f"proceeds, fees and fees saved are {real}: {result}"
            share = float(sum(each.quantity for each in made) / (moved or 1))
            lots = len(trades) * 0.01 / float(moved or 1) if self.settings.side == "buy" else 1e-9  # whole cents
            assert result.maker_share == pytest.approx(share, abs=lots), f"the maker share is {share}: {result}"

    def trades_kept_their_gap(self):
        if "rate" in self.settings.job and not self.faults & {*EXECUTOR_FAULTS, "slow exchange", "late request"}:
            for earlier, later in itertools.pairwise(self.market.fills):
                is_apart = later.time_us - earlier.time_us >= GAP_S * SECOND
                assert is_apart or earlier.client_id == later.client_id, f"too soon after {earlier}: {later}"

    def the_owners_orders_are_untouched(self):
        for offer in self.market.offers_made:
            assert offer.trade.client_id or not offer.was_asked_to_cancel, f"the owner's order: {offer.trade}"

    def no_order_outlives_us(self):
        assert not self.market.ours, f"still in the book at the end: {self.market.ours[0].trade}"
        expiries_us = collections.defaultdict(list)
        for order in (heard.body for heard in self.heard["orders"] if heard.body.get("post_only")):
            expiries_us[order["id"]].append(parse_time(order["expires_at"]))
        sent_us = {sent.client_id: sent.time_us for sent in reversed(self.market.sent)}
        for trade in (offer.trade for offer in self.offers):
            left_us = max(expiries_us[trade.client_id]) - sent_us[trade.client_id] + self._clock_us
            assert trade.ticket.lifetime_s * SECOND <= left_us, f"its expiry is not its order's: {trade}"

    def a_stop_a_pause_and_giving_up_clear_the_book(self):
        for cause, since_us, until_us, start_us in self._times_without_orders():
            for offer in self.offers:
                first_us = max(since_us, offer.trade.time_us)
                is_meant = start_us is None or self._start_us(offer.trade.client_id) == start_us
                if is_meant and min(until_us, offer.ended_us) > first_us + self._grace_us:
                    assert self._was_hindered(since_us, first_us + self._grace_us), (
                        f"in the book after {cause}: {offer.trade}"
                    )

    @property
    def _grace_us(self):
        return GRACE_US * (2 if self.market.has_short_limit else 1)

    def _times_without_orders(self):
        """Each with its cause, and with its horizon's start if it is for only one."""
        for since_us, until_us in self.world.owner.stops:
            yield "a stop", since_us, until_us, None
        states, given_up = self.heard["state"], {}
        for is_paused, group in itertools.groupby(enumerate(states), lambda pair: pair[1].body["paused"]):
            indexes = [index for index, _ in group]
            if is_paused:
                until_us = states[indexes[-1] + 1].time_us if indexes[-1] + 1 < len(states) else NEVER
                yield "a pause", states[indexes[0]].time_us, until_us, None
        for heard in states:
            for start in heard.body["given_up"]:
                given_up.setdefault(parse_time(start), heard.time_us)
        for start_us, since_us in given_up.items():
            yield "giving up", since_us, NEVER, start_us

    def _was_hindered(self, since_us, until_us):
        """Whether a request failed or the broker was away about then, or a process was killed or still starting."""
        world = self.world
        for time_us, fault in world.times_of_faults:
            if fault in HINDRANCES_S and since_us - HINDRANCES_S[fault] * SECOND <= time_us <= until_us:
                return True
        return not world.was_running(world.executor, since_us, until_us) or world.broker.old_rules

    def the_rest_crossed_on_time(self):
        late_s = 2 + 2 * ("lingering hold" in self.faults) + 5 * bool(self.faults & set(SLOW_CANCELS))
        assert self.world.results, "no horizon has closed"
        for result in self.world.results:
            fills = [each for each in self.market.fills if self._start_us(each.client_id) == result.start_us]
            assert result.outcome == "converted", f"not converted: {result}"
            late_us = fills[-1].time_us - result.end_us
            has_risen = result is not self.world.results[0] or "own order" in self.faults
            if "balance" in self.settings.job and has_risen:
                late_us -= BALANCE_LAG_S * SECOND  # a window as short as these ends before a rise can be trusted
            if self._has_missed_at_the_deadline(result):
                late_us -= RETRY_S * SECOND
            assert late_us <= late_s * SECOND, f"the rest crossed {late_us / SECOND} s after the deadline"

    def _has_missed_at_the_deadline(self, result):
        """Whether the price has moved past the limit of the deadline's order while that was on its way."""
        missed = (
            self.orders[each.body["order_id"]] for each in self.heard["fills"] if each.body["status"] == "expired"
        )
        return any(it["reason"] == "deadline" and parse_time(it["horizon_start"]) == result.start_us for it in missed)

    def no_rest_was_stranded(self):
        """A purchase that crosses leaves its room to slip unspent, and a budget or a balance its room for the fee."""
        for owed in self.owed:
            trades, left = self.traded[owed.start_us], owed.quantity - self._moved(owed.start_us)
            most = Decimal(0)
            if owed.side == "buy":
                last_us = max(parse_time(self.orders[each.client_id]["time"]) for each in trades)
                late = {each.body["order_id"] for each in self.heard["fills"] if each.time_us >= last_us}
                for each in {*trades[-2:], *(each for each in trades if each.client_id in late)}:  # out together
                    most += 0 if isinstance(each, MakerTrade) else each.asked * each.ticket.limit - each.cost
                    most += LIMITS.step * each.ticket.limit
            if owed.budget or (owed.side == "sell" and "balance" in self.settings.job):
                most += owed.quantity * (FEE + Decimal("0.0006"))
            if not self.settings.has_min_order and LIMITS.min_quantity * 10_000 <= owed.quantity:
                most += LIMITS.min_quantity
            assert left <= most, f"a rest of {left} is stranded: {owed}"

    def no_alert_was_raised(self):
        results = self.world.results
        for message in (heard.body["message"] for heard in self.heard["alerts"]):
            is_the_owners = "own order" in self.faults and "is on hold at the exchange" in message
            has_missed = "found nothing to trade" in message and any(map(self._has_missed_at_the_deadline, results))
            assert is_the_owners or has_missed, f"an alert: {message}"

    def the_guarantee_held(self):
        """It goes by the price at which an order is given, so what a crossing one lost on its way is added back."""
        buying = self.settings.side == "buy"
        for result in self.world.results:
            if not result.in_bounds or result.interrupted or (result.carried_out and not result.converted):
                continue
            slipped = sum(
                abs(trade.cost - trade.amount * Decimal(self.orders[trade.client_id]["price"]))
                for trade in self.traded[result.start_us]
                if not isinstance(trade, MakerTrade)
            )
            room = float(slipped / sum(trade.cost for trade in self.traded[result.start_us]))
            assert not result.promised_ratio or 1 / result.promised_ratio >= result.plan.guarantee - room - 1e-9, (
                f"the guarantee is broken: {result}"
            )
            if result.plan.window_us and (prices := self._prices_between_the_windows(result, buying)):
                ratio = result.average_price / min(prices) if buying else max(prices) / result.average_price
                assert result.promised_ratio == pytest.approx(ratio), f"the ratio is {ratio}: {result}"

    def _prices_between_the_windows(self, result, buying):
        opened = {parse_time(each.body["horizon_start"]): each.body for each in self._events("horizon_opened")}
        since_us = parse_time(opened[result.start_us]["time"]) + result.plan.window_us
        until_us = result.end_us - (result.plan.lasting.lead_us if result.plan.lasting else result.plan.window_us)
        return [float(top[buying]) for time_us, top in self.market.past_tops if since_us <= time_us < until_us]
