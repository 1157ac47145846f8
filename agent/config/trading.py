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
    period: str | None = None
    collar: Decimal = Decimal("0.01")
    sandbox: bool = False
    api_url: str | None = None
    key_env: str = "OTA_API_KEY"
    key_file: str | None = None
    secret_env: str = "OTA_API_SECRET"
    secret_file: str | None = None
    mqtt_username: str | None = None
    timeout: str = "10s"
    absent_after: str = "130s"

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
    slippage: Decimal = ZERO
    partial_chance: float = 0
    seed: int = 0
    balance: Decimal | None = None
    deposits_file: str | None = None
    deposits_column: str | None = None
    deposits_time_column: str | None = None
    deposits_date_order: Literal["dmy", "mdy", "ymd"] | None = None
    deposits_time_unit: Literal["s", "ms", "us", "ns", "days"] | None = None
    deposits_timezone: str | None = None
    deposits_decimal: Literal["point", "comma"] | None = None

    def __post_init__(self) -> None:
        require_amount("balance", self.balance, zero=True)
        require_share("fee", self.fee or 0)
        require_share("slippage", self.slippage)
        require(0 <= self.partial_chance <= 1, f"partial_chance must be from 0 to 1, not {self.partial_chance:g}")
