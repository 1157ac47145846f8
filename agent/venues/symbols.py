"""The other names that coins and markets go by, and the advice that follows from them.

These are guesses, so they only ever word a message or fill in an answer. None changes what a config trades.
"""

import re

from agent.tables.coins import COIN_NAMES

_CASH = ("USD", "EUR", "GBP", "CHF", "CAD", "AUD", "JPY", "KRW", "TRY", "BRL")
_STABLE = ("USDT", "USDC", "FDUSD", "TUSD", "BUSD", "GUSD", "RLUSD", "PYUSD", "DAI", "EURC")
_QUOTES = (*_CASH, *_STABLE, "BTC", "ETH", "BNB")
_CURRENCIES = {"USD": "$ DOLLAR DOLLARS", "EUR": "€ EURO EUROS", "GBP": "£ POUND POUNDS", "USDT": "TETHER"}
_USUAL_NAMES = {f"Z{name}": name for name in _CASH} | {
    other: name for name, others in (COIN_NAMES | _CURRENCIES).items() for other in others.split()
}
_CONTRACT = r"(?i)(?<=\w)(\.P|[-_/. ]?PERP(ETUAL)?|[-_]SWAP|[-_]\d{6})$|^P[FI][_/]"
_SPOT_ONLY = "that names a futures contract, and only spot markets are traded, so "


def usual_name(name: str) -> str:
    """The usual short name of a coin or a currency: BTC for XBT, "Bitcoin", "Bitcoin (BTC)" and $BTC."""
    short = re.sub(r"^[^()]*\((\w+)\)$|^\$(?=[A-Z])", r"\1", name.strip().upper())
    return _USUAL_NAMES.get(short, short)


def advice_on_pair(symbol: str) -> str | None:
    """What to write in place of a symbol that has the form of a pair, if it looks like a slip."""
    coin, _, cash = symbol.partition("/")
    if re.search(_CONTRACT, symbol) or (len(coin) > 5 and len(cash) > 5 and _cuts(cash)):
        return advice_on_text(symbol)
    coin, cash = usual_name(coin), usual_name(cash)
    if is_reversed(coin, cash):
        return f'it looks the wrong way round, so write "{cash}/{coin}", and choose the direction with [position] side'
    return f'write "{coin}/{cash}"' if f"{coin}/{cash}" != symbol else None


def advice_on_text(text: str) -> str:
    """What to write in place of a text that is no pair."""
    if len(re.findall(r"\w/\w", text)) > 1 and re.search("[,;] ?[A-Za-z]", text):
        return "write one market here, and to buy several coins, use [position] split"
    text = re.sub(r"^https?://\S*/(?=[^/?])|[?@].*", "", text[:200])  # a page of an exchange, or a stream's name
    rest = re.sub(_CONTRACT, "", re.sub(r"(?<=/)(\w+):\w.*", r"\1", text))
    start = _SPOT_ONLY if rest != text else ""
    rest = re.sub(r"^t(?=[A-Z0-9:]{6,}$)", "", rest)  # as Bitfinex writes it
    rest = re.sub(r"[A-Za-z ]+\((\w+)\)", r"\1", rest)
    words = [usual_name(each) for each in re.split(r"(?i) (?:to|for|in) |[-/_\\:.,| ]+", rest) if each]
    words = words if all(re.fullmatch("[A-Z0-9]{1,20}", each) for each in words) else []
    pairs = _cuts(words[-1]) if words else []
    if not pairs and len(words) > 1 and words[-1] in _QUOTES:
        pairs = [(words[-2], words[-1])]
    if pairs:
        ordered = (pair[::-1] if is_reversed(*pair) else pair for pair in pairs)
        return f"{start}write " + " or ".join(f'"{coin}/{cash}"' for coin, cash in ordered)
    name = words[0] if len(words) == 1 and len(words[0]) < 6 else "BTC"
    example = f"BTC/{name}" if name in _CASH else f"{name}/USD"
    return f'{start}write the coin, a slash and the currency that it is priced in, as in "{example}"'


def is_cash(name: str) -> bool:
    return name in _CASH


def is_pair_in_one_word(word: str) -> bool:
    """Whether a word such as BTCEUR or SOLUSDT is a pair. STETH and CRVUSD are coins, so both halves must be well
    known, or the first must stand before one of the large dollar tokens."""
    cuts = _cuts(re.sub("^t(?=[A-Z]{6})", "", word).upper())
    return any(coin in COIN_NAMES or cash in ("USDT", "USDC") for coin, cash in cuts)


def is_reversed(coin: str, cash: str) -> bool:
    """Whether money stands where the coin belongs, and a well-known coin where the money does."""
    return coin in (*_CASH, *_STABLE) and cash in COIN_NAMES


def _cuts(word: str) -> list[tuple[str, str]]:
    """The pairs that one word may stand for. A reading with a well-known coin hides the others."""
    cuts = [(usual_name(word[:at]), usual_name(word[at:])) for at in range(2, len(word) - 2)]
    cuts = [] if word in _QUOTES else [(coin, cash) for coin, cash in cuts if cash in _QUOTES]
    known = [cut for cut in cuts if cut[0] in (*COIN_NAMES, *_QUOTES, "XTZ")]  # which ends as Kraken's ZUSD begins
    return list(dict.fromkeys(reversed(known or cuts)))
