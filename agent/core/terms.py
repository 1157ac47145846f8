"""The sections of the config that decide what is ordered. An open horizon keeps the terms that it began with."""

import math
import re
from datetime import UTC, datetime
from decimal import Decimal
from typing import Literal, NamedTuple

import msgspec
from msgspec import field
from msgspec.structs import replace

from agent.core.calendar import Deadlines
from agent.core.currencies import Units, units_of
from agent.core.errors import excerpt
from agent.core.money import LARGEST_AMOUNT, SMALLEST_AMOUNT, ZERO, plain
from agent.core.rate import Rate
from agent.core.strategies import OWN, STRATEGIES, Strategy
from agent.core.times import DAY, HOUR, NEVER, SECOND, WEEK, format_duration, parse_duration, to_us


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A table of the config file. The docstring under each field is that key's row in docs/config.md."""


def require(holds: object, problem: str) -> None:
    if not holds:
        raise ValueError(problem)


def require_amount(name: str, amount: Decimal | None, *, zero: bool = False) -> None:
    if amount is not None:
        fits = amount.is_finite() and (SMALLEST_AMOUNT <= amount <= LARGEST_AMOUNT or (zero and amount == 0))
        require(fits, f"{name} must be {'0, or ' if zero else ''}from 1e-18 to 1e15, not {amount}")


def require_share(name: str, share: Decimal | float) -> None:
    require(0 <= float(share) < 1, f'{name} must be a share from 0 up to 1, such as 0.004 or "0.4%", not {share}')


# The years in which the shortest cycle is looked for, widened to reach `start`. Weekdays repeat after 28 years.
FIRST_YEAR, LAST_YEAR, YEARS_AHEAD = 2015, 2025, 28


class HorizonTerms(Section, frozen=True):
    """The [horizon] section: when horizons begin and end."""

    start: datetime | None = None
    """When the first horizon begins. By default, that is a replay's first price, or the program's first start. Earlier
    prices serve only for bounds and predictions."""
    length: str | None = None
    """How long each horizon lasts. Without `length`, `end` or `every`, it is seven days."""
    end: datetime | None = None
    """The deadline of a single horizon, in place of `length`. A first start after that time needs `ota run
    --convert-now`."""
    repeat: bool = True
    """Whether a new horizon, with the full quantity, begins when one ends."""
    every: Literal["day", "week", "month", "quarter"] | None = None
    """Deadlines by the calendar, in place of `length` or `end`: each `day`, `week`, `month` or `quarter`."""
    on: int | str | None = None
    """The deadline's day: `mon` to `sun` for a week, and 1 to 31 or `last` for a month, or for a quarter's last month.
    By default it is the last day."""
    at: str | None = None
    """The deadline's time of day. By default it is `"24:00"`, the end of that day."""
    timezone: str | None = None
    """The calendar's time zone, such as `Europe/Berlin`. By default it is UTC."""
    window: str | None = None
    """With `every`, this makes each horizon only this long, ending at its deadline."""

    def __post_init__(self) -> None:
        for name, moment in (("start", self.start), ("end", self.end)):
            if moment is not None:
                require(moment.tzinfo, f"{name} needs a time zone: write it like 2026-01-05T00:00:00Z")
                require(1900 <= moment.year < 2200, f"{name} must be between the years 1900 and 2200")
        require(self.length is None or self.end is None, "give length or end, not both")
        require(self.start is None or self.end is None or self.start < self.end, "end must be after start")
        if self.length is not None:
            parse_duration(self.length, "length")
        self._check_calendar()

    def _check_calendar(self) -> None:
        if self.every is None:
            for name in ("on", "at", "timezone", "window"):
                require(
                    getattr(self, name) is None,
                    f'{name} belongs to a calendar: add every = "day", "week", "month" or "quarter", or remove {name}',
                )
            return
        require(self.length is None, "give every or length, not both; for a horizon shorter than the cycle, set window")
        require(self.end is None, "give every or end, not both; to stop after the next deadline, set repeat = false")
        if self.deadlines and (window_us := self.window_us) and window_us > (cycle_us := self.cycle_us or 0):
            raise ValueError(
                f"window ({format_duration(window_us)}) is longer than the shortest {self.every} of this calendar "
                f"({format_duration(cycle_us)}), so horizons would overlap. Shorten it, or remove it to use all the "
                "time from one deadline to the next"
            )

    @property
    def deadlines(self) -> Deadlines | None:
        """The calendar, if there is one."""
        return Deadlines.parse(self.every, self.on, self.at, self.timezone) if self.every else None

    @property
    def window_us(self) -> int | None:
        return None if self.window is None else parse_duration(self.window, "window")

    @property
    def repeats(self) -> bool:
        return self.repeat and self.end is None

    @property
    def cycle_us(self) -> int | None:
        """The least time from one deadline to the next, or None for a horizon that is given by its end."""
        if deadlines := self.deadlines:
            year = self.start.year if self.start else LAST_YEAR
            return deadlines.least_cycle_us(min(FIRST_YEAR, year), max(LAST_YEAR, year) + YEARS_AHEAD)
        return None if self.end else parse_duration(self.length or "7d")

    @property
    def shortest_us(self) -> int | None:
        """The length of the shortest whole horizon, or None if that depends on when the daemon starts.

        A calendar's first horizon is not a whole one, and may be of any length up to that.
        """
        if (deadlines := self.deadlines) and not self.repeat and self.start:
            left_us = deadlines.around(to_us(self.start))[1] - to_us(self.start)
            return min(left_us, self.window_us or left_us)
        if self.end:
            return to_us(self.end) - to_us(self.start) if self.start else None
        return self.window_us or self.cycle_us

    def length_from(self, start_us: int) -> int:
        """What `length` or `end` say, or a calendar's usual length. Other code asks the schedule."""
        if deadlines := self.deadlines:
            return self.window_us or deadlines.mean_cycle_us
        if self.end is not None:
            return max(1000, to_us(self.end) - start_us)
        return parse_duration(self.length) if self.length else WEEK


CASH_STEP = Decimal("0.00000001")
_PACES = ("trailing", "twap", "none", "mqtt")
MAX_THETA = 1_000_000
SYMBOL = r"[A-Z0-9.]{1,20}/[A-Z0-9.]{1,20}"
BALANCE = Decimal("Infinity")  # what `quantity = "balance"` is read as. Each horizon replaces it by a real amount.


class MarketTerms(Section, frozen=True):
    """The [market] section: the venue, the symbol and their limits."""

    venue: str = "gemini"
    """The exchange: `gemini`, `coinbase`, `kraken`, `binance`, `binanceus`, `bitstamp`, or `ccxt:` and ccxt's id, as in
    `ccxt:okx`."""
    symbol: str = "BTC/USD"
    """The pair to trade: the coin, a slash, and the currency that it is priced in."""
    ws_url: str | None = None
    """Another WebSocket address for live prices. If you set it without `rest_url`, the agent makes no HTTP request to
    the exchange."""
    rest_url: str | None = None
    """Another HTTP address for past prices, the market's limits, its book and the time."""
    lot_size: Decimal = Decimal("0.00000001")
    """The step in which the coin is ordered. A buyer's orders are in cash, in steps of 0.00000001."""
    min_quantity: Decimal = ZERO
    """The market's smallest order, as an amount of the coin."""
    min_notional: Decimal = ZERO
    """The market's smallest order, as a value in cash."""
    fee: Decimal = ZERO
    """The taker's fee, as a share. The fee in a fill report takes its place."""
    stale_after: str = "15s"
    """How long the price feed may give no sign of life before it is reconnected."""
    maker_fee: Decimal | None = None
    """The fee on a resting order, as a share. Paper trading and replays rest nothing without it."""

    def __post_init__(self) -> None:
        pair = re.fullmatch(SYMBOL, self.symbol)
        require(pair, f'symbol must be two names in capitals, like "BTC/USD", not {self.symbol!r}')
        require_amount("lot_size", self.lot_size)
        require_amount("min_quantity", self.min_quantity, zero=True)
        require_amount("min_notional", self.min_notional, zero=True)
        require_share("fee", self.fee)
        require_share("maker_fee", self.maker_fee or 0)
        parse_duration(self.stale_after, "stale_after")
        for name, url, scheme in (("ws_url", self.ws_url, "ws"), ("rest_url", self.rest_url, "http")):
            require(url is None or re.match(rf"{scheme}s?://[^/\s]", url), f"{name} must start with {scheme}[s]://host")


class PositionTerms(Section, frozen=True):
    """The [position] section: what is converted in each horizon."""

    side: Literal["sell", "buy"] = "sell"
    """Whether to `sell` or `buy` the coin."""
    quantity: Decimal = Decimal(1)
    """The amount to convert in each horizon: the coin to sell, or the cash to spend. It may be `"balance"`."""
    min_order: Decimal | None = None
    """The smallest order that the agent gives, in the quantity's unit, unless the market's is larger. By default it is
    0.5% of the quantity, or of what a target takes."""
    keep: Decimal | None = None
    """With `quantity = "balance"`, the reserve that stays in the account."""
    fee_included: bool = False
    """When buying, whether the quantity includes the fee."""
    target: Decimal | None = None
    """What must be obtained in each horizon, after fees. `quantity` is then the most that may be given for it."""
    limit_price: Decimal | None = None
    """Nothing is sold below this price, or bought above it, not even at the deadline."""
    carry: bool = False
    """Whether what a horizon is known to have left is added to the next."""
    deposits: Literal["wait", "join"] = "wait"
    """With `quantity = "balance"`, whether what is paid in should `wait` for the next horizon, or `join` the open
    one."""

    @property
    def reads_balance(self) -> bool:
        """Whether the agent asks its executor what the account holds."""
        return self.from_balance or self.target is not None

    @property
    def from_balance(self) -> bool:
        return self.quantity.is_infinite() and self.quantity > 0

    def __post_init__(self) -> None:
        require_amount("quantity", None if self.from_balance else self.quantity)
        require_amount("keep", self.keep, zero=True)
        require(self.keep is None or self.from_balance, 'keep goes with quantity = "balance"')
        require(self.side == "buy" or not self.fee_included, 'fee_included goes with side = "buy"')
        require_amount("min_order", self.min_order, zero=True)
        require_amount("target", self.target)
        require_amount("limit_price", self.limit_price)
        require(
            self.deposits == "wait" or self.from_balance,
            'deposits = "join" adds what arrives to a horizon that converts the balance. Set quantity = "balance", or '
            "drop deposits",
        )
        require(
            not (self.carry and self.target),
            "carry does not go with target, since each deadline has a target of its own. Drop carry",
        )
        require(
            self.quantity >= (self.min_order or 0),
            f"quantity ({self.quantity}) is under the smallest order, min_order ({self.min_order})",
        )


_AT_LEISURE = HorizonTerms(end=datetime(2199, 1, 1, tzinfo=UTC))  # every position fits it


class OwnClass(NamedTuple):
    """A class of the user's, as the config names it."""

    role: Literal["strategy", "pace"]
    name: str  # "package.module:Class", or a class in the file
    file: str | None
    parameters: str | None


def _names_a_class(name: str, file: str | None) -> bool:
    return bool(re.fullmatch(r"\w+" if file else r"[\w.]+:\w+", name))


class StrategyTerms(Section, frozen=True):
    """The [strategy] section: the rule and its settings."""

    name: str = "one-way"
    """The strategy: `guarded`, `one-way`, `one-max` or a class of your own."""
    distrust: float | Literal["learn"] = 0.9
    """How far to ignore the prediction, from 0 (trust it fully) to 1 (ignore it). `"learn"` chooses it from past
    horizons."""
    max_robustness: float | None = None
    """The worst ratio that you accept inside the bounds. The agent raises the distrust to meet it, and says so if that
    is not enough."""
    seed: int = 0
    """The seed of the random draws that `distrust = "learn"` makes."""
    smooth: bool = False
    """For `one-max`, whether the price at which it sells follows the prediction without the paper's jump. The ratios
    stay the same."""
    tolerance: float | None = None
    """For `guarded`, how far a band reaches on each side of the prediction, as a share. A best price in the band has a
    better guarantee."""
    consistency: float | None = None
    """With a `tolerance`, the worst ratio that you accept for a best price in the band. By default it is the lowest
    possible. A higher one gives the pace more freedom."""
    pace: str = "trailing"
    """For `guarded`, the pace: `trailing`, `twap`, `none`, `mqtt` or a class of your own."""
    pace_file: str | None = None
    """The Python file that holds your own pace class."""
    file: str | None = None
    """The Python file that holds your own strategy class."""
    parameters: str | None = None  # a table, kept as JSON so that the terms can be hashed and stored as they are
    """A table of arguments for your own class."""

    @property
    def kind(self) -> Strategy:
        """Its entry in the table of strategies."""
        return STRATEGIES.get(self.name, OWN)

    @property
    def is_own(self) -> bool:
        return self.name not in STRATEGIES

    @property
    def pace_in_use(self) -> str | None:
        return self.pace if self.kind.paced and not self.is_own else None

    @property
    def has_own_pace(self) -> bool:
        return self.pace_in_use not in (None, *_PACES)

    @property
    def own_class(self) -> OwnClass | None:
        """The user's class that is asked how much to convert, if there is one."""
        if self.is_own:
            return OwnClass("strategy", self.name, self.file, self.parameters)
        return OwnClass("pace", self.pace, self.pace_file, self.parameters) if self.has_own_pace else None

    def __post_init__(self) -> None:
        require(
            not self.is_own or _names_a_class(self.name, self.file),
            f"name: {excerpt(self.name)!r} is not one of: {', '.join(STRATEGIES)}. For a class of your own, give its "
            'name and set file, or leave file out and write "package.module:Class"',
        )
        require(
            not (self.is_own and self.distrust == "learn"),
            'distrust = "learn" is for our strategies, and yours has no distrust to learn. Drop distrust',
        )
        in_range = self.distrust == "learn" or 0 <= self.distrust <= 1
        require(in_range, f'distrust (λ) must be between 0 and 1, or "learn", not {self.distrust}')
        cap = self.max_robustness
        require(cap is None or 1 <= cap < math.inf, f"max_robustness is a ratio, so it must be 1 or more, not {cap}")
        require_share("tolerance", self.tolerance or 0)
        if self.consistency is not None:
            require(
                self.tolerance is not None and 1 <= self.consistency < math.inf,
                "consistency must be 1 or more, and needs a tolerance",
            )
        require(
            self.pace in _PACES or _names_a_class(self.pace, self.pace_file),
            f'pace must be one of {", ".join(_PACES)}, or "module:Class", or a class in pace_file; not {self.pace!r}',
        )


class BoundsTerms(Section, frozen=True):
    """The [bounds] section: where the price is expected to stay."""

    method: Literal["volatility", "fixed", "relative"] = "volatility"
    """`volatility` works out the bounds from past prices. `fixed` and `relative` take them from `low` and `high`."""
    coverage: float = 0.95
    """The share of horizons in which `volatility` bounds should hold, and in which the expected share should be
    reached, from 0.5 to 0.995."""
    low: Decimal | None = None
    """The lower bound. For `fixed` it is a price. For `relative` it multiplies the horizon's first price, and is 0.8 by
    default."""
    high: Decimal | None = None
    """The upper bound, which is at most a million times `low`. For `relative` it is 1.25 by default."""

    def __post_init__(self) -> None:
        require_amount("low", self.low)
        require_amount("high", self.high)
        require(0.5 <= self.coverage <= 0.995, f"coverage must be from 0.5 to 0.995, not {self.coverage:g}")
        if self.method == "fixed":
            require(self.low and self.high, 'method = "fixed" needs both low and high, as prices')
        low, high = self.pair
        require(low < high, f"low ({low:g}) must be below high ({high:g})")
        require(high / low <= MAX_THETA, f"high may be at most {MAX_THETA:,} times low")
        if self.method == "volatility":
            require(not (self.low or self.high), 'low and high need method = "fixed" or method = "relative"')
        if self.method == "relative":
            require(
                low <= 1 <= high,
                "relative low and high multiply the opening price, so they must enclose 1; "
                'for prices, set method = "fixed"',
            )

    @property
    def pair(self) -> tuple[float, float]:
        return float(self.low or 0.8), float(self.high or 1.25)


class PredictionTerms(Section, frozen=True):
    """The [prediction] section: where the forecast of the best price comes from."""

    method: Literal["volatility", "previous-max", "fixed", "mqtt", "none"] = "volatility"
    """`volatility` forecasts the best price from past prices, and `previous-max` takes that of the last period with
    prices. `fixed` takes `value`, `mqtt` takes what your program sends, and `none` makes no prediction."""
    value: Decimal | None = None
    """The predicted best price, for the method `fixed`."""

    def __post_init__(self) -> None:
        require_amount("value", self.value)
        require((self.value is None) != (self.method == "fixed"), 'value and method = "fixed" go together')


class OrderTerms(Section, frozen=True):
    """The [orders] section: how orders are limited and settled."""

    settlement: Literal["assumed", "confirmed"] = "assumed"
    """When an order counts as converted: `assumed` or `confirmed`."""
    slippage: Decimal = Decimal("0.005")
    """How much worse than its price an order may trade, as a share."""
    expire_after: str = "30s"
    """How long an order stays valid. Those of the deadline and of `ota ctl finish` never expire."""
    give_up_after: str | None = None
    """How long a rest is ordered again after its deadline. By default that is one horizon's length, at most an hour
    with `carry`, and without end for a single horizon."""
    max_order: Decimal | None = None
    """The largest order, in the quantity's unit."""
    min_gap: str | None = None
    """The least time between two orders."""
    resting: bool = False
    """Whether orders rest in the book and pay the maker's fee, wherever that saves more than 0.1%."""
    rest_for: str | None = None
    """How long one order rests, from a second to a day. By default it is an hour, or a 24th of the horizon if that is
    less."""

    def __post_init__(self) -> None:
        if self.rest_for is not None:
            rest_us = parse_duration(self.rest_for, "rest_for")
            require(SECOND <= rest_us <= DAY, f"rest_for must be from 1s to 1d, not {self.rest_for}")
        require_share("slippage", self.slippage)
        parse_duration(self.expire_after, "expire_after")
        if self.give_up_after is not None:
            parse_duration(self.give_up_after, "give_up_after")
        require_amount("max_order", self.max_order)
        if self.min_gap is not None:
            parse_duration(self.min_gap, "min_gap")


class Terms(Section, frozen=True):
    """All the sections that decide what is ordered."""

    market: MarketTerms = field(default_factory=MarketTerms)
    position: PositionTerms = field(default_factory=PositionTerms)
    horizon: HorizonTerms = field(default_factory=HorizonTerms)
    strategy: StrategyTerms = field(default_factory=StrategyTerms)
    bounds: BoundsTerms = field(default_factory=BoundsTerms)
    prediction: PredictionTerms = field(default_factory=PredictionTerms)
    orders: OrderTerms = field(default_factory=OrderTerms)

    def __post_init__(self) -> None:
        if self.position.target:
            self._check_target()
        require(
            self.horizon.repeats or not self.position.carry,
            "position.carry needs a next horizon, and this config has only one. Drop carry, or let the horizon repeat",
        )
        if self.orders.max_order:
            self._check_max_order(self.orders.max_order)
        if not self.position.from_balance:
            self._check_quantity()
            problem = self.misfit(self.horizon.shortest_us or NEVER)
            require(not problem, f"{problem}. Raise orders.max_order, lower orders.min_gap, or allow more time")

    def _check_target(self) -> None:
        strategy, beside = self.strategy, "does not go with position.target"
        able = " or ".join(f'"{name}"' for name, kind in STRATEGIES.items() if kind.target_rule)
        require(strategy.kind.target_rule, f'strategy.name = "{strategy.name}" {beside}. Choose {able}, or drop target')
        require(strategy.distrust != "learn", f'strategy.distrust = "learn" {beside}. Drop distrust')
        require(strategy.tolerance is None, f"strategy.tolerance {beside}, which uses no prediction. Drop tolerance")

    def _check_max_order(self, largest: Decimal) -> None:
        market = self.market
        least = max(self.lot, self.position.min_order or 0, market.min_notional if self.buying else market.min_quantity)
        require(largest >= least, f"orders.max_order ({plain(largest)}) is under the smallest order ({plain(least)})")

    def _check_quantity(self) -> None:
        quantity, market = self.position.quantity, self.market
        require(quantity / self.lot <= 10**24, "position.quantity may be at most 1e24 lots; raise market.lot_size")
        require(
            quantity % self.lot == 0,
            f"position.quantity ({plain(quantity)}) must be a whole number of lots (lot_size is {plain(self.lot)})",
        )
        least = market.min_notional if self.buying else market.min_quantity
        require(
            quantity >= least, f"position.quantity ({plain(quantity)}) is under the market's smallest order ({least})"
        )
        if self.bounds.method == "fixed" and not self.buying:
            require(
                quantity * (self.bounds.high or 0) >= market.min_notional,
                f"position.quantity ({plain(quantity)}) is worth less than the smallest order, market.min_notional "
                f"({market.min_notional}), at every price within the bounds",
            )

    @property
    def buying(self) -> bool:
        return self.position.side == "buy"

    @property
    def needs_history(self) -> bool:
        forecast = self.prediction.method in ("volatility", "previous-max")
        return forecast or self.bounds.method == "volatility" or self.strategy.kind.paced

    @property
    def uses_prediction(self) -> bool:
        if self.prediction.method == "none" or self.position.target:
            return False
        strategy = self.strategy
        return strategy.tolerance is not None or not strategy.kind.uses_band or strategy.has_own_pace

    @property
    def is_paced_outside(self) -> bool:
        return self.strategy.own_class is not None or self.strategy.pace_in_use == "mqtt"

    @property
    def can_be_rehearsed(self) -> bool:
        """Whether past prices are enough to tell what it would have done. Nobody can be asked for past advice."""
        return not (self.is_paced_outside or (self.prediction.method == "mqtt" and self.uses_prediction))

    @property
    def lot(self) -> Decimal:
        """The step of an order's quantity."""
        return CASH_STEP if self.buying else self.market.lot_size

    @property
    def lots(self) -> int:
        return int(self.position.quantity / self.lot)

    @property
    def units(self) -> Units:
        return units_of(self.market.symbol, self.buying)

    def is_off_step(self, step: Decimal) -> bool:
        """Whether a stated quantity of the coin is no multiple of that step."""
        return not (self.buying or self.position.from_balance) and bool(self.position.quantity % step)

    def with_quantity(self, quantity: Decimal) -> "Terms | None":
        """The terms of one horizon that converts so much, or None if that is under a smallest order. Whether it fits
        the horizon's time is the caller's concern."""
        try:
            old = self.position
            position = PositionTerms(old.side, quantity, old.min_order, target=old.target, limit_price=old.limit_price)
            changed = replace(self, position=position, horizon=_AT_LEISURE)
            changed._check_quantity()
        except ValueError:
            return None
        return changed

    def rate(self, length_us: int, lots: int | None = None) -> Rate | None:
        """The limits on the orders of a horizon that has so much time, if any can hold an order back."""
        largest, gap = self.orders.max_order, self.orders.min_gap
        if not (largest or gap):
            return None
        max_lots = int(largest / self.lot) if largest else None
        return Rate.of(lots or self.lots, max_lots, parse_duration(gap) if gap else None, length_us)

    def window_us(self, length_us: int, left_us: int) -> int:
        """How long an order rests in a horizon of that length with so much time left, or 0 if none does. The two
        windows leave at least a tenth of the time before the compulsory conversion between them."""
        if not (self.orders.resting and self.orders.settlement == "confirmed"):
            return 0
        wanted_us = parse_duration(self.orders.rest_for) if self.orders.rest_for else min(HOUR, length_us // 24)
        if rate := self.rate(left_us):
            left_us -= rate.lead_us(self.lots) + rate.gap_us
        window_us = min(wanted_us, left_us * 9 // 20) // SECOND * SECOND
        return max(0, window_us)

    def misfit(self, length_us: int) -> str | None:
        """Says so if those limits keep a stated quantity from being converted in that time."""
        rate = None if self.position.from_balance else self.rate(length_us)
        return rate.misfit(self.lots, self.lot, self.units.given, length_us) if rate else None

    def step_cost(self, price: float) -> Decimal:
        """The most of a purchase's cash that goes unspent because it is rounded down to a step of the coin."""
        step = self.market.lot_size
        return step * Decimal(repr(price)) * (1 + self.orders.slippage) if self.buying and step > CASH_STEP else ZERO

    def market_min_lots(self, worst_price: float) -> int:
        """The smallest order that the market takes at `worst_price`, and so at any better one."""
        market, price = self.market, Decimal(repr(worst_price))
        if self.buying:
            coins = math.ceil(max(market.min_quantity, market.lot_size) / market.lot_size) * market.lot_size
            least = max(market.min_notional + self.step_cost(worst_price), coins * price)
        else:
            least = max(market.min_quantity, market.min_notional / price)
        return max(1, math.ceil(least / self.lot))

    def dust_lots(self, worst_price: float) -> int:
        """The smallest order after the deadline. The default min_order only keeps orders few, so it does not count."""
        least = max(self.market_min_lots(worst_price), math.ceil((self.position.min_order or 0) / self.lot))
        return least if self.position.from_balance else min(self.lots, least)

    def min_lots(self, worst_price: float, *, best_price: float | None = None) -> int:
        """The smallest order that the agent gives. A target's size is what it takes at `best_price`."""
        if (own := self.position.min_order) is None:
            size, price = self.position.quantity, Decimal(repr(best_price or worst_price))
            if target := self.position.target:
                size = min(size, target * price if self.buying else target / price)
            own = min(size / 200, (self.orders.max_order or size) / 2)
        return min(self.lots, max(self.market_min_lots(worst_price), math.ceil(own / self.lot)))
