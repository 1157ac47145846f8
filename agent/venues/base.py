"""What a venue must say about itself."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, ClassVar, Literal, NamedTuple

from agent.core.errors import InputError, excerpt
from agent.core.money import LARGEST_PRICE, SMALLEST_PRICE, ZERO
from agent.venues.symbols import advice_on_pair

# What reading JSON of an unexpected shape can raise.
MALFORMED = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)

# "book" and "snapshot" tell of our symbol's book, even if they hold no usable quote. A snapshot is the book as it is on
# subscribing, whatever time it bears.
FrameKind = Literal["book", "snapshot", "heartbeat", "other", "unreadable"]


class Quote(NamedTuple):
    """The best bid and ask at one moment."""

    bid: float
    ask: float
    time_us: int | None  # by the exchange's clock


class Candle(NamedTuple):
    start_us: int
    open: float
    high: float
    low: float
    close: float


class Reconnect(Exception):
    """The error for a connection that is of no more use."""

    def __init__(self, cause: str, wait_s: float = 0) -> None:
        super().__init__(cause)
        self.wait_s = wait_s


class UnknownSymbol(InputError):
    """The error for a market that the exchange says it does not have."""

    def __init__(self, venue: str, symbol: str, answer: object) -> None:
        advice = f"; {better}. It" if (better := advice_on_pair(symbol)) else "; it"
        super().__init__(f"{venue} does not know the symbol {symbol}{advice} answered: {excerpt(answer)}")


def doubt_symbol(symbol: str, question: str = "Is the symbol right?") -> str:
    """The question whether a symbol is right, with what to write if it looks like a slip."""
    return f"{question} If not, {advice}." if (advice := advice_on_pair(symbol)) else question


def quotes(bid: Any, ask: Any, time_us: int | None = None) -> list[Quote]:
    """One quote, or none if a side is empty or zero, or the two are crossed."""
    best_bid, best_ask = float(bid or 0), float(ask or 0)
    return [Quote(best_bid, best_ask, time_us)] if SMALLEST_PRICE <= best_bid <= best_ask <= LARGEST_PRICE else []


def top_of(book: Any, price: str | int = 0, time_us: int | None = None) -> list[Quote]:
    """The quote of a book whose `bids` and `asks` list their levels best first. `price` is the key within a level."""
    bids, asks = book["bids"], book["asks"]
    return quotes(bids[0][price], asks[0][price], time_us) if bids and asks else []


class CandleSource(ABC):
    """A public REST endpoint for bars."""

    name: str
    rest_url: str
    steps: Mapping[int, str]  # bar sizes in seconds, and the exchange's names for them
    page: int  # bars in one answer
    pages_back: bool = True  # False if only the newest page can be had
    pause_s: ClassVar[float] = 0.2  # between requests
    if_blocked: str = "Choose another exchange."

    def __init__(self, symbol: str) -> None:
        self.symbol = symbol
        self.base, self.quote = symbol.split("/")

    @abstractmethod
    def candle_request(self, step_s: int, first_s: int, last_s: int) -> tuple[str, dict[str, str | int]]:
        """The path and query for the bars that begin from `first_s` to `last_s`, both included."""

    @abstractmethod
    def candles(self, answer: Any) -> list[Candle]: ...

    def check_refusal(self, body: str) -> None:  # noqa: B027
        """Raises UnknownSymbol if that is what the body of an error says."""


def candle(start_us: Any, *prices: Any) -> Candle:
    return Candle(int(start_us), *map(float, prices))


class Venue(CandleSource):
    """An exchange as a source of live quotes and of candles, for one symbol."""

    ws_url: ClassVar[str]
    retry_s: ClassVar[float] = 1.0  # the least wait between connections, which keeps inside the exchange's limit
    min_dollars: ClassVar[Decimal] = ZERO  # the smallest order's value, in dollar-like currencies
    min_bitcoin: ClassVar[Decimal] = ZERO
    bitcoin_lot: ClassVar[str] = "0.00000001"
    usual_symbol: str = "BTC/USD"  # its main market for bitcoin
    heartbeats: ClassVar[bool] = False  # whether it sends one every second or so while we are subscribed
    tells_every_change: ClassVar[bool] = True  # False if the best prices can move without a frame

    def socket_url(self, base: str) -> str:
        return base

    @abstractmethod
    def subscriptions(self) -> Sequence[object]:
        """The frames to send on every connection."""

    @abstractmethod
    def parse(self, frame: Any) -> list[Quote]:
        """The quotes for our symbol in a decoded frame. Raises Reconnect or UnknownSymbol if the frame calls for it."""

    def kind_of(self, frame: Any) -> FrameKind:
        """What kind of frame this is. After a frame of the book that gives no quote, the last price no longer
        stands."""
        return "book"

    def book_request(self) -> tuple[str, dict[str, str | int]] | None:
        """The path and query for the top of the book, if REST offers it."""
        return None

    def book(self, answer: Any) -> list[Quote]:
        return top_of(answer)
