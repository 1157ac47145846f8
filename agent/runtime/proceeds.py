"""What each horizon's trades add up to. It is read from the journal once, and then kept up to date."""

from collections.abc import Callable, Iterable

from agent.core.modes import TradeMode, may_settle
from agent.mqtt.topics import Topics, order_id
from agent.output.trades import Tally, Trade, read_order, tally, trades_in

KEPT_HORIZONS = 100


class ProceedsCache:
    """The running totals of horizons' trades."""

    def __init__(self, topics: Topics, look_up: Callable[[str], list[tuple[bytes, bytes | None]]]) -> None:
        """Begins empty. `look_up` gives the stored order with an id, and its report."""
        self._topics, self._look_up = topics, look_up
        self._kept: dict[tuple[int, TradeMode | None], Tally] = {}

    def has(self, start_us: int, mode: TradeMode | None) -> bool:
        return (start_us, mode) in self._kept

    def orders(self, start_us: int, sequences: Iterable[int]) -> list[tuple[bytes, bytes | None]]:
        """Some of a horizon's stored orders, each with its report."""
        return [pair for each in sequences for pair in self._look_up(order_id(self._topics, start_us, each))]

    def of(self, start_us: int, orders: int, mode: TradeMode | None) -> Tally | None:
        """A horizon's tally, without the fills that are less real than `mode`. None if the horizon has no stored
        order."""
        if (start_us, mode) not in self._kept:
            if not (pairs := self.orders(start_us, range(1, orders + 1))):
                return None
            first, trades = read_order(pairs[0][0]), trades_in(pairs)
            counted = (trade for trade in trades if may_settle(trade.mode, mode))
            self._kept[start_us, mode] = tally(first.symbol, first.side == "buy", counted)
            if len(self._kept) > KEPT_HORIZONS:
                del self._kept[next(iter(self._kept))]
        return self._kept[start_us, mode]

    def forget(self) -> None:
        """Makes every total be read again, since trades have been stored that `add` was not told of."""
        self._kept.clear()

    def add(self, trade: Trade, orders: int, mode: TradeMode | None) -> None:
        """Adds a trade to its horizon's tally. Call it before the trade's report is stored, with what `of` is then to
        be asked."""
        for key in [key for key in self._kept if key[0] == trade.horizon_start_us and key[1] != mode]:
            del self._kept[key]
        if (total := self.of(trade.horizon_start_us, orders, mode)) and may_settle(trade.mode, mode):
            total.add(trade)
