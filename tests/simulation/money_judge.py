"""What must be true after a run of a job that is stated in money. A horizon's quantity can change here, so what may
have traded is worked out from the owner's config and commands alone."""

import collections
import itertools
from datetime import UTC
from decimal import Decimal

import pytest

from agent.core.carry import MOST_CARRIED
from agent.core.times import SECOND, parse_time
from agent.reports.period import Period
from agent.reports.statement import make_statement
from tests.simulation.market import FEE, LIMITS
from tests.simulation.money import CHANGES
from tests.simulation.owner import EXECUTOR_FAULTS, JOURNAL_FAULTS, KEEP
from tests.simulation.resting import ORDINARY, SLOW_CANCELS
from tests.simulation.resting_judge import RestingJudge

UNSEEN_S = 20  # a deposit that comes this shortly before the deadline may wait, since a rise must last to be believed


class MoneyJudge(RestingJudge):
    def __init__(self, world):
        super().__init__(world)
        self.owed = set({each.start_us: each for each in sorted(self.owed, key=lambda each: each.quantity)}.values())
        self.buying, self.from_balance = self.settings.side == "buy", "balance" in self.settings.job
        self.is_undisturbed = self.faults <= {*ORDINARY, *SLOW_CANCELS} and not world.has_had_a_limit
        self.results = {each.start_us: each for each in world.results}
        self.changes = list(self._accepted_changes())

    def _accepted_changes(self):
        """Each command that the agent has said yes to: the horizon that was open, the time, and the command."""
        commands, seen = {each["id"]: each for each in self.world.owner.commands}, set()
        opened = [each.body for each in self._events("horizon_opened")]
        for reply in (each.body for each in self._events("reply") if each.body["ok"]):
            command = commands[reply["command_id"]]
            if command["command"] in ("amend", "cancel") and command["id"] not in seen:
                seen.add(command["id"])
                starts = [
                    each["horizon_start"] for each in opened if parse_time(each["time"]) <= parse_time(reply["time"])
                ]
                yield max(map(parse_time, starts), default=None), parse_time(reply["time"]), command

    def check(self):
        self.nothing_traded_twice()
        self.nothing_was_placed_again_before_it_had_ended()
        self.the_balance_moved_only_by_these_trades()
        self.the_reserve_was_kept()
        self.no_deadline_came_early()
        self.every_price_is_within_the_collar()
        self.nothing_was_sent_in_a_pause()
        self.every_report_equals_its_trade()
        self.every_result_equals_the_account()
        self.the_statement_has_every_trade()
        self.trades_kept_their_gap()
        self.the_owners_orders_are_untouched()
        self.no_order_outlives_us()
        self.a_stop_a_pause_and_giving_up_clear_the_book()
        self.no_trade_is_beyond_the_limit()
        self.a_target_is_met_and_no_more()
        self.every_horizon_ended_and_none_short_without_cause()
        if not self.faults & JOURNAL_FAULTS:
            self.only_what_was_left_is_carried()
            if not self.faults & {"wrong clock", "clock drift"}:
                self.changes_of_mind_were_followed()
        if self.is_undisturbed:
            self.deposits_were_converted()
        if self.is_undisturbed and self.is_ordinary:
            self.the_guarantee_held()

    def _spent(self, start_us):
        """What has left the account for a horizon, as its quantity counts that."""
        with_fee = self.settings.job == "fee included" and not self.faults & EXECUTOR_FAULTS
        return sum(each.quantity + each.fee * with_fee for each in self.traded.get(start_us, []))

    def _obtained(self, trades):
        return sum(each.amount if self.buying else each.cost - (0 if each.coin_fee else each.fee) for each in trades)

    def _given_us(self, trade):
        return parse_time(self.orders[trade.client_id]["time"])

    def nothing_traded_twice(self):
        """With carrying, no more has traded by any horizon than all up to it have stated."""
        placed = collections.Counter(trade.client_id for trade in self.market.trades if trade.amount)
        assert set(placed.values()) <= {1}, "an order traded twice"
        for earlier, later in itertools.pairwise(sorted(self.owed)):
            assert earlier.end_us <= later.start_us, f"the same time was traded twice: {earlier} and {later}"
        assert self.settings.repeats or len(self.owed) <= 1, "a single horizon was converted more than once"
        if self.from_balance:
            return
        opened = {parse_time(each.body["horizon_start"]) for each in self._events("horizon_opened")}
        raised = [Decimal(each.get("quantity", 0)) for each in self.world.owner.commands]
        quantity, left = self.settings.quantity, 0
        for start_us in sorted({*opened, *self.traded, *self.results}):
            most = max([quantity + left, *(each for each in raised if each <= 10 * quantity)])
            assert self._spent(start_us) <= most, f"more was traded than {most}: {self.traded[start_us]}"
            if self.settings.carry:  # a rest can join any later horizon, so the sum is what counts
                left = most - self._spent(start_us)
                assert self._spent(start_us) <= max([(1 + MOST_CARRIED) * quantity, *raised]), "too much has piled up"

    def nothing_was_placed_again_before_it_had_ended(self):
        if "old agent journal" not in self.faults or not self.settings.joins:
            super().nothing_was_placed_again_before_it_had_ended()

    def every_result_equals_the_account(self):
        for result in self.world.results:
            trades, moved = self.traded.get(result.start_us, []), self._moved(result.start_us)
            assert result.converted <= moved, f"{result}, but the account moved by {moved}"
            if result.outcome != "unconfirmed" and not self._is_uninformed(result):
                assert moved == result.converted, f"{result}, but the account moved by {moved}"
                if result.target:
                    assert float(result.proceeds) == pytest.approx(float(self._obtained(trades)), rel=1e-12), (
                        f"other proceeds: {result}"
                    )

    def _is_uninformed(self, result):
        is_told_late = result.cause in ("cancel", "limit") and "old agent journal" in self.faults
        return super()._is_uninformed(result) or is_told_late

    def the_statement_has_every_trade(self):
        if not self.settings.target:
            return self.the_statement_is_the_account()
        statement = make_statement(self.world.agent.config, self.world.records, Period(UTC))
        ours = sorted(
            (each.order_id, each.coins, each.cash)
            for it in statement.sections
            for line in it.lines
            for each in line.trades
        )
        theirs = sorted((each.client_id, each.amount, each.cost) for each in self.market.trades if each.amount)
        assert ours == theirs, f"the statement differs by {set(ours) ^ set(theirs)}"

    def no_trade_is_beyond_the_limit(self):
        if limit := self.settings.limit_price:
            for trade in itertools.chain(*self.traded.values()):
                assert self._is_within(trade, limit), f"beyond the limit of {limit}: {trade}"

    def _is_within(self, trade, limit):
        return trade.worst_price <= limit if self.buying else trade.worst_price >= limit

    def a_target_is_met_and_no_more(self):
        """It may be passed by a smallest order, and by what better prices than the orders' have brought."""
        if not (target := self.settings.target):
            return
        least = Decimal("0.031") * self.settings.quantity if self.settings.has_min_order else 0
        for start_us, trades in self.traded.items():
            price, result = trades[-1].cost / trades[-1].amount, self.results.get(start_us)
            if result and result.outcome == "converted":
                assert self._obtained(trades) >= target, f"the target of {target} is missed: {result}"
            luck = sum(
                abs(1 - each.cost / each.amount / Decimal(self.orders[each.client_id]["price"]))
                * self._obtained([each])
                for each in trades
            )
            smallest = (least / price + LIMITS.min_quantity) if self.buying else (least + LIMITS.min_quantity) * price
            most = target * (1 + FEE + Decimal("0.0002")) + smallest * Decimal("1.1") + luck * Decimal("1.05")
            assert self._obtained(trades) <= most, f"more than the target of {target} has come: {trades}"

    def changes_of_mind_were_followed(self):
        """What was ordered before a command may still trade, and nothing that is ordered after it may break it."""
        for index, (start_us, time_us, command) in enumerate(self.changes):
            later = [each for each in self.traded.get(start_us, []) if self._given_us(each) > time_us]
            following = [each for _, _, each in self.changes[index + 1 :]]
            assert not (later and command["command"] == "cancel"), f"ordered after it was cancelled: {later}"
            if later and "quantity" in command and not any("quantity" in each for each in following):
                assert self._spent(start_us) <= Decimal(command["quantity"]), f"more was traded than {command}: {later}"
            if command.get("limit_price") and not any("limit_price" in each for each in following):
                beyond = [each for each in later if not self._is_within(each, Decimal(command["limit_price"]))]
                assert not beyond, f"beyond {command}: {beyond}"

    def only_what_was_left_is_carried(self):
        carried = 0
        for result in self.results.values():
            assert self.settings.carry or not (result.carried_in or result.carried_out), result
            assert result.carried_out <= result.unconverted * (1 + FEE) + Decimal("0.00000001"), f"too much: {result}"
            assert not (result.carried_out and result.cause in ("abandon", "cancel")), (
                f"given up, and carried: {result}"
            )
            carried += result.carried_out - result.carried_in
        assert carried >= 0, "more was carried in than out"
        if not self.from_balance and not self.faults & set(CHANGES):
            assert carried == self.world.records.state.carried, "an amount is lost between two horizons"
            for result in self.results.values():
                whole = (result.converted + result.unconverted) * (1 + FEE * (self.settings.job == "fee included"))
                assert self.settings.target or whole >= self.settings.quantity + result.carried_in - Decimal("1e-6"), (
                    f"an amount is lost: {result}"
                )

    def deposits_were_converted(self):
        """At each close, the account holds no more than the reserve, the latest deposits and dust. With a reserve, the
        executor waits until a risen balance has lasted."""
        if not self.settings.joins or self.settings.target or "rate" in self.settings.job or "own order" in self.faults:
            return
        unit, quantity = self.settings.unit, self.settings.quantity
        for closed in self._events("horizon_closed"):
            result = self.results[parse_time(closed.body["horizon_start"])]
            if result.cause == "time" and result.carried_out:  # half of so short a horizon is less than that wait
                continue
            end_us = result.end_us
            held = [balances[unit] for time_us, balances in self.market.past_balances if time_us <= closed.time_us][-1]
            late = sum(
                paid
                for time_us, paid in self.world.owner.deposits
                if end_us - UNSEEN_S * SECOND < time_us <= closed.time_us
            )
            assert held - KEEP[unit] - late <= quantity * Decimal("0.065"), f"a deposit was left: {held}, {closed.body}"

    def every_horizon_ended_and_none_short_without_cause(self):
        world, faults = self.world, self.faults
        if not faults & JOURNAL_FAULTS:
            assert {parse_time(each.body["horizon_start"]) for each in self._events("horizon_opened")} == set(
                self.results
            )
        is_emptied = bool(faults & {"withdrawal", "withdrawal above the reserve"})
        is_emptied |= self.from_balance and "lower quantity" in faults  # which can be more than a small balance
        excuses = {
            "time": not self.settings.patient or "old agent journal" in faults or world.has_had_a_limit,
            "limit": world.has_had_a_limit,
            "balance": is_emptied,
            "abandon": "abandon" in faults or world.has_given_up,
            "cancel": "cancel" in faults,
            "journal": bool(faults & JOURNAL_FAULTS),
        }
        for result in self.results.values():
            if result.outcome == "unconfirmed":
                assert not world.every_report_must_arrive, f"still unconfirmed, with all running again: {result}"
            elif result.outcome == "short" and not (
                excuses.get(result.cause) or self._was_sized_by_an_old_balance(result)
            ):
                assert self._has_given_all(result), f"not converted, and for no good cause: {result}"
        if self.is_undisturbed and self.settings.target and self.results:
            first, value = self.world.results[0], self.market.fair_prices[0][1] ** (-1 if self.buying else 1)
            is_ample = self.settings.target < Decimal("0.75") * self.settings.quantity * Decimal(value)
            assert first.outcome == "converted" or not is_ample, f"the target is missed: {first}"

    def _prices_between_the_windows(self, result, buying):
        """An amount that has joined counts only the prices since, which the engine's own tests check."""
        return [] if self._events("horizon_changed") else super()._prices_between_the_windows(result, buying)

    def _has_given_all(self, result):
        """Whether no more than a smallest order is left of what it might give."""
        return result.unconverted <= Decimal("0.031") * self.settings.quantity + LIMITS.min_quantity
