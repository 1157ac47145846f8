"""The traffic of a check, in a form that can go into a bug report.

Market data is kept as it came. Of a reply about the account, only the shape and a short list of harmless fields are
kept, so that a field which we have never seen cannot leak. The probe's own order keeps its ids and figures too.
No request is kept but for its path, and no check's message.
"""

import json
import re
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any
from urllib.parse import urlsplit

from agent.check.finding import Finding
from agent.core.terms import MarketTerms
from agent.venues.exchanges.kraken import REST_NAMES
from agent.venues.http import Frame, Reply

FORMAT = 1
MAX_FRAMES, MAX_BYTES = 500, 30_000_000
REMOVED = "removed"
_MARKET_DATA = r"/(public/\w+|book/\w+|symbols/details/\w+|market/products/[\w.-]+|product_book|depth|exchangeInfo)$"
_ERROR_FIELDS = {"error", "errors", "reason", "message", "msg", "error_details", "result"}
_KEPT_FIELDS = {"currency", "asset", "permissions", "status", "code", "queryFrom", "queryTo", "type"}
_ID_FIELDS = {"txid", "order_id", "orderId", "client_order_id", "clientOrderId", "cl_ord_id"}
_ORDER_FIELDS = {  # that we read of an order. They are kept only for the probe's.
    *("symbol", "pair", "product_id", "side", "ordertype", "oflags", "options", "reason", "failure_reason"),
    *("time", "timestampms", "opentm", "created_time", "end_time", "expiryReason", "cancel_message", "reject_message"),
    *("vol", "origQty", "original_amount", "base_size", "price", "limit_price", "outstanding_hold_amount"),
    *("vol_exec", "executedQty", "executed_amount", "filled_size", "number_of_fills", "completion_percentage"),
    *("cost", "cummulativeQuoteQty", "avg_execution_price", "filled_value", "fee", "total_fees"),
}
_FEE_RATES = {"api_taker_fee_bps", "taker_fee_rate", "taker", "api_maker_fee_bps", "maker_fee_rate", "maker"}


class Capture:
    """The frames and replies that one check has received, with what is private taken out."""

    def __init__(self, market: MarketTerms) -> None:
        self._market = market
        self._currencies = {code for name in market.symbol.split("/") for code in (name, REST_NAMES.get(name, name))}
        self._frames: list[str] = []
        self._replies: list[tuple[dict[str, Any], bool]] = []  # each with whether it is about the account
        self._bytes = 0
        self.probe: dict[str, str] = {}  # the ids of the probe's order, whose own figures are kept

    def public(self, heard: Frame | Reply) -> None:
        if isinstance(heard, Reply):
            self._add_reply(
                "GET", heard.path, heard.status, _public_text(heard.status, heard.body.decode(errors="replace"))
            )
        elif len(self._frames) < MAX_FRAMES and self._has_room(len(heard.data)):
            self._frames.append(heard.data.decode(errors="replace"))

    def of_account(self, method: str, address: str, status: int, body: str, mask: Callable[[str], str]) -> None:
        """Keeps a reply to the executor's client. `mask` takes the key and the secret out of a text."""
        path = urlsplit(address).path
        if status == 200 and re.search(_MARKET_DATA, path):
            return self._add_reply(method, path, status, mask(body))
        self._add_reply(method, path, status, mask(body), is_private=True)

    def document(self, findings: Sequence[Finding]) -> bytes:
        document = {
            "format": FORMAT,
            "version": version("ota-agent"),
            "venue": self._market.venue,
            "symbol": self._market.symbol,
            "checks": {finding.name: finding.verdict for finding in findings},
            "frames": self._frames,
            "replies": [self._fit_to_show(*each) for each in self._replies],
            **({"probe": self.probe} if self.probe else {}),
        }
        return json.dumps(document, indent=1).encode()

    def _add_reply(self, method: str, path: str, status: int, body: str, is_private: bool = False) -> None:
        if self._has_room(len(body)):
            self._replies.append(({"method": method, "path": path, "status": status, "body": body}, is_private))

    def _fit_to_show(self, reply: dict[str, Any], is_private: bool) -> dict[str, Any]:
        """A reply without what is private. That waits until the end, when the probe's ids are known."""
        if not is_private:
            return reply
        try:
            return reply | {"body": json.dumps(self._shape(json.loads(reply["body"]), "", reply["path"]))}
        except (ValueError, RecursionError):
            return reply | {"body": _words_only(reply["body"])}

    def _has_room(self, size: int) -> bool:
        self._bytes += size
        return self._bytes <= MAX_BYTES

    def _shape(self, value: Any, field: str, path: str, of_probe: bool = False) -> Any:
        if isinstance(value, dict):
            of_probe = of_probe or self._is_the_probes(value)
            fields = (key for key in value if self._is_field(key) or key in self.probe.values())
            return {key: self._shape(value[key], key, path, of_probe or key in self.probe.values()) for key in fields}
        if isinstance(value, list):
            return [self._shape(each, field, path, of_probe) for each in value if self._is_about_our_market(each)]
        if (of_probe and field in _ORDER_FIELDS) or (field in _ID_FIELDS and str(value) in self.probe.values()):
            return value
        is_rate = field in _FEE_RATES or (field == "fee" and path.endswith("TradeVolume"))
        if value is None or isinstance(value, bool) or is_rate or field in _KEPT_FIELDS:
            return value
        if not isinstance(value, str):
            return 0
        if field in _ERROR_FIELDS:
            return _words_only(value)
        return "0" if re.fullmatch(r"-?[0-9.]+(e-?[0-9]+)?", value) else REMOVED

    def _is_field(self, key: str) -> bool:
        """Whether a key is a field's name: not an id, nor the name of another coin that the account holds."""
        is_ours = re.fullmatch(r"[A-Z.]{2,12}", key) and any(code in key for code in self._currencies)
        return bool(is_ours or re.fullmatch(r"[a-z][A-Za-z_]{0,39}", key))

    def _is_about_our_market(self, row: Any) -> bool:
        """Whether a row of a reply is kept. Other coins' balances go, and so do the account's own orders."""
        if not isinstance(row, dict):
            return True
        coin = row.get("currency") or row.get("asset")
        is_an_order = "order_id" in row or "orderId" in row
        return self._is_the_probes(row) if is_an_order else coin is None or str(coin).upper() in self._currencies

    def _is_the_probes(self, row: dict[str, Any]) -> bool:
        return any(str(row[field]) in self.probe.values() for field in _ID_FIELDS & row.keys())


def _public_text(status: int, body: str) -> str:
    """A public reply's body, without IP addresses if it is an error.

    An error page can show the address that the request came from.
    """
    return body if status == 200 else re.sub(r"\d+(\.\d+){3}|[0-9a-f]{1,4}(:[0-9a-f]{0,4}){3,7}", REMOVED, body[:2000])


def _words_only(text: str) -> str:
    """A text with only its plain words.

    An error's text can hold an amount, an address or an id. Whatever has a digit, a slash or an @ in it goes.
    """
    return re.sub(r"[^\s\"':,]*[0-9@/][^\s\"':,]*|account[-_]\w+", "#", text[:500])
