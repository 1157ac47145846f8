"""The client of one API key, which all of an account's markets share. ccxt only signs and carries its requests."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path
from statistics import median_low
from typing import Any

from agent.config.trading import ExecutorSettings
from agent.core.errors import InputError
from agent.core.times import SECOND, parse_duration
from agent.executor.exchanges.ban_file import BanFile
from agent.executor.exchanges.rate_limit import Bucket, RateLimiter
from agent.plumbing.backoff import retry_after_s
from agent.plumbing.clock import header_time_s, steady_us
from agent.venues.restricted_session import RestrictedSession

try:
    import ccxt.async_support as ccxt
except ImportError:
    raise InputError(
        'live trading needs ccxt: install the package with its "live" extra, as in pip install ".[live]"'
    ) from None

LibraryError = ccxt.BaseError
BAN_S, LONGEST_BAN_S = 120, 3 * 86400  # Binance's shortest and longest
NEAR_S = 2.5  # the system clock counts as right if it is this near to the exchange's time, which has whole seconds


class ExchangeClock:
    """The exchange's time, as the Date of its replies gives it. It is never ahead, and up to a second behind.

    It goes by the middle one of the last three replies, so that one odd date moves nothing. Between replies it follows
    the steady clock, so that a step of the system clock moves nothing either.
    """

    def __init__(self) -> None:
        self._offsets_s: deque[float] = deque(maxlen=3)  # from the steady clock

    def note(self, date_s: int) -> None:
        self._offsets_s.append(date_s - steady_us() / SECOND)

    @property
    def is_known(self) -> bool:
        return bool(self._offsets_s)

    def now_s(self) -> float:
        return steady_us() / SECOND + median_low(self._offsets_s) if self._offsets_s else time.time()

    @property
    def skew_s(self) -> float:
        """The system clock less the exchange's."""
        return time.time() - self.now_s() - 0.5 if self._offsets_s else 0.0


class ApiClient:
    """One key's ccxt client, nonce, rate limits, ban and clock. It reaches one host only, and follows no redirect.

    `paths` are ccxt's names for the APIs that are used, with their prefixes.
    """

    def __init__(
        self, name: str, address: str, paths: Mapping[str, str], rates: Mapping[str, Bucket], settings: ExecutorSettings
    ) -> None:
        from agent.executor.exchanges.credentials import read_credentials  # which needs what ccxt has installed

        key, secret, self.key_doubt = read_credentials(name, settings)
        self._secrets = [key, secret, *(line for line in secret.split() if len(line) > 12)]
        self.address, self.limiter, self.clock = address, RateLimiter(rates), ExchangeClock()
        self.on_date: Callable[[str], None] = lambda date: None  # is given the Date of each reply
        self.on_answer: Callable[[str, str, int, str], None] | None = None  # its method, address, status and body
        self.status, self.body = 0, ""  # of the reply to the last request
        self.why_no_withdrawals: str | None = None  # once the exchange has refused to list them
        self.has_signed = False  # the exchange has accepted a signed request
        self.has_fee_credits = False  # a balance has shown credits that can pay a fee, as Kraken has them
        self._ban_file: BanFile | None = None
        self._date_s: int | None = None
        self._nonce, self._signed_s = 0, 0.0
        options = {"timeout": parse_duration(settings.timeout) // 1000, "enableRateLimit": False, "timeout_on_exit": 0}
        self.ccxt = client = getattr(ccxt, name)({"apiKey": key, "secret": secret, "ssl_context": False, **options})
        client.urls["api"] = {api: address.rstrip("/") + path for api, path in paths.items()}
        client.session = self._session = RestrictedSession(None, address, True, self.note_date, None)
        client.nonce, client.seconds = lambda: int(self.clock.now_s() * 1000), lambda: int(self.clock.now_s())
        client.incrementing_nonce = self._next_nonce
        self._on_response, client.on_rest_response = client.on_rest_response, self._note_reply

    async def request(self, endpoint: str, parameters: Mapping[str, Any]) -> Any:
        """Signs a request by the exchange's time, and makes it at once. It raises whatever ccxt does."""
        self.status, self.body, self._date_s = 0, "", None
        self._signed_s = self.clock.now_s()
        return await getattr(self.ccxt, endpoint)(dict(parameters))

    @property
    def signed_by_a_wrong_clock(self) -> bool:
        """Whether the last reply's Date shows that its request bore the wrong time."""
        return self._date_s is not None and not self._date_s - NEAR_S < self._signed_s < self._date_s + 1

    def note_date(self, header: str | None) -> None:
        if header and (date_s := header_time_s(header)) is not None:
            self._date_s = date_s
            self.clock.note(date_s)
            self.on_date(header)

    def stay_silent(self, wait_s: float) -> None:
        """Lets no request of any kind leave for so long, since each would lengthen a ban."""
        self.limiter.stay_silent(min(wait_s, LONGEST_BAN_S))
        if self._ban_file:
            self._ban_file.keep(self.limiter.told_s)

    def keep_bans_in(self, folder: Path) -> None:
        """Takes over a ban that an earlier process has met, and keeps later ones for the next."""
        self._ban_file = BanFile(folder, self.address, self.ccxt.apiKey)
        self.limiter.stay_silent(min(self._ban_file.left_s(), LONGEST_BAN_S))

    def without_secrets(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text

    def _next_nonce(self) -> int:
        """A nonce that rises. It follows the system clock while that is right, as other users of the key do."""
        now_s = time.time() if abs(self.clock.skew_s) < NEAR_S else self.clock.now_s()
        self._nonce = max(self._nonce + 1, int(now_s * 1000))
        return self._nonce

    def _note_reply(
        self, status: int, reason: str, address: str, method: str, headers: Any, body: str, *rest: Any
    ) -> Any:
        self.status, self.body = status, body
        if status >= 400:
            usual_s = BAN_S if status == 418 else 0
            self.stay_silent(retry_after_s(self._session.retry_after, usual_s, LONGEST_BAN_S, self.clock.now_s()))
        if self.on_answer:
            self.on_answer(method, address, status, body)
        return self._on_response(status, reason, address, method, headers, body, *rest)
