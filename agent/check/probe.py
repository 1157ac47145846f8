"""The probe, which tests on the real exchange what our safety rests on. It places one order that is not to trade."""

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable
from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple

from agent.check.finding import Finding, Verdict, found
from agent.config import Config
from agent.core.money import ZERO, amount_needed, figure, plain
from agent.core.times import MINUTE
from agent.executor.client_ids import ClientId, position_tag
from agent.executor.exchange import (
    ExchangeError,
    Execution,
    Funds,
    ListedOrder,
    NotOffered,
    Refusal,
    RestingRequest,
    Throttled,
    Working,
    details_of,
)
from agent.executor.preflight import smallest_amount

if TYPE_CHECKING:
    from agent.executor.exchanges.base import Adapter

DISTANCE = Decimal("0.04")  # from the market, or half of the exchange's band if that is less
LIFETIME_S = 180
PATIENCE_S, AGAIN_S = 10.0, 1.0  # for an exchange to show what is expected of it, and between two looks
THROTTLED_S = 60  # for a rate limit that an earlier command has used up
MOST_PAGES = 20


class Belief(NamedTuple):
    """Something that we take an exchange to do, and what is lost if it does not."""

    name: str
    holds: str
    protects: str


NO_SUCH_ORDER = Belief(
    "probe: unknown id",
    'An id that was never used gives a clear "no such order"',
    "ordering again what has never arrived. A lost request could cost a deadline",
)
RESTS = Belief("probe: order", "A post-only order is accepted and waits in the book", "resting orders")
BY_CLIENT_ID = Belief(
    "probe: client id",
    "The open order is found by our client id",
    "finding an order whose reply was lost. Its amount could be traded twice",
)
LISTED = Belief(
    "probe: open list",
    "The account's list has the open order, with our client id",
    "finding an order that still rests after a journal is lost or restored. Its amount could be traded twice",
)
HOLD = Belief(
    "probe: hold",
    "Its funds show as on hold, and not as free",
    "telling coins on hold from an empty account or a deposit, and keeping the reserve",
)
CANCELS = Belief("probe: cancel", "The cancel is accepted", "pausing, stopping and the deadline while an order rests")
ENDED = Belief(
    "probe: ended",
    "The order is found again by our client id, as ended",
    "learning what an order has traded after its reply was lost. Its amount could be traded twice",
)
HISTORY = Belief(
    "probe: history",
    "The account's list has the ended order, with our client id",
    "restoring a backup and `ota reconcile`. A restored journal could trade twice",
)
RELEASED = Belief("probe: release", "Its funds are free again", "converting the rest in time after a cancel")
OF_AN_OPEN_ORDER = BY_CLIENT_ID, LISTED, HOLD, CANCELS


def announcement(config: Config) -> str:
    """What the probe will do, for its owner to agree to."""
    market, side = config.market, config.position.side
    place = f"the sandbox of {market.venue}" if config.executor.sandbox else f"your real account on {market.venue}"
    return (
        f"After the checks, the probe places one order in {place}. It is a post-only order to {side} the smallest "
        f"amount of {market.symbol}, up to {DISTANCE:.0%} {'below' if config.buying else 'above'} the market. It is "
        "looked up and cancelled, which costs nothing, and takes from seconds to two minutes. It trades only if the "
        "price moves that far meanwhile."
    )


class Probe:
    """One run of the probe. Whatever ends it, `withdraw` takes its order off the book, and `standing` says what is
    known of that order."""

    def __init__(self, config: Config, exchange: "Adapter", show: Callable[[Finding], None], now_us: int) -> None:
        self._config, self._exchange, self._show = config, exchange, show
        self._since_us, self._unit = now_us - MINUTE, config.units.given
        tag = position_tag(f"{config.agent.id} probe", config.market.symbol)  # which no position has
        self.client_id, self._unused_id = (str(ClientId(tag, now_us, sequence)) for sequence in (1, 2))
        self.request: RestingRequest | None = None  # set while it may have reached the exchange
        self.exchange_id: str | None = None
        self.outcome: Execution | None = None  # set once it is known to have ended
        self.findings: list[Finding] = []
        self._has_cancelled = False  # a cancel has been sent

    async def run(self, tell: Callable[[str], None]) -> None:
        """Tests the beliefs in turn. `tell` is given the order's id before it is placed."""
        await self._test(NO_SUCH_ORDER, self._finds_no_unused_id)
        try:
            request, before = await self._smallest_order(), await self._exchange.funds(self._unit)
        except ExchangeError as error:
            return self._note(RESTS, "failed", f"No order was placed, since it could not be prepared: {error}")
        tell(f"Placing {self._in_words(request)}, with the client id {self.client_id}.")
        if not self._exchange.expires_orders:
            tell("It has no expiry, so cancel it on the exchange if this command is killed or the machine fails.")
        if not await self._place(request):
            return None
        await self._test(BY_CLIENT_ID, self._is_found_open)
        await self._test(LISTED, lambda: self._is_listed(ended=False))
        await self._test(HOLD, lambda: self._is_held(before, expected=True))
        await self._test(CANCELS, self._cancel)
        await self._test(ENDED, self._is_found_ended)
        await self.withdraw()
        if self.outcome is not None:
            await self._test(HISTORY, lambda: self._is_listed(ended=True))
            await self._test(RELEASED, lambda: self._is_held(before, expected=False))
        return None

    async def withdraw(self) -> None:
        """Cancels the order if it may be open, and finds out what has become of it."""
        if self.is_settled:
            return
        if self.exchange_id is None:
            with contextlib.suppress(ExchangeError):
                await self._look_up(by_reference=False)
        with contextlib.suppress(ExchangeError):
            await self._cancel()
        with contextlib.suppress(ExchangeError):
            await self._look_up(by_reference=True)

    @property
    def is_settled(self) -> bool:
        """Whether no order of the probe can be open."""
        return self.request is None or self.outcome is not None

    @property
    def traded(self) -> Decimal | None:
        """The coins that its order has traded, or None while that is not known."""
        return self.outcome.amount if self.outcome else ZERO if self.is_settled else None

    @property
    def standing(self) -> str:
        """What has become of its order, and what its owner must do about it."""
        if self.request is None:
            return "Nothing was traded."
        exchange = self._exchange
        ids = f"client id {self.client_id}" + (f", {exchange.name}'s id {self.exchange_id}" if self.exchange_id else "")
        if self.outcome is None:
            expiry = "It has no expiry, so it stays there until you do."
            if exchange.expires_orders:
                expiry = f"Otherwise it should expire {LIFETIME_S} s after it was placed."
            return (
                f"The probe's order MAY STILL BE OPEN, and may have traded: {self._in_words(self.request)} ({ids}). "
                f"Look for it among your open orders on {exchange.name}, and cancel it there. {expiry}"
            )
        if not self.traded:
            return "The probe's order has left the book. Nothing was traded."
        return (
            f"The probe's order HAS TRADED ({ids}): it {'bought' if self._config.buying else 'sold'} "
            f"{plain(self.traded)} {exchange.base} for {plain(self.outcome.cost)} {exchange.quote}, "
            "before the fee. That counts for no horizon and is in no tax file of ours, so add it to your own records."
        )

    def _in_words(self, request: RestingRequest) -> str:
        coin, cash = self._exchange.base, self._exchange.quote
        return f"a post-only order to {request.side} {plain(request.amount)} {coin} at {plain(request.limit)} {cash}"

    async def _smallest_order(self) -> RestingRequest:
        exchange, buying = self._exchange, self._config.buying
        limits, (bid, ask) = exchange.known_limits or await exchange.limits(), await exchange.top_of_book()
        distance, step = min(DISTANCE, (exchange.price_band or Decimal(1)) / 2), limits.price_step or Decimal("0.01")
        price = (math.floor(bid * (1 - distance) / step) if buying else math.ceil(ask * (1 + distance) / step)) * step
        if not (price and 0 < bid <= ask):
            raise ExchangeError("the book has no price to go by")
        side = self._config.position.side
        return RestingRequest(self.client_id, side, smallest_amount(limits, price), price, LIFETIME_S)

    async def _place(self, request: RestingRequest) -> bool:
        """Whether the order has got into the book."""
        self.request = request
        try:
            self._take(await self._exchange.rest(request))
        except Refusal as refusal:
            self.request = None
            needs = (
                f"It needs {amount_needed(self._needed(request), self._unit)} free, and a key that may trade this pair"
            )
            self._note(RESTS, "failed", f"The order was refused: {refusal}", needs, "Nothing else could be tested")
            return False
        except ExchangeError as error:
            with contextlib.suppress(ExchangeError):
                await asyncio.sleep(AGAIN_S)
                await self._look_up(by_reference=False)
            if self.exchange_id is None:
                self._note(RESTS, "failed", f"It is not known whether the order has arrived: {error}")
                return False
        self._judge(RESTS, self.outcome and f"it ended at once ({self.outcome.note or 'no cause was given'})")
        return self.outcome is None

    def _needed(self, request: RestingRequest) -> Decimal:
        return request.amount * request.limit if self._config.buying else request.amount

    # Each of these gives what is wrong, or None if the belief holds.

    async def _finds_no_unused_id(self) -> str | None:
        answer = await self._exchange.look_up(self._unused_id, None, self._since_us)
        return None if answer is None else "it gave an order for an id that was never used"

    async def _is_found_open(self) -> str | None:
        answer = await self._look_up(by_reference=False)
        return None if answer is not None else "it says that there is no such order"

    async def _is_found_ended(self) -> str | None:
        answer = await self._look_up(by_reference=False)
        if isinstance(answer, Working):
            return "the order is still open"
        return "it says that there is no such order" if answer is None else None

    async def _is_listed(self, ended: bool) -> str | None:
        symbols, cursor = [self._config.market.symbol], None
        rows: list[ListedOrder] = [] if ended else await self._exchange.list_open_orders(symbols)
        for _ in range(MOST_PAGES):
            if any(row.exchange_id == self.exchange_id for row in rows):
                break
            page = await self._exchange.list_orders(symbols, self._since_us, cursor)
            rows += page.orders
            if (cursor := page.cursor) is None:
                break
        if (row := next((row for row in rows if row.exchange_id == self.exchange_id), None)) is None:
            return "the order is not in it"
        if (row.client_id or "").replace("-", "").lower() != self.client_id.replace("-", ""):
            return "the order is in it without our client id"
        return "it still has the order as open" if ended and isinstance(row.outcome, Working) else None

    async def _is_held(self, before: Funds, expected: bool) -> str | None:
        assert self.request
        now, some = await self._exchange.funds(self._unit), self._needed(self.request) / 100  # a part may have traded
        is_held, is_taken = now.held - before.held >= some, before.free - now.free >= some
        if is_held == is_taken == expected:
            return None
        free, held = (
            f"{figure(by, self._unit)} {self._unit}" for by in (now.free - before.free, now.held - before.held)
        )
        return f"what is free has changed by {free}, and what is on hold by {held}. Other orders can cause that too"

    async def _cancel(self) -> str | None:
        if self.exchange_id is not None and self.outcome is None:
            self._has_cancelled = True
            await self._exchange.cancel(self.exchange_id, 0)
        return None

    async def _look_up(self, by_reference: bool) -> Execution | Working | None:
        reference = self.exchange_id if by_reference else None
        return self._take(await self._exchange.look_up(self.client_id, reference, self._since_us))

    def _take(self, answer: Execution | Working | None) -> Execution | Working | None:
        if isinstance(answer, Working):
            self.exchange_id = self.exchange_id or answer.reference
        elif answer is not None:
            self.outcome, self.exchange_id = answer, self.exchange_id or details_of(answer).exchange_id
        return answer

    async def _test(self, belief: Belief, look: Callable[[], Awaitable[str | None]]) -> None:
        """Looks until the belief holds or the patience is over, since an exchange can be slow to show a change."""
        now_s = asyncio.get_running_loop().time
        began_s = now_s()
        while True:
            fault: str | ExchangeError | None
            try:
                fault = await look()
            except ExchangeError as error:
                fault = error
            if fault and belief in (HOLD, CANCELS):  # which fail for an order that has just ended
                with contextlib.suppress(ExchangeError):
                    await self._look_up(by_reference=True)
            if self.traded and belief in (*OF_AN_OPEN_ORDER, RELEASED):
                return self._note(belief, "skipped", "Not tested, since the order has traded")
            if self.outcome and belief in OF_AN_OPEN_ORDER and not self._has_cancelled:
                cause = self.outcome.note or "no cause was given"
                return self._judge(belief, ExchangeError(f"the order has ended by itself ({cause})"))
            patience_s = THROTTLED_S if isinstance(fault, Throttled) else PATIENCE_S
            if fault is None or isinstance(fault, NotOffered) or now_s() >= began_s + patience_s:
                return self._judge(belief, fault)
            await asyncio.sleep(AGAIN_S * (5 if isinstance(fault, Throttled) else 1))

    def _judge(self, belief: Belief, fault: str | ExchangeError | None) -> None:
        """A refusal is the exchange's answer. Any other error, and a rate limit, say nothing of the belief."""
        if fault is None:
            return self._note(belief, "ok", belief.holds)
        if isinstance(fault, ExchangeError) and (isinstance(fault, Throttled) or not isinstance(fault, Refusal)):
            advice = f"Run the probe again later. If this lasts, do not rely on {belief.protects}"
            return self._note(belief, "failed", f"It could not be tested: {fault}", advice)
        doubt = f"We believe this, and it did not hold: {belief.holds[0].lower()}{belief.holds[1:]}"
        return self._note(belief, "failed", doubt, f"What happened: {fault}", f"Do not rely on {belief.protects}")

    def _note(self, belief: Belief, verdict: Verdict, *sentences: str) -> None:
        self.findings.append(finding := found(belief.name, verdict, *sentences))
        self._show(finding)
