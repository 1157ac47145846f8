"""The engine's outputs and state, turned into messages."""

from collections.abc import Sequence
from decimal import Decimal

import msgspec

from agent.core.currencies import total_in, units_of
from agent.core.engine import Engine
from agent.core.expectation import expectation, horizon_after_costs
from agent.core.horizon import Horizon, Phase
from agent.core.money import ZERO, bounded, limit_price, plain, price_of, rounded
from agent.core.outputs import Event, Fill, Order
from agent.core.plan import promise
from agent.core.planning import horizon_cautions
from agent.core.price_limit import is_holding
from agent.core.state import State
from agent.core.terms import Terms
from agent.core.times import SECOND, iso, parse_duration
from agent.mqtt.messages import (
    Booked,
    Cancellation,
    EventMessage,
    FillMessage,
    LastingMessage,
    OrderContext,
    OrderMessage,
    OrderWatermark,
    PlanMessage,
    StateMessage,
)
from agent.mqtt.topics import Topics, order_ids
from agent.mqtt.topics import order_id as order_id


def _time(time_us: int | None) -> str | None:
    return None if time_us is None else iso(time_us)


def _price(price: float | None) -> str | None:
    return plain(rounded(price, 12)) if price else None


def _amount(amount: Decimal | None) -> str | None:
    return None if amount is None else bounded(amount)


def _claim(state: State) -> OrderWatermark | None:
    if state.journal_id is None or state.used_until_us is None:
        return None
    return OrderWatermark(journal=state.journal_id, orders=state.orders_given, until=iso(state.used_until_us))


def _booked(state: State) -> Booked:
    """A recovery counts as booked only once no trade of it waits for room in a horizon."""
    starts = [horizon.start_us for horizon in state.horizons]
    is_waiting = any(each.fill.horizon_start_us in starts for each in state.recovered)
    since_us = min((each for each in (state.booked_from_us, *starts) if each is not None), default=None)
    return Booked(recovery=None if is_waiting else state.recovery, since=_time(since_us))


def _lasting(horizon: Horizon) -> LastingMessage | None:
    if (lasting := horizon.plan.lasting) is None:
        return None
    return LastingMessage(guarantee=lasting.guarantee, turns=lasting.turns, until=iso(horizon.end_us - lasting.lead_us))


class MessageEncoder:
    """The encoder of one position's outputs and state as messages."""

    def __init__(self, terms: Terms, topics: Topics, synthetic: bool = False) -> None:
        self.topics = topics
        self._terms, self._synthetic = terms, synthetic
        self._expire_us = parse_duration(terms.orders.expire_after)

    def order(self, order: Order) -> OrderMessage:
        return self.orders([order])[0]

    def orders(self, orders: Sequence[Order]) -> list[OrderMessage]:
        """The messages for some orders. A replay has hundreds at a time. It is quicker to work out one field for them
        all and then the next, and to copy what the orders of a horizon share, than to make each message by itself."""
        expire_us, replace = self._expire_us, msgspec.structs.replace
        keys = [(each.horizon_start_us, each.symbol, each.buying) for each in orders]
        blanks = {key: self._blank_order(*key) for key in set(keys)}
        columns = zip(
            orders,
            [blanks[key] for key in keys],
            order_ids(self.topics, [(each.horizon_start_us, each.sequence) for each in orders]),
            [iso(each.time_us) for each in orders],
            [None if each.reason in ("deadline", "finish") else iso(each.time_us + expire_us) for each in orders],
            [plain(each.quantity) for each in orders],
            [plain(each.cumulative_quantity) for each in orders],
            [plain(each.price) for each in orders],
            [None if limit is None else plain(limit) for limit in self._limits(orders)],
            strict=True,
        )
        messages = []
        for order, blank, name, time, expires_at, quantity, total, price, limit in columns:
            message = replace(
                blank,
                id=name,
                sequence=order.sequence,
                time=time,
                expires_at=expires_at,
                quantity=quantity,
                cumulative_quantity=total,
                price=price,
                limit_price=limit,
                reason=order.reason,
                late=order.late,
            )
            if order.rests_until_us is not None:
                message = replace(message, expires_at=iso(order.rests_until_us), limit_price=price, post_only=True)
            messages.append(message)
        return messages

    def _limits(self, orders: Sequence[Order]) -> list[Decimal | None]:
        """The worst price that each order accepts, if there is one."""
        slippage, limits = self._terms.orders.slippage, []
        for order in orders:
            limit = None if order.stale else limit_price(order.price, slippage, order.buying)
            limits.append((min if order.buying else max)(limit or order.limit, order.limit) if order.limit else limit)
        return limits

    def _blank_order(self, start_us: int, symbol: str, buying: bool) -> OrderMessage:
        """A message that has only what all orders of a horizon share."""
        return OrderMessage(
            schema=1,
            id="",
            mode=self.topics.mode,
            agent=self.topics.agent,
            sequence=0,
            horizon_start=iso(start_us),
            time="",
            expires_at=None,
            symbol=symbol,
            side="buy" if buying else "sell",
            quantity="",
            cumulative_quantity="",
            price="",
            limit_price=None,
            reason="deadline",
            unit=units_of(symbol, buying).given,
            synthetic=self._synthetic,
        )

    def cancellations(self, state: State) -> list[Cancellation]:
        return [
            Cancellation(order_id=order_id(self.topics, horizon.start_us, order.sequence), passed=resting.is_passed)
            for horizon in state.horizons
            if (resting := horizon.resting) and resting.is_cancelled and (order := resting.order)
        ]

    def limit_price(self, state: State) -> Decimal | None:
        """The limit of the latest horizon in this market. The executor holds orders to it that were given before."""
        latest = next(reversed(state.horizons), None)
        is_ours = latest and (latest.symbol, latest.buying) == (self._terms.market.symbol, self._terms.buying)
        return latest.limit.price if latest and is_ours and latest.limit else None

    def live_order(self, order: Order, engine: Engine, later: int, recent: tuple[float, float] | None) -> OrderMessage:
        """An order's message with its context. The engine has given `later` orders since, and `recent` is a bid and an
        ask."""
        state, horizon = engine.state, engine.state.find(order.horizon_start_us)
        if horizon is None or state.journal_id is None:
            return self.order(order)
        bid, ask = recent if recent and order.symbol == self._terms.market.symbol else (None, None)
        context = OrderContext(
            journal=state.journal_id,
            number=state.orders_given - later,
            horizon_end=iso(horizon.end_us),
            horizon_quantity=plain(horizon.quantity),
            give_up_at=_time(engine.give_up_us(horizon)) if horizon.ended else None,
            trades_in=state.mode,
            first_executor=state.first_executor,
            executor=state.last_executor,
            recent_bid=_price(bid),
            recent_ask=_price(ask),
            keep=None if horizon.keep is None else plain(horizon.keep),
            budget=plain(horizon.budget) if horizon.budget else None,
            min_gap_s=horizon.rate.gap_us / SECOND if horizon.rate else None,
            sole=engine.is_in_sole_horizon,
            booked=_booked(state),
            configured=plain(horizon.configured) if horizon.configured else msgspec.UNSET,
        )
        return msgspec.structs.replace(self.order(order), context=context)

    def paper_fill(self, fill: Fill, order: Order) -> FillMessage:
        return FillMessage(
            order_id=order_id(self.topics, fill.horizon_start_us, fill.sequence),
            status="filled" if fill.quantity == order.quantity else "partial" if fill.quantity else "expired",
            quantity=plain(fill.quantity),
            price=plain(fill.price),
            fee=plain(fill.fee),
            time=iso(fill.time_us or order.time_us),
            paper=True,
            maker=fill.maker or msgspec.UNSET,
            fee_saved=plain(fill.fee_saved) if fill.maker else msgspec.UNSET,
        )

    def event(self, event: Event) -> EventMessage:
        message = EventMessage(
            event=event.kind,
            time=iso(event.time_us),
            message=event.message,
            horizon_start=_time(event.horizon_start_us),
            command_id=event.command_id,
            ok=event.ok,
            dust=plain(event.dust) if event.dust else None,
            synthetic=self._synthetic,
            outcome=event.outcome,
            unconverted=None if event.unconverted is None else plain(event.unconverted),
            expected=event.expected,
            expected_from=event.expected_from,
            maker_share=event.maker_share,
        )
        names = ("converted", "proceeds", "target", "carried_in", "carried_out") if event.result else ()
        return msgspec.structs.replace(message, **{name: _amount(getattr(event.result, name)) for name in names})

    def state(self, engine: Engine, now_us: int) -> StateMessage:
        engine.fold()
        terms, state, horizon = self._terms, engine.state, engine.state.horizon
        phase_between: Phase = "waiting" if state.used_until_us is None else "closed"
        unsettled = total_in(terms.units.given, (each.remaining() for each in engine.abandonable))
        unreported = total_in(terms.units.given, (each.unreported() for each in engine.abandonable))
        limits = (each.limit.price for each in engine.abandonable if each.limit and is_holding(each))
        stated = ZERO if terms.position.from_balance else terms.position.quantity
        message = StateMessage(
            mode=self.topics.mode,
            agent=self.topics.agent,
            time=iso(now_us),
            symbol=terms.market.symbol,
            side=terms.position.side,
            strategy=terms.strategy.name,
            quantity=plain(horizon.quantity if horizon else stated),
            unit=terms.units.given,
            phase=horizon.phase if horizon else phase_between,
            paused=state.paused,
            feed="stale" if engine.feed_stale else "healthy",
            price=_price(state.last_price),
            price_time=_time(state.last_us),
            settlement=terms.orders.settlement,
            awaited_orders=sum(len(each.awaited) for each in state.horizons),
            settling_horizons=len(state.settling),
            next_horizon_start=_time(engine.upcoming_start_us(now_us)),
            synthetic=self._synthetic,
            unsettled_quantity=plain(unsettled.amount),
            unsettled_unreported=plain(unreported.amount),
            unsettled_limit=_amount(next(limits, None)),
            claim=_claim(state),
            trades_in=state.mode,
            first_executor=state.first_executor,
            given_up=[iso(start_us) for start_us in state.given_up],
            given_up_through=_time(state.given_up_through_us),
            from_balance=terms.position.from_balance,
            balance_request=engine.balance_request,
            booked=_booked(state) if self.topics.mode == "live" else None,
            cancel=self.cancellations(state),
            limit_price=_amount(self.limit_price(state)),
            carried=_amount(state.carried or None),
            joins_deposits=terms.position.deposits == "join",
        )
        if horizon is None:
            return message
        if horizon.resting:
            offered = horizon.resting.order
            message = msgspec.structs.replace(
                message,
                resting_quantity=plain(offered.quantity) if offered else None,
                resting_price=plain(offered.price) if offered else None,
                maker_share=horizon.maker_lots / (horizon.filled_lots or 1),
                fees_saved=bounded(horizon.fees_saved),
            )
        plan = horizon.plan
        return msgspec.structs.replace(
            message,
            horizon_start=iso(horizon.start_us),
            deadline=iso(horizon.end_us),
            plan=PlanMessage(
                low=plain(rounded(plan.low, 12)),
                high=plain(rounded(plan.high, 12)),
                prediction=_price(plan.prediction),
                distrust=plan.distrust,
                robustness=plan.robustness,
                consistency=plan.consistency,
                guarantee=plan.guarantee,
                promise=promise(plan, horizon.length_us, terms.buying),
                cautions=horizon_cautions(horizon, terms),
                lasting=_lasting(horizon),
                expected=plan.expected,
                expected_from=plan.expected_from,
                beats_twap=plan.beats_twap,
                coverage=plan.coverage,
                expectation=expectation(plan, terms, horizon.length_us),
                after_costs=horizon_after_costs(horizon, engine.sized_terms),
            ),
            guarantee_holds=horizon.guarantee_holds,
            void_cause=horizon.void_cause,
            guarantee_standing=horizon.guarantee_standing,
            remaining_quantity=bounded(horizon.remaining().amount),
            stated_quantity=plain(horizon.stated_quantity),
            configured_quantity=_amount(horizon.configured_quantity),
            target=_amount(horizon.target_amount),
            carried_in=plain(horizon.carried_in),
            sold_share=horizon.share_filled,
            sold_quantity=plain(horizon.converted),
            reserved_quantity=plain(horizon.reserved_lots * horizon.lot),
            confirmed_quantity=plain(horizon.confirmed),
            average_price=_price(horizon.average_price),
            secured_price=_price(horizon.secured_price),
            best_price=_price(price_of(horizon.seen.high, terms.buying)),
            next_trigger_price=_price(engine.trigger),
        )
