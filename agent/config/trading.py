"""The config's [executor] and [paper] sections."""

import re
from decimal import Decimal
from typing import Literal
from urllib.parse import urlsplit

from agent.core.money import ZERO
from agent.core.terms import Section, require, require_amount, require_share
from agent.core.times import parse_duration
from agent.plumbing.hosts import is_loopback


class ExecutorSettings(Section, frozen=True):
    """The [executor] section: the keys, the cap and the guards of real trading."""

    max_quantity: Decimal | None = None
    """The cap, which live trading requires: the most that is converted in any one `period`. A larger order is cut to
    fit."""
    period: str | None = None
    """The rolling period of the cap. By default it is a horizon's length."""
    collar: Decimal = Decimal("0.01")
    """How much worse a live order may trade than the price that both sides of the book support, as a share."""
    sandbox: bool = False
    """Whether to trade in the exchange's sandbox."""
    api_url: str | None = None
    """Another address for the trading API. It must be `https://`, or `http://` on this machine."""
    key_env: str = "OTA_API_KEY"
    """The variable that holds the exchange's API key."""
    key_file: str | None = None
    """A file that holds the API key."""
    secret_env: str = "OTA_API_SECRET"
    """The variable that holds the API secret."""
    secret_file: str | None = None
    """A file that holds the API secret."""
    mqtt_username: str | None = None
    """The executor's own login to the broker. Its password comes from the variable that `mqtt.password_env` names, in
    the executor's environment."""
    timeout: str = "10s"
    """How long to wait for the exchange's answer."""
    absent_after: str = "130s"
    """How long to look for an order whose outcome is unknown, before concluding that it never arrived. It must be
    longer than `timeout`."""

    def __post_init__(self) -> None:
        require_amount("max_quantity", self.max_quantity)
        require_share("collar", self.collar)
        for name in ("period", "timeout", "absent_after"):
            parse_duration(getattr(self, name) or "1s", name)
        require(
            parse_duration(self.absent_after) > parse_duration(self.timeout), "absent_after must be longer than timeout"
        )
        for name in ("key_env", "secret_env"):
            require(
                re.fullmatch(r"[A-Z_][A-Z0-9_]{0,39}", getattr(self, name)),
                f"{name} is the name of a variable, in capitals",
            )
        if url := self.api_url:
            safe = url.startswith("https://") or (url.startswith("http://") and is_loopback(urlsplit(url).hostname))
            require(safe and "@" not in url, "api_url must be https://host, or http:// on this machine")


class PaperSettings(Section, frozen=True):
    """The [paper] section: the costs and the account of simulated trading."""

    fee: Decimal | None = None
    """The fee on each simulated fill, in place of `market.fee`."""
    slippage: Decimal = ZERO
    """How much worse than the order's price each fill is, as a share. It may not exceed `orders.slippage`."""
    partial_chance: float = 0
    """The probability that only 10 to 90% of an order fills."""
    seed: int = 0
    """The seed of those partial fills."""
    balance: Decimal | None = None
    """For `quantity = "balance"`, what the account holds whenever a horizon opens. With `deposits_file`, it is what it
    holds before the first deposit."""
    deposits_file: str | None = None
    """A file of deposits into that account. `--deposits` sets it too."""
    deposits_column: str | None = None
    """The column of its amounts, by name or by number from 1."""
    deposits_time_column: str | None = None
    """The name of its column of times. In a replay, this key and the next four default to the flags for the prices."""
    deposits_date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """`dmy`, `mdy` or `ymd`, for dates such as 01/02/2026."""
    deposits_time_unit: Literal["s", "ms", "us", "ns", "days"] | None = None
    """`s`, `ms`, `us`, `ns` or `days`, for times that are numbers."""
    deposits_timezone: str | None = None
    """The zone of times without an offset. By default it is the one that the file states, or else UTC."""
    deposits_decimal: Literal["point", "comma"] | None = None
    """`point` or `comma`, for amounts such as `1,234`."""

    def __post_init__(self) -> None:
        require_amount("balance", self.balance, zero=True)
        require_share("fee", self.fee or 0)
        require_share("slippage", self.slippage)
        require(0 <= self.partial_chance <= 1, f"partial_chance must be from 0 to 1, not {self.partial_chance:g}")
