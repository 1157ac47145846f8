"""The text of the file that `ota init` writes. Values come from a config that has been read, or are quoted."""

import json
import re
from datetime import datetime
from decimal import Decimal

from agent.cli.setup.answers import NOT_RESTING, Answers, horizons_in_a_period
from agent.config import Config, template
from agent.config.split import percent
from agent.core.money import plain
from agent.output.config_summary import length_in_words

Value = str | int | bool | Decimal | datetime | dict[str, str]
COMMENT_COLUMN = 27
# These stay comments. The account's own fees are read live, and a wrong maker_fee could keep orders from resting.
_FEES = [
    '# fee = "0.008"             # for paper trades and replays, give your taker\'s fee, here 0.8%,',
    "# maker_fee = \"0.004\"       # and your maker's. Live, leave both out: the account's own are read",
]


def short_config(config: Config) -> str:
    """The text of a config with only the keys that the answers set."""
    position, horizon, orders, unit = config.position, config.horizon, config.orders, config.units.given
    verb = "spend" if config.buying else "sell"
    amount = f"{unit} to {verb} {'in each horizon' if horizon.repeats else 'in all'}"
    amount = f"the most {unit} to {verb} for the target" if position.target else f"the {amount}"
    period = "in all"
    if horizons_in_a_period(config) > 1:
        period = f"in any {length_in_words(horizon.cycle_us or 0)}, which can span two horizons"
    length = horizon.length or (None if horizon.every or horizon.end else "7d")
    split = {symbol: percent(share) for symbol, share in config.basket.shares} if config.basket else None
    target = f"{plain(position.target)} {config.units.obtained}" if position.target else None
    sections: dict[str, list[tuple[str, Value | None, str]]] = {
        "agent": [("id", config.agent.id, "names this position's journal; no other config may have it")],
        "market": [("venue", config.market.venue, ""), ("symbol", None if split else config.market.symbol, "")],
        "position": [
            ("side", position.side, ""),
            ("target", target, "what must arrive by the deadline, after fees"),
            ("quantity", "balance" if position.from_balance else position.quantity, amount),
            ("split", split, "each market's share of that"),
            ("keep", position.keep, f"the {unit} that stays in the account"),
            ("fee_included", position.fee_included if config.buying and not position.from_balance else None, ""),
            ("deposits", "join" if position.deposits == "join" else None, "what is paid in joins the open horizon"),
            ("limit_price", position.limit_price, f"never {'buy above' if config.buying else 'sell below'} this"),
            ("carry", position.carry or None, "what a horizon leaves is added to the next"),
            ("min_order", position.min_order, f"the least {unit} in one order, which keeps the trades few"),
        ],
        "horizon": [
            ("length", length, length_in_words(horizon.cycle_us or 0)),
            *((key, getattr(horizon, key), "") for key in ("end", "every", "on", "at", "timezone")),
            ("window", horizon.window, "it trades only for this long before the deadline"),
            ("repeat", None if horizon.repeat else False, "it stops after the first deadline"),
        ],
        "strategy": [("name", config.strategy.name, "")],
        "orders": [
            ("settlement", orders.settlement, "only what the executor reports as traded counts"),
            ("resting", orders.resting or None, "orders wait in the book, where that saves more than 0.1% in fees"),
            ("max_order", orders.max_order, f"the most {unit} in one order"),
            ("min_gap", orders.min_gap, "the least time between two orders"),
        ],
        "executor": [("max_quantity", config.executor.max_quantity, f"the most {unit} it may {verb} {period}")],
        "paper": [("balance", config.paper.balance, f"the {unit} in the pretend account whenever a horizon opens")],
    }
    parts = ["# docs/config.md lists every key, and the manual in docs/manual explains the terms."]
    remarks = {"market": _FEES if orders.resting else [], "orders": _why_not_resting(config.market.venue)}
    for section, keys in sections.items():
        if lines := [_line(key, value, comment) for key, value, comment in keys if value is not None]:
            parts.append("\n".join([f"[{section}]", *lines, *remarks.get(section, ())]))
    return "\n\n".join(parts) + "\n"


def commented_defaults(answers: Answers) -> str:
    """The text of a config with every common key at its default, but for a given id and for resting orders."""
    text = template().replace("These are the defaults. ", "").replace("# resting = true ", "resting = true   ")
    return text if answers.id is None else text.replace('id = "btc"', f"id = {in_toml(answers.id)}", 1)


def _why_not_resting(venue: str) -> list[str]:
    return [f"# No order rests on {venue}: {NOT_RESTING[venue]}."] if venue in NOT_RESTING else []


def in_toml(value: Value) -> str:
    """A value as TOML writes it.

    TOML's strings are JSON's, except that they may hold neither DEL nor half of a surrogate pair.
    """
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{in_toml(key)} = {in_toml(each)}' for key, each in value.items())} }}"
    if isinstance(value, datetime):
        return value.isoformat().replace("+00:00", "Z")
    text = json.dumps(plain(value) if isinstance(value, Decimal) else value, ensure_ascii=False)
    return re.sub("[\ud800-\udfff]", "\ufffd", text).replace("\x7f", r"\u007f")


def _line(key: str, value: Value, comment: str) -> str:
    setting = f"{key} = {in_toml(value)}"
    return f"{setting:<{COMMENT_COLUMN}} # {comment}" if comment else setting
